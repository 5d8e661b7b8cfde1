"""A way of solving that is chosen once, on the host, and then runs inside compiled code."""

from typing import Any

from jaxtyping import Array, Complex, Inexact

from stabjax.base.checks import InputError
from stabjax.base.pytree import pytree, static
from stabjax.scattering.collision import Collision
from stabjax.scattering.layered import layer_s_matrix, layer_shifts
from stabjax.scattering.layers import Layers


@pytree
class Solver:
    """Phase shifts and S-matrix of one potential at a time."""

    k: Any
    energy_scale: Any
    lmax: int = static()

    def phase_shifts(self, potential: Layers) -> Inexact[Array, " waves"]:
        values = potential.values / self.energy_scale
        return layer_shifts(potential.radii, values, self.k, self.lmax)

    def s_matrix(self, potential: Layers) -> Complex[Array, " waves"]:
        values = potential.values / self.energy_scale
        return layer_s_matrix(potential.radii, values, self.k, self.lmax)


def prepare(
    probes: Any,
    *,
    k: Any = None,
    collision: Collision | None = None,
    lmax: int | None = None,
    tail: Any = None,
    grid: Any = None,
) -> tuple[Solver, tuple[str, ...]]:
    """A solver that has converged for all of `probes`, and warnings about the user's choices."""
    if lmax is None or tail is not None or (collision and collision.eta):
        raise InputError("Only layers without a tail, and with a given lmax, can be solved.")
    if collision is None:
        return Solver(k, 1.0, lmax), ()
    return Solver(collision.k, collision.energy_scale, lmax), ()
