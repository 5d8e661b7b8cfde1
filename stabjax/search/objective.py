"""The function that is minimised, as the round and the local methods see it."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from stabjax.base.checks import EitherArray
from stabjax.base.pytree import pytree, replace, static
from stabjax.base.rows import LIGHT, Blocks
from stabjax.search.domain import Domain, Point
from stabjax.search.likelihood import Likelihood, Residuals, Scalar, sum_of_squares
from stabjax.search.prior import Deviates

Jacobian = Float[EitherArray, "residuals parameters"]

# Below these, a smaller misfit is rounding and a smaller chi2 means nothing.
_MISFIT_FLOOR = 1e-22
_CHI2_FLOOR = 1e-3
# The minima of a rough model are refitted later, so their costs need no more digits than this.
_ROUGH_TOLERANCE = 1e-5
# A hopeless one is only a parent of later starts. On two noisy layers this spares 40% of the steps,
# and loses 3 in 1,000 of the descents that would have reached a good fit.
_HOPELESS_TOLERANCE = 1e-3


@pytree
class Bounds:
    """Where a descent may go, and when it has nothing left to gain.

    The steps of a search take only this, so they are compiled once for any data and any model.

    Attributes:
        lower, upper: The box. They are equal for a parameter that Reduction has frozen.
        floor: The cost below which one fit is no better than another.
        precision: The share of a cost that is not worth gaining.
        hopeless: The cost above which a minimum cannot matter to the answer.
    """

    domain: Domain
    lower: Point
    upper: Point
    floor: Scalar
    precision: Scalar
    hopeless: Scalar

    @staticmethod
    def of_the_box(domain: Domain) -> "Bounds":
        """For projecting, where nothing is minimised."""
        return Bounds(domain, domain.lower, domain.upper, *np.array([0.0, 0.0, np.inf]))

    def negligible(self, cost: Scalar) -> Scalar:
        """The share of this cost that is not worth gaining."""
        return jnp.where(cost > self.hopeless, _HOPELESS_TOLERANCE, self.precision)

    def project(self, point: Point) -> Point:
        """An admissible point at or near `point`."""
        return self.domain.project(jnp.clip(point, self.lower, self.upper))

    def within_subspace(self, point: Point) -> Self:
        """The same, with the parameters that Reduction has removed from `point` held fixed."""
        free = self.domain.free(point)
        lower, upper = jnp.where(free, self.lower, point), jnp.where(free, self.upper, point)
        return replace(self, lower=lower, upper=upper)


@pytree
class Model:
    """From the domain's object to predictions, in two stages, both of them pytrees.

    `solve` is the costly one, such as the partial waves. It is compiled once, however it is `read`.
    """

    solve: Callable[[PyTree], PyTree]
    read: Callable[[PyTree], Residuals]

    def __call__(self, realized: PyTree) -> Residuals:
        return self.read(self.solve(realized))


class Quantities(Protocol):
    """A pytree that gives numbers whose extremes within the noise are wanted."""

    name: ClassVar[str]

    @property
    def counts(self) -> tuple[int, int]:
        """How many come first and are wanted for each solution, and how many only over all."""

    def __call__(self, point: Point, solved: PyTree, /) -> Float[EitherArray, " quantities"]: ...

    def around(self, curvature: Float[EitherArray, "parameters parameters"], best: Point) -> Self:
        """The same, suited to the valley of the best fit."""


class Pace(NamedTuple):
    """How a CPU takes many points, which depends on what one of them costs."""

    values: Blocks
    jacobians: Blocks
    # For a model so costly that calling its two stages apart takes no longer: those of the second,
    # whose table is as long as that of the Jacobians.
    readings: Blocks = LIGHT
    is_costly: bool = False


@pytree
class Objective(Bounds):
    """A sum of squares over a box. Local methods use `cost`, `residuals` and `linearize`.

    They stay between `lower` and `upper`, and pass their trial points through `project`.
    """

    model: Model
    likelihood: Likelihood
    prior: Deviates | None
    quantities: Quantities | None
    has_errors: bool = static()
    size_is_data: bool = static()  # so that the misfit is the paper's Phi
    rough: bool = static()  # whether the problem has a `final_objective` after it
    pace: Pace = static()

    @classmethod
    def of(
        cls,
        domain: Domain,
        model: Model,
        likelihood: Likelihood,
        *,
        has_errors: bool,
        pace: Pace,
        size_is_data: bool = True,
        rough: bool = False,
        quantities: Quantities | None = None,
        prior: Deviates | None = None,
    ) -> Self:
        floor = _floor(likelihood, has_errors)
        tolerance, hopeless = np.array([_ROUGH_TOLERANCE * rough, np.inf])
        return cls(
            domain,
            domain.lower,
            domain.upper,
            floor,
            tolerance,
            hopeless,
            model,
            likelihood,
            prior,
            quantities,
            has_errors,
            size_is_data,
            rough,
            pace,
        )

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        """For other values or errors of the same data sets."""
        return replace(self, likelihood=likelihood, floor=_floor(likelihood, self.has_errors))

    @property
    def bounds(self) -> Bounds:
        return Bounds(
            self.domain, self.lower, self.upper, self.floor, self.precision, self.hopeless
        )

    @property
    def freedom(self) -> Array:
        """The degrees of freedom: the number of data and priors less that of the parameters."""
        priors = 0 if self.prior is None else self.prior.count
        return self.likelihood.is_datum.sum() + priors - len(self.lower)

    @property
    def residual_count(self) -> int:
        return jax.eval_shape(Objective.residuals, self, self.lower).shape[0]

    @property
    def is_padding(self) -> Bool[EitherArray, " residuals"]:
        """The residuals that are 0 at any point."""
        own = np.asarray(self.likelihood.scale == 0)
        return np.pad(own, (0, self.residual_count - len(own)))

    @property
    def typical_cost(self) -> Scalar:
        """That of missing the data by its own size. Padding and priors are no data."""
        weights = jnp.where(self.likelihood.is_datum, self.likelihood.weights, jnp.nan)
        return self.likelihood.size * jnp.nanmedian(weights) ** 2

    def residuals(self, point: Point) -> Residuals:
        """The differences from the data, divided by its errors if it has any, and then the
        deviates of any prior."""
        residuals = self.likelihood.residuals(self.model(self.domain.realize(point)))
        return with_prior(residuals, self.prior, self.domain, point)

    def cost(self, point: Point) -> Scalar:
        """The sum of squared residuals. NaN becomes infinity, so that it ranks last."""
        return sum_of_squares(self.residuals(point))

    def linearize(self, point: Point) -> tuple[Residuals, Jacobian]:
        """The residuals with their whole Jacobian."""
        jacobian, residuals = jax.jacfwd(lambda x: (self.residuals(x),) * 2, has_aux=True)(point)
        return residuals, jacobian

    def misfit(self, residuals: Residuals) -> Scalar:
        """The paper's Phi."""
        return self.likelihood.misfit(residuals)


def _floor(likelihood: Likelihood, has_errors: bool) -> Scalar:
    return np.float64(_CHI2_FLOOR) if has_errors else _MISFIT_FLOOR * likelihood.size  # type: ignore[return-value]


class PriorTerms(NamedTuple):
    """A prior as an objective takes it: its deviates, and the part of the box where it is not 0."""

    deviates: Deviates
    lower: Point
    upper: Point

    def added_to(self, objective: Objective, *, is_heeded: bool = True) -> Objective:
        """One that is not heeded leaves the problem of the data alone in the same programs."""
        if not is_heeded:
            return replace(objective, prior=self.deviates.switched_off())
        box = {"lower": self.lower, "upper": self.upper}
        return replace(
            objective, prior=self.deviates, domain=replace(objective.domain, **box), **box
        )


def with_prior(
    residuals: Residuals, prior: Deviates | None, domain: Domain | None, point: Point
) -> Residuals:
    if prior is None or domain is None:
        return residuals
    return jnp.concatenate([residuals, prior(domain, point)])
