"""The function that is minimised, and which differences in its value matter."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.rows import Blocks, map_rows
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Deviates, Likelihood, Residuals, Scalar, sum_of_squares

Jacobian = Float[Array, "residuals parameters"]

CONFIDENCE = 0.95
# Below these, a smaller misfit is rounding and a smaller chi2 means nothing.
_MISFIT_FLOOR = 1e-22
_CHI2_FLOOR = 1e-3
# A hopeless minimum is only a parent of later starts, so its cost needs no more digits than this.
_HOPELESS_TOLERANCE = 1e-3
# A false minimum does not match so many informative data for each parameter by chance.
_CHECKS_PER_PARAMETER = 2.5
# Tempering leaves a datum this many errors large, or this share of the largest datum. It is used if
# the largest is `_DOMINANT` times more.
_TEMPERED, _TEMPERED_SHARE, _DOMINANT = 30.0, 1e-4, 30.0
# Degrees of freedom at which F's quantile is tabulated, since they may be traced.
_FREEDOMS = np.geomspace(1.0, 1e4, 60)


class Noise(NamedTuple):
    variance: Scalar  # of one residual
    delta_chi2: Scalar  # the rise in cost that stays within the noise, in the cost's own units


class Significance(NamedTuple):
    """What it takes to tell which differences in cost matter, at 95% for all parameters at once."""

    has_errors: Bool[Array, ""]
    freedom: Int[Array, ""]  # the number of data and priors less that of the parameters
    floor: Scalar  # the cost below which one fit is no better than another

    def noise(self, cost: Scalar, parameters: int) -> Noise:
        """From the stated errors, scaled up if the fit says so, or else from the residuals."""
        variance = jnp.where(self.freedom > 0, cost / jnp.maximum(self.freedom, 1), 0.0)
        variance = jnp.maximum(variance, jnp.where(self.has_errors, 1.0, self.floor))
        estimated = f_quantile(parameters, self.freedom)
        rise = jnp.where(self.has_errors, chi2_quantile(parameters), estimated)
        return Noise(variance, variance * rise)


@functools.cache
def chi2_quantile(parameters: int) -> float:
    """The rise in cost that stays within the noise, in variances, if the variance is known."""
    from scipy.special import chdtri

    return float(chdtri(parameters, 1 - CONFIDENCE))


def f_quantile(parameters: int, freedom: ArrayLike) -> Scalar:
    """The same if it is estimated, with these degrees of freedom."""
    from scipy.special import fdtri

    table = np.log(parameters * fdtri(parameters, _FREEDOMS, CONFIDENCE))
    place = jnp.log(jnp.clip(freedom, *_FREEDOMS[[0, -1]])) / np.log(_FREEDOMS[1])
    return jnp.exp(jnp.sum(table * jnp.maximum(1 - abs(place - np.arange(len(table))), 0.0)))


def reduced_chi2_at(freedom: Array, sigmas: float) -> Scalar:
    """chi2 over its degrees of freedom, `sigmas` too large (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * freedom)
    return (1 - variance + sigmas * variance**0.5) ** 3


@pytree
class Model:
    """From the domain's object to predictions, in two stages, both of them pytrees.

    `solve` is the costly one, such as the partial waves, of which other things can be read too.
    """

    solve: Callable[[PyTree], PyTree]
    read: Callable[[PyTree], Residuals]


class Quantities(Protocol):
    """A pytree that gives numbers whose extremes within the noise are wanted."""

    @property
    def counts(self) -> tuple[int, int]:
        """How many come first and are wanted for each solution, and how many only over all."""

    def __call__(self, point: Point, solved: PyTree, /) -> Float[Array, " quantities"]: ...

    def around(self, curvature: Float[Array, "parameters parameters"], best: Point) -> Self:
        """The same, suited to the valley of the best fit."""


class BlockSizes(NamedTuple):
    """How a CPU takes many points, which depends on what one of them costs."""

    values: Blocks
    descents: Blocks


