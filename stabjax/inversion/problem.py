"""Inverse problems: the general kind, and what the search asks of any kind."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact, PyTree

from stabjax.base.checks import InputError, finite, positive, require, require_x64
from stabjax.base.compiled import jitted
from stabjax.base.functions import traced_once
from stabjax.base.pytree import Array, assign, joined, pytree, replace, static
from stabjax.base.rows import Blocks
from stabjax.inversion.solution import Solution
from stabjax.search.domain import Domain, Flag, Point, Points
from stabjax.search.likelihood import Likelihood, Residuals, Scalar
from stabjax.search.objective import BlockSizes, Model, Objective, fits_at
from stabjax.search.settings import IRRS, settings_for
from stabjax.uncertainty.verdict import Verdict

# Residuals in one block of points, which bounds the memory.
_BLOCK = 2**16
# A parameter is measured against at least this share of its box. For one that may have either sign,
# 0 is an ordinary value.
_LEAST_SIZE, _SIZE_OF_ZERO = 1e-6, 0.01
_PLAINLY_DISTINCT = 0.05  # a separation; see `search.additions`


class AbstractProblem:
    """A pytree that the search can solve."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """About the accuracy of its model."""
        return ()

    def current(self) -> Self:
        """Itself, or the same problem made anew if a user's function has changed since."""
        return self

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        """What a method's name means for this problem."""
        return settings_for(method, tolerance)

    def objective(self, settings: IRRS) -> Objective:
        raise NotImplementedError

    @property
    def is_a_draft(self) -> bool:
        """Whether its own model is only good enough to lead the rounds into the right valleys."""
        return False

    def search_objective(self, settings: IRRS) -> Objective:
        """What the rounds minimise."""
        return self.objective(settings)

    def refined(self, near: Points | None) -> Self:
        """The problem with a model that is accurate around some points, or else everywhere."""
        return self

    def present(self, solution: Solution, verdict: Verdict) -> Solution:
        """The solution in the problem's own terms."""
        return solution


@pytree
class _Box(Domain):
    measure: Callable[[Point], Scalar] | None = static()
    metric: Callable[[Point, Point], Scalar] | None = static()
    reduction: Callable[[Point], Array] | None = static()

    @property
    def _is_plain(self) -> bool:
        return self.measure is None and self.metric is None

    def norm(self, point: Point) -> Scalar:
        return jnp.ones(()) if self._is_plain else (self.measure or jnp.linalg.norm)(point)

    def distance(self, first: Point, second: Point) -> Scalar:
        """By default the largest change of a parameter, as a share of its own size."""
        if not self._is_plain:
            return self.metric(first, second) if self.metric else self.norm(first - second)
        takes_both_signs = self.lower * self.upper < 0
        least = self.width * jnp.where(takes_both_signs, _SIZE_OF_ZERO, _LEAST_SIZE)
        sizes = jnp.maximum(jnp.maximum(jnp.abs(first), jnp.abs(second)), least)
        return jnp.max(jnp.abs(first - second) / sizes)

    def separations(self, points: Points) -> Float[Array, "count count"]:
        """A small parameter tells two solutions apart, but only the box shows which are far."""
        shares = super().separations(points)
        if not self._is_plain:
            return shares
        across = jnp.mean(((points[:, None] - points) / self.width) ** 2, axis=-1) ** 0.5
        return jnp.maximum(jnp.minimum(shares, _PLAINLY_DISTINCT), across)

    def leaves_open(self, spans: Point) -> Flag:
        return self._is_plain & jnp.any(spans > self.width / 2)

    @property
    def simplifies(self) -> bool:
        return self.reduction is not None

    def simplifications(self, point: Point) -> tuple[Array, Array]:
        if self.reduction is None:
            return super().simplifications(point)
        candidates = jax.vmap(self.project)(jnp.atleast_2d(jnp.asarray(self.reduction(point))))
        return candidates, jnp.any(candidates != point, axis=1)

    def with_traced_functions(self) -> Self:
        point = np.ones(len(self.names))
        return replace(
            self,
            measure=traced_once(self.measure, self.norm, point),
            metric=traced_once(self.metric, self.distance, point, point),
            reduction=traced_once(self.reduction, self.simplifications, point),
        )


@pytree
class _Function:
    function: Callable[..., Array] = static()
    args: tuple[PyTree, ...]

    def __call__(self, point: Point) -> Inexact[Array, "..."]:
        return jnp.asarray(self.function(point, *self.args))

    def with_traced_functions(self, unknowns: int) -> Self:
        def use(point: Point, args: tuple[PyTree, ...]) -> Array:
            return replace(self, args=args)(point)

        return replace(self, function=traced_once(self.function, use, np.ones(unknowns), self.args))


