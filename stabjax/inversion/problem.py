"""Inverse problems: the general kind, and what the search asks of any kind."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import ArrayLike, Float, Inexact, PyTree

from stabjax.base.checks import finite, is_traced, positive, require, require_x64
from stabjax.base.compiled import jitted
from stabjax.base.functions import TracedFunction, traced_once
from stabjax.base.pytree import Array, assign, joined, pytree, replace, static
from stabjax.base.rows import Blocks
from stabjax.base.slopes import completed
from stabjax.inversion.box import Box, MeasuredBox
from stabjax.inversion.solution import BoxSolution, Solution
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Likelihood, Residuals, Scalar
from stabjax.search.objective import BlockSizes, Model, Objective, fits_at
from stabjax.search.settings import IRRS, settings_for
from stabjax.uncertainty.verdict import Verdict

# Residuals in one block of points, which bounds the memory.
_BLOCK = 2**16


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
class _Residuals:
    """The user's function as it was when it was traced, with real values.

    The arrays that it read then are among its `arrays`, after those of `args`. So other data
    compiles nothing, and has a derivative, even if the function closes over it.
    """

    function: TracedFunction = static()
    arrays: tuple[Array, ...]
    shape: tuple[int, ...] = static()  # of what the user's function returns
    is_complex: bool = static()
    calls_the_host: bool = static()

    @classmethod
    def of(cls, function: Callable[..., Array], box: MeasuredBox, args: PyTree) -> Self:
        def of_a_point(point: Point, args: PyTree) -> Array:
            return jnp.asarray(function(box.shape.unflattened(point), *args))

        trace, like = jax.make_jaxpr(of_a_point, return_shape=True)(box.lower, args)
        program, count = trace.jaxpr, len(jax.tree.leaves(args))

        def real_values(point: Point, lower: Point, upper: Point, *arrays: Array) -> Residuals:
            values = jnp.ravel(
                jax.core.eval_jaxpr(program, arrays[count:], point, *arrays[:count])[0]
            )
            return jnp.append(values.real, values.imag) if jnp.iscomplexobj(values) else values

        constants = (
            c if is_traced(c) or isinstance(c, jax.Array) else np.array(c) for c in trace.consts
        )
        arrays = *jax.tree.leaves(args), *constants
        likes = tuple(map(_like, (box.lower, box.lower, box.lower, *arrays)))
        traced = traced_once(
            real_values, lambda x, *a: real_values(x, *lax.stop_gradient(a)), *likes
        )
        traced = _completed(traced, likes)
        return cls(traced, arrays, like.shape, like.dtype.kind == "c", "callback" in str(program))


def _like(array: Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


@functools.lru_cache(64)
def _completed(function: TracedFunction, likes: tuple[jax.ShapeDtypeStruct, ...]) -> TracedFunction:
    return replace(function, __wrapped__=completed(function.__wrapped__, *likes))


def _residuals_at(residuals: _Residuals, lower: Point, upper: Point, point: Point) -> Residuals:
    return residuals.function(point, *lax.stop_gradient((lower, upper)), *residuals.arrays)


@pytree
class Problem(AbstractProblem):
    """Find the parameters x between `lower` and `upper` that make `residuals(x, *args)` small.

    Args:
        residuals: A JAX function that gives the model less the data, for one x. It is
            differentiated forward, or else in reverse, or else by differences.
        lower, upper: Two lists, or two pytrees such as dicts of arrays, and x has their form. One
            number may stand for all the bounds of an array. A `point` is x as one vector, in the
            order of `jax.flatten_util.ravel_pytree`.
        args: Arrays for `residuals`. New ones of the same shapes compile nothing.
        error: The standard error of each residual. Without it, the noise is estimated.
        observed: The data, whose size makes the misfit the paper's Phi. Without it, the misfit is
            relative to that of a typical point of the box.
        names: One for each parameter, if the bounds are lists.
        norm: The size of an x. Without it or a `distance`, each parameter is measured against
            its own size, and the uncertainty is that of the worst.
        distance: Between two of them; `norm(a - b)` by default. Give one that is 0 between two
            descriptions of one solution. The norm is then Euclidean by default.
        reduction: Gives simpler versions of x, one a row. One replaces x, before and after the
            local search, if it hardly changes the fit.
    """

    _function: Callable[..., Array] | None = static()  # None once it is frozen
    _args: tuple[PyTree, ...]
    _frozen: _Residuals | None
    _box: MeasuredBox
    _error: Float[Array, "..."] | None
    _observed: Inexact[Array, " data"] | None

    def __init__(
        self,
        residuals: Callable[..., Array],
        lower: PyTree,
        upper: PyTree,
        *,
        args: Sequence[PyTree] = (),
        error: ArrayLike | Sequence[float] | None = None,
        observed: ArrayLike | Sequence[complex] | None = None,
        names: Sequence[str] | None = None,
        norm: Callable[[PyTree], Scalar] | None = None,
        distance: Callable[[PyTree, PyTree], Scalar] | None = None,
        reduction: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        require_x64()
        box = MeasuredBox.between(lower, upper, names)
        require(isinstance(args, tuple | list), "args must be a tuple, such as (data,).")
        data = None if observed is None else finite("observed", observed, complex_ok=True).ravel()
        assign(self, _function=residuals, _args=tuple(args), _frozen=None, _observed=data)
        assign(self, _box=replace(box, measure=norm, metric=distance, reduction=reduction))
        assign(self, _error=None if error is None else positive("error", error))
        frozen = self.frozen()
        frozen._likelihood()  # for its checks
        if is_traced(frozen._residuals.arrays[len(jax.tree.leaves(args)) :]):
            assign(self, **vars(frozen))  # traced arrays must be leaves, or they would escape

    def frozen(self) -> Self:
        """With its functions as they are now. Such problems can be stacked if they do the same."""
        box = self._box.with_traced_functions()
        return replace(self, _function=None, _args=(), _frozen=self._residuals, _box=box)

    def frozen_like(self, frozen: Self) -> Self:
        """The same without tracing, given a problem of the same `signature` that is frozen."""
        if self._frozen:
            return self
        own = jax.tree.leaves(self._args)
        residuals = replace(frozen._frozen, arrays=(*own, *frozen._residuals.arrays[len(own) :]))
        box = replace(frozen._box, lower=self._box.lower, upper=self._box.upper)
        return replace(self, _function=None, _args=(), _frozen=residuals, _box=box)

    @property
    def _residuals(self) -> _Residuals:
        return self._frozen or _Residuals.of(self._function, self._box, self._args)  # type: ignore[arg-type]

    @property
    def box(self) -> Box:
        return Box.of(self._box)

    @property
    def functions(self) -> tuple[Any, ...]:
        """Each of the user's, or None."""
        return self._residuals.function, self._box.measure, self._box.metric, self._box.reduction

    @property
    def has_errors(self) -> bool:
        return self._error is not None

    @property
    def calls_the_host(self) -> bool:
        """Whether it runs other code through a callback, which may not be safe on threads."""
        return self._residuals.calls_the_host

    def _likelihood(self) -> Likelihood:
        shape = jax.ShapeDtypeStruct(self._residuals.shape, float)
        parts = 1 + self._residuals.is_complex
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
        frozen = self.frozen()
        box, likelihood = frozen._box, frozen._likelihood()
        solve = Partial(_residuals_at, frozen._residuals, box.lower, box.upper)
        model = Model(solve, Partial(jnp.ravel))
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
            has_errors=np.array(self.has_errors),
            blocks=BlockSizes(Blocks(values), Blocks(descents)),  # no threads for others' code
            size_is_data=self._observed is not None,
        )
        if self._observed is not None:
            return objective
        shares = np.random.default_rng(0).uniform(size=(16, unknowns))
        constant = lax.stop_gradient((objective, box.lower + box.width * shares))
        size = _least_positive(fits_at(*constant).misfit)
        return replace(objective, likelihood=replace(likelihood, size=size))

    def present(self, solution: Solution, verdict: Verdict) -> Solution:
        return BoxSolution(**vars(solution), space=self.box, residuals=np.array(verdict.residuals))


@jitted
def _least_positive(sizes: Array) -> Scalar:
    least = jnp.min(jnp.where(sizes > 0, sizes, np.inf))
    return jnp.where(jnp.isfinite(least), least, 1.0)