@pytree
class Objective:
    """A sum of squares over a box. Local methods use `cost`, `residuals` and `linearize`.

    They stay between `lower` and `upper`, and pass their trial points through `project`.

    Attributes:
        lower, upper: The box. They are equal for a parameter that Reduction has frozen.
        size_is_data: Whether the misfit is the paper's Phi.
        is_large: Whether it is too costly for profiles; see `uncertainty.parabola`.
        fixed_steps: If it is not 0, the loops of a round have a fixed length, which spares an
            accelerator from reporting to its host at each pass. It bounds the steps of a descent.
        precision: The share of a cost that is not worth gaining.
        hopeless: The cost above which a minimum cannot matter to the answer.
    """

    domain: Domain
    lower: Point
    upper: Point
    model: Model
    likelihood: Likelihood
    has_errors: Bool[Array, ""]
    blocks: BlockSizes = static()
    prior: Deviates | None = None
    quantities: Quantities | None = None
    size_is_data: bool = static(default=True)
    is_large: bool = static(default=False)
    fixed_steps: int = static(default=0)
    precision: ArrayLike = np.float64(0.0)
    hopeless: ArrayLike = np.float64(np.inf)

    def residuals(self, point: Point) -> Residuals:
        """The differences from the data, divided by its errors if it has any, and then the
        deviates of any prior."""
        return self.residuals_of(self.model.solve(self.domain.realize(point)), point)

    def residuals_of(self, solved: PyTree, point: Point) -> Residuals:
        """The same, once the model has been solved."""
        return self.with_prior(self.likelihood.residuals(self.model.read(solved)), point)

    def with_prior(self, own: Residuals, point: Point) -> Residuals:
        return own if self.prior is None else jnp.append(own, self.prior(self.domain, point))

    def cost(self, point: Point) -> Scalar:
        """The sum of squared residuals. NaN becomes infinity, so that it ranks last."""
        return sum_of_squares(self.residuals(point))

    def linearize(self, point: Point) -> tuple[Residuals, Jacobian]:
        """The residuals with their whole Jacobian."""
        jacobian, residuals = jax.jacfwd(lambda x: (self.residuals(x),) * 2, has_aux=True)(point)
        return residuals, jacobian

    def chi2_of(self, residuals: Residuals) -> Scalar:
        """The data's share of the cost. A vague prior's is large, and says nothing of the fit."""
        return sum_of_squares(residuals[: len(self.likelihood.weights)])

    def misfit(self, residuals: Residuals) -> Scalar:
        """The paper's Phi."""
        return self.likelihood.misfit(residuals)

    def project(self, point: Point) -> Point:
        """An admissible point at or near `point`."""
        return self.domain.project(jnp.clip(point, self.lower, self.upper))

    def within_subspace(self, point: Point) -> Self:
        """The same, with the parameters that Reduction has removed from `point` held fixed."""
        free = self.domain.free(point)
        lower, upper = jnp.where(free, self.lower, point), jnp.where(free, self.upper, point)
        return replace(self, lower=lower, upper=upper)

    def negligible(self, cost: Scalar) -> Scalar:
        """The share of this cost that is not worth gaining."""
        return jnp.where(cost > self.hopeless, _HOPELESS_TOLERANCE, self.precision)

    @property
    def floor(self) -> Scalar:
        """The cost below which one fit is no better than another."""
        without_errors = _MISFIT_FLOOR * self.likelihood.size
        return self.has_errors * _CHI2_FLOOR + ~self.has_errors * without_errors

    @property
    def significance(self) -> Significance:
        priors = 0 if self.prior is None else self.prior.count
        return Significance(self.has_errors, self.data_count + priors - len(self.lower), self.floor)

    @property
    def data_count(self) -> Int[Array, ""]:
        return self.likelihood.is_datum.sum()

    @property
    def _signals(self) -> Residuals:
        """The size of each datum, in its error."""
        signal, weights = self.likelihood.signal, self.likelihood.weights
        sizes = 1.0 if signal is None else jnp.abs(signal) * weights
        return jnp.where(self.likelihood.is_datum, sizes, 0.0)

    @property
    def last_check(self) -> Scalar:
        """The smallest of the data that it takes to rule out a false minimum, in its error."""
        checks = math.ceil(_CHECKS_PER_PARAMETER * len(self.lower))
        return jnp.sort(jnp.append(self._signals, np.zeros(checks)))[-checks]

    @property
    def tempering(self) -> Residuals:
        """Factors on the residuals that give the largest data errors in proportion to their size.

        At low k the first few precise shifts rule chi2, whose valleys are then too narrow to
        follow. A descent that begins with these factors finds the truth five to ten times as often.
        They are all 1 if no data rules so.
        """
        sizes = self._signals
        least = jnp.maximum(self.has_errors * _TEMPERED, _TEMPERED_SHARE * sizes.max())
        cap = jnp.maximum(self.last_check, least)
        factors = jnp.where(sizes.max() > _DOMINANT * cap, 1 / jnp.hypot(1.0, sizes / cap), 1.0)
        return jnp.append(factors, np.ones(self.residual_count - len(factors)))

    @property
    def residual_count(self) -> int:
        return len(self.likelihood.weights) + (0 if self.prior is None else len(self.prior.nodes))

    @property
    def typical_cost(self) -> Scalar:
        """That of missing the data by its own size. Padding and priors are no data."""
        weights = jnp.where(self.likelihood.is_datum, self.likelihood.weights, jnp.nan)
        return self.likelihood.size * jnp.nanmedian(weights) ** 2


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
        domain = replace(objective.domain, **box)
        return replace(objective, prior=self.deviates, domain=domain, **box)


class Fit(NamedTuple):
    cost: Scalar
    misfit: Scalar


def fit_at(objective: Objective, point: Point) -> Fit:
    residuals = objective.residuals(point)
    return Fit(sum_of_squares(residuals), objective.misfit(residuals))


def fits_at(objective: Objective, points: Points, wanted: ArrayLike | None = None) -> Fit:
    """The cost and the misfit at many points. Those that are not `wanted` give zeros."""
    plain = replace(objective, quantities=None)
    return map_rows(fit_at, plain, points, objective.blocks.values, wanted)


def projected(domain: Domain, points: Points) -> Points:
    """An admissible point at or near each of any number of points."""
    return map_rows(_projection, domain, points, Blocks(256))


def _projection(domain: Domain, point: Point) -> Point:
    return domain.project(point)