@pytree
class _AsReal:
    def __call__(self, values: Inexact[Array, "..."]) -> Residuals:
        values = jnp.ravel(values)
        return jnp.concatenate([values.real, values.imag]) if jnp.iscomplexobj(values) else values


@pytree
class Problem(AbstractProblem):
    """Find the parameters x between `lower` and `upper` that make `residuals(x, *args)` small.

    Args:
        residuals: A JAX function that gives the model less the data, for one vector x.
        args: Arrays for `residuals`. New ones of the same shapes compile nothing.
        error: The standard error of each residual. Without it, the noise is estimated.
        observed: The data, whose size makes the misfit the paper's Phi. Without it, the misfit is
            relative to that of a typical point of the box.
        names: One for each parameter.
        norm: The size of a vector x. Without it or a `distance`, each parameter is measured against
            its own size, and the uncertainty is that of the worst.
        distance: Between two vectors; `norm(a - b)` by default. Give one that is 0 between two
            descriptions of one solution. The norm is then Euclidean by default.
        reduction: Gives simpler versions of x, one a row. One replaces x, before and after the
            local search, if it hardly changes the fit.
    """

    _function: _Function
    _box: _Box
    _error: Float[Array, "..."] | None
    _observed: Inexact[Array, " data"] | None

    def __init__(
        self,
        residuals: Callable[..., Array],
        lower: ArrayLike | Sequence[float],
        upper: ArrayLike | Sequence[float],
        *,
        args: Sequence[PyTree] = (),
        error: ArrayLike | Sequence[float] | None = None,
        observed: ArrayLike | Sequence[complex] | None = None,
        names: Sequence[str] | None = None,
        norm: Callable[[Point], Scalar] | None = None,
        distance: Callable[[Point, Point], Scalar] | None = None,
        reduction: Callable[[Point], Array] | None = None,
    ) -> None:
        require_x64()
        low, high = finite("lower", lower), finite("upper", upper)
        if low.ndim != 1 or low.shape != high.shape or not len(low):
            raise InputError("lower and upper must be two lists with one bound for each parameter.")
        require(low < high, "each lower bound must be below its upper one, but {:g} is not.", low)
        names = tuple(f"x{n + 1}" for n in range(len(low))) if names is None else tuple(names)
        require(len(set(names)) == len(names) == len(low), "give each parameter its own name.")
        require(isinstance(args, tuple | list), "args must be a tuple, such as (data,).")
        data = None if observed is None else finite("observed", observed, complex_ok=True).ravel()
        assign(self, _function=_Function(residuals, tuple(args)), _observed=data)
        assign(self, _box=_Box(low, high, names, norm, distance, reduction))
        assign(self, _error=None if error is None else positive("error", error))
        self._likelihood()  # for its checks

    def _likelihood(self) -> Likelihood:
        shape = jax.eval_shape(lambda call, point: call(point), self._function, self._box.lower)
        parts = 2 if shape.dtype.kind == "c" else 1
        weights, ones = np.ones(shape.shape), np.ones(parts * shape.size)
        if self._error is not None:
            require(
                self._error.shape in ((), shape.shape),
                f"error has shape {self._error.shape} and the residuals {shape.shape}; give one "
                "error for each residual.",
            )
            weights = weights / self._error
        size: Array = np.ones(())
        signal, observed = None, self._observed
        if observed is not None:
            size = (observed.real**2 + observed.imag**2).sum()
            require(size > 0, "observed is all zero, so it gives the misfit no scale.")
            if observed.size == shape.size:
                signal = joined(*[observed.real, observed.imag][:parts])
        weights = weights.ravel()[np.arange(len(ones)) % shape.size]
        return Likelihood(0 * ones, ones, weights, ones > 0, size, signal)

    def objective(self, settings: IRRS) -> Objective:
        box, likelihood = self._box.with_traced_functions(), self._likelihood()
        model = Model(self._function.with_traced_functions(len(box.names)), _AsReal())
        count, unknowns = len(likelihood.weights), len(box.names)
        values, descents = (
            int(np.clip(_BLOCK // (count * n), 1, most)) for n, most in ((1, 256), (unknowns, 16))
        )

        objective = Objective(
            box,
            box.lower,
            box.upper,
            model,
            likelihood,
            has_errors=np.array(self._error is not None),
            blocks=BlockSizes(Blocks(values), Blocks(descents)),  # no threads for others' code
            size_is_data=self._observed is not None,
        )
        if self._observed is not None:
            return objective
        shares = np.random.default_rng(0).uniform(size=(16, unknowns))
        size = _least_positive(fits_at(objective, box.lower + box.width * shares).misfit)
        return replace(objective, likelihood=replace(likelihood, size=size))


@jitted
def _least_positive(sizes: Array) -> Scalar:
    least = jnp.min(jnp.where(sizes > 0, sizes, np.inf))
    return jnp.where(jnp.isfinite(least), least, 1.0)
