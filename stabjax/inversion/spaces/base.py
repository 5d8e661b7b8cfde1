"""What every space of potentials offers to an inversion."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float, Inexact, PyTree

from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.rows import only
from stabjax.inversion.data.base import MANY, Data
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.moments import moments, radii_of
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Coulomb, Tail
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.settings import IRRS, for_a_large_fit, settings_for

# Numbers, strings, lists and dictionaries, as strict JSON holds them.
Saved = dict[str, Any]
DRAWN_RADII = 161  # of a band; enough for a smooth line across a page


@pytree
class BandArrays:
    """The least and greatest value at each radius among the fits, and each solution's curve.

    The radii need not be sorted or distinct. Real and imaginary parts are bounded separately.
    """

    r: Float[Array, " radii"]
    low: Inexact[Array, " radii"]
    high: Inexact[Array, " radii"]
    curves: Inexact[Array, "solutions radii"]
    spin_orbit: "BandArrays | None" = None  # the same of the spin-orbit part, on the same radii


@pytree
class Space(Domain):
    """A domain whose points are potentials. `norm` and `distance` are those of L2(R^3).

    Bounds are traced and best kept as NumPy arrays; only sizes and functions are static.
    A new kind of space is a subclass, and a line in `KINDS`.
    """

    tail: tuple[Coulomb | Tail, ...] = static()
    grid: Grid = static()

    kind: ClassVar[str]  # its name in a saved result
    # False where the parameters only draw a curve, and mean nothing one by one.
    parametric: ClassVar[bool] = True
    # Whether a verdict also takes its values to their extremes; see `inversion.profiled`.
    is_smooth: ClassVar[bool] = False
    is_global: ClassVar[bool] = False  # whether its potential follows the energy and the target

    # From a point to the potential that each data set meets.

    def adapted(self, data: Sequence[Data]) -> Self:
        """The space in which `data` is searched, and which its result keeps.

        It has the same parameters, and knows what it needs of the data's energies and targets.
        """
        return self

    def frozen(self) -> Self:
        """The same, with a user's functions as they are now, for a result to keep."""
        tail = tuple(one.frozen() if isinstance(one, Tail) else one for one in self.tail)
        return replace(self, tail=tail)

    def potential(self, point: Float[Array, "*batch parameters"]) -> Any:
        """The potential of a point, or of a batch of them. NumPy points need no JAX call.

        Where it depends on the collision, it is that of the first data set.
        """
        raise NotImplementedError

    def by_name(self, points: Float[Array, "*batch parameters"]) -> dict[str, PyTree]:
        """The free parameters, each in the shape of its bounds after any axes of a batch."""
        return {name: points[..., n] for n, name in enumerate(self.names)}

    def realize(self, point: Point) -> Any:
        return self.potential(point)

    def site(self, collision: Collision | None) -> tuple[float, ...]:
        """What `localize` needs of a collision: the laboratory energy, and the target's A and Z."""
        return (collision.energy, collision.A, collision.Z) if collision else (0.0, 1.0, 0.0)

    def localize(self, realized: PyTree, *site: Any) -> Potential:
        """One data set's potential, from what `realize` or `probes` gave. A site may be traced."""
        return realized

    def tail_for(self, collision: Collision | None) -> tuple[Coulomb | Tail, ...]:
        return self.tail

    def potential_for(
        self, point: Float[Array, "*batch parameters"], collision: Collision | None
    ) -> Potential:
        """The potential of a point, or of a batch, in any collision, fitted or not."""
        return self.potential(point)

    def moments(self, point: Point) -> Float[Array, "2 parts"]:
        """The integrals of U and of U r^2 over space, in a form that is quick to compile."""
        return moments(self.potential(point))

    def derived(self, point: Point) -> Float[Array, " 4"]:
        """The volume integrals of -U's real and imaginary part, and their rms radii."""
        integrals = self.moments(point)
        integrals = jnp.pad(integrals, [(0, 0), (0, 2 - integrals.shape[1])])
        return jnp.concatenate([-integrals[0], radii_of(integrals)])

    def probes(self) -> Potential:
        """A batch that spans the space. Localized, it is what a solver must converge for."""
        raise NotImplementedError

    def degrees_beyond(self, simpler: Self) -> int:
        """The degrees of freedom by which it may fit better by chance than a space within it."""
        return len(self.names) - len(simpler.names)

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        """The settings of a search. A space may suit a named method to itself."""
        return settings_for(method, tolerance)

    def is_large(self, data: Sequence[Data]) -> bool:
        """Whether it is a global fit with too many sets or coefficients for profiles.

        Its search then has few starts, and its errors are those of the normal approximation.
        """
        return self.is_global and max(len(data), len(self.names)) >= MANY

    def settings_on(
        self, data: Sequence[Data], method: str | IRRS, tolerance: float | None
    ) -> IRRS:
        return self.settings(for_a_large_fit(method) if self.is_large(data) else method, tolerance)

    # What reports and figures ask.

    @property
    def description(self) -> str:
        """What a verdict is about, in the plural: "two-layer potentials"."""
        return "potentials of this space"

    @property
    def absorbs(self) -> bool:
        """Whether the potentials are complex, in their central or their spin-orbit part."""
        raise NotImplementedError

    @property
    def has_spin_orbit(self) -> bool:
        return False

    @property
    def extent(self) -> Array:
        """The radius up to which the potentials are worth drawing. It may be traced."""
        raise NotImplementedError

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are not searched."""
        return {}

    def dimension(self, name: str) -> str | None:
        """Whether a parameter is a "length" or an "energy", where that is known."""
        return None

    def doubts(self, data: Sequence[Data]) -> Iterable[str]:
        """Sentences on why it may not suit the data."""
        return ()

    def band(self, fits: Points, solutions: Points, are_shown: Array) -> BandArrays:
        r = self.drawing_radii(fits)

        def draw(part: Callable[[Any], Any]) -> BandArrays:
            curves = jax.vmap(lambda point: part(self.potential(point))(r))
            values = curves(fits)
            low, high = values.real.min(axis=0), values.real.max(axis=0)
            if jnp.iscomplexobj(values):
                low = jax.lax.complex(low, values.imag.min(axis=0))
                high = jax.lax.complex(high, values.imag.max(axis=0))
            return BandArrays(r, low, high, only(are_shown, curves(solutions)))

        central = draw(lambda potential: potential)
        if not self.has_spin_orbit:
            return central
        return replace(central, spin_orbit=draw(lambda potential: potential.spin_orbit_part()))

    def drawing_radii(self, fits: Points) -> Array:
        return jnp.linspace(0.0, self.extent, DRAWN_RADII)

    # How it is saved. A user's function is saved by name, and may be absent when it is restored.

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        """All that `restored` needs, but for the kind, the tail and the grid."""
        raise NotImplementedError

    @classmethod
    def restored(
        cls,
        saved: Saved,
        function_named: Callable[[str], Any],
        tail: tuple[Coulomb | Tail, ...],
        grid: Grid,
    ) -> Self:
        """The space that was saved. It calls none of the user's functions."""
        raise NotImplementedError

    def saved_potential(self, potential: Any) -> Saved:
        """One potential of this space."""
        raise NotImplementedError

    def restored_potential(self, saved: Saved) -> Potential:
        raise NotImplementedError
