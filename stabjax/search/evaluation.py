"""An objective at many points at once. These are the only programs that hold the model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PyTree

from stabjax.base.checks import EitherArray
from stabjax.base.programs import is_tracing, namespace
from stabjax.base.rows import Blocks, Mask, RowMap
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Likelihood, Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear
from stabjax.search.objective import Bounds, Jacobian, Model, Objective, Quantities, with_prior
from stabjax.search.prior import Deviates


class Fit(NamedTuple):
    cost: Scalar
    misfit: Scalar


class Linearized(NamedTuple):
    """All that is known at a point. Derivatives are by steps in widths of the box."""

    linear: Linear
    residuals: Residuals
    jacobian: Jacobian
    values: Float[EitherArray, " values"]  # the parameters, and then the objective's quantities
    gradients: Float[EitherArray, "values parameters"]


class _Solved(NamedTuple):
    point: Point
    solved: PyTree
    derivatives: PyTree  # with a first axis for the parameters


class _Solving(NamedTuple):
    domain: Domain
    solve: Callable[[PyTree], PyTree]


class _Comparing(NamedTuple):
    read: Callable[[PyTree], Residuals]
    likelihood: Likelihood
    prior: Deviates | None
    domain: Domain | None  # which only a prior needs


class _Whole(NamedTuple):
    domain: Domain
    model: Model
    likelihood: Likelihood
    prior: Deviates | None

    def residuals(self, realized: PyTree, point: Point) -> Residuals:
        own = self.likelihood.residuals(self.model(realized))
        return with_prior(own, self.prior, self.domain, point)


class _Measuring(NamedTuple):
    width: Point
    quantities: Quantities | None

    def values(self, point: Point, solved: PyTree) -> EitherArray:
        if self.quantities is None:
            return point
        return jnp.concatenate([point, self.quantities(point, solved)])


class _Maps(NamedTuple):
    fit: RowMap
    blended: RowMap
    linearized: RowMap  # the three stages that follow, as one
    solved: RowMap
    compared: RowMap
    measured: RowMap
    values: RowMap


@jax.tree_util.register_pytree_node_class
class Evaluator:
    """Points that are not `wanted` take no time, and give zeros."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def tree_flatten(self) -> tuple[tuple[Objective], None]:
        return (self.objective,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Objective]) -> "Evaluator":
        return cls(*children)

    @cached_property
    def _maps(self) -> _Maps:
        objective = self.objective
        domain, model, pace = objective.domain, objective.model, objective.pace
        likelihood, prior = objective.likelihood, objective.prior
        whole = _Whole(domain, model, likelihood, prior)
        solving, comparing, measuring = stages = (
            _Solving(domain, model.solve),
            _Comparing(model.read, likelihood, prior, domain if prior else None),
            _Measuring(domain.width, objective.quantities),
        )
        name = f"Jacobian_of_the_{getattr(objective.quantities, 'name', 'parameters')}"
        return _Maps(
            RowMap(_fit, whole, pace.values, "model"),
            RowMap(_blended_cost, whole, pace.jacobians, "model_of_blends"),
            RowMap(_linearized, stages, pace.jacobians, "Jacobian"),
            RowMap(_solved, solving, pace.jacobians, "Jacobian_of_the_model"),
            RowMap(_compared, comparing, pace.readings, "Jacobian_of_the_residuals"),
            RowMap(_measured, measuring, pace.readings, name),
            RowMap(_values, (solving, measuring), pace.jacobians),
        )

    def fits(
        self,
        points: Float[EitherArray, "*shape parameters"],
        wanted: Bool[EitherArray, "*shape"] | None = None,
    ) -> Fit:
        """Here `wanted` is only a hint, and a traced program evaluates every point."""
        wanted = None if wanted is None or is_tracing(points) else wanted.ravel()
        cost, misfit = self._maps.fit(points.reshape(-1, points.shape[-1]), wanted)
        return Fit(cost.reshape(points.shape[:-1]), misfit.reshape(points.shape[:-1]))

    def first_costs(self, points: Points, count: Int[EitherArray, ""]) -> EitherArray:
        """Those of the first `count` points. The others are infinite, and take no time."""
        wanted = np.arange(len(points)) < count
        is_traced = is_tracing(points, count, self)
        cost, _ = self._maps.fit(points, jnp.asarray(count) if is_traced else wanted)
        return namespace(cost).where(wanted, cost, np.inf)

    def linearized(
        self, points: Points, wanted: Mask | None = None, *, with_values: bool = True
    ) -> Linearized:
        """Without `with_values`, its values and gradients may be those of the parameters alone."""
        if not self.objective.pace.is_costly or is_tracing(points, wanted, self):
            return self._maps.linearized(points, wanted)
        if with_values:
            parts = self._maps.solved.feeding(
                (self._maps.compared, self._maps.measured), points, wanted
            )
            return Linearized(*parts[0], *parts[1])
        ((linear, residuals, jacobian),) = self._maps.solved.feeding(
            (self._maps.compared,), points, wanted
        )
        gradients = np.diag(self.objective.domain.width) + np.zeros((len(points), 1, 1))
        return Linearized(linear, residuals, jacobian, points, gradients)

    def linearizer(self, *, with_values: bool = True) -> Callable[[Points], Linearized]:
        """`linearized`. For a quick model it is one program, which a compiled loop can hold."""
        if self.objective.pace.is_costly:
            return Partial(Evaluator.linearized if with_values else _without_values, self)
        return self._maps.linearized

    def values(self, points: Points, wanted: Mask) -> Float[EitherArray, "count values"]:
        """Those of `linearized`. On the host that program serves, and no other is compiled."""
        if is_tracing(points, wanted, self):
            return self._maps.values(points, wanted)
        return self.linearized(points, wanted).values

    def linear(self, points: Points, wanted: Mask | None = None) -> Linear:
        return self.linearized(points, wanted, with_values=False).linear

    def blended_costs(
        self, first: Points, second: Points, shares: EitherArray, wanted: Mask
    ) -> EitherArray:
        """The costs of the objects that lie `shares` of the way between those of two points."""
        if self.objective.domain.blends_objects or is_tracing(first):
            return self._maps.blended((first, second, shares), wanted)
        # Such points are few, so the program that the verdict has serves better than a new one.
        return self.linear(first + shares[:, None] * (second - first), wanted).cost


def _without_values(evaluator: Evaluator, points: Points) -> Linearized:
    return evaluator.linearized(points, with_values=False)


def projected(bounds: Bounds, points: Points) -> Points:
    """An admissible point at or near each of any number of points."""
    return RowMap(_projected, bounds, Blocks(128, 16, is_brief=True), "projection")(points)


def _projected(bounds: Bounds, point: Point) -> Point:
    return bounds.project(point)


def _fit(whole: _Whole, point: Point) -> Fit:
    residuals = whole.residuals(whole.domain.realize(point), point)
    return Fit(sum_of_squares(residuals), whole.likelihood.misfit(residuals))


def _blended_cost(whole: _Whole, blend: tuple[Point, Point, Scalar]) -> Scalar:
    first, second, share = blend
    between = first + share * (second - first)
    return sum_of_squares(whole.residuals(whole.domain.blend(*blend), between))


def _linearized(stages: tuple[_Solving, _Comparing, _Measuring], point: Point) -> Linearized:
    solved = _solved(stages[0], point)
    return Linearized(*_compared(stages[1], solved), *_measured(stages[2], solved))


def _solved(stage: _Solving, point: Point) -> _Solved:
    def along(step: Point) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda x: stage.solve(stage.domain.realize(x)), (point,), (step,))

    return _Solved(point, *jax.vmap(along, out_axes=(None, 0))(jnp.diag(stage.domain.width)))


def _compared(stage: _Comparing, at: _Solved) -> tuple[Linear, Residuals, Jacobian]:
    def residuals_of(point: Point, solved: PyTree) -> Residuals:
        own = stage.likelihood.residuals(stage.read(solved))
        return with_prior(own, stage.prior, stage.domain, point)

    steps = jnp.diag(stage.domain.width) if stage.domain else jnp.eye(len(at.point))  # else unused
    residuals, jacobian = _with_slopes(residuals_of, (at.point, at.solved), (steps, at.derivatives))
    return Linear.of(at.point, residuals, jacobian), residuals, jacobian


def _measured(stage: _Measuring, at: _Solved) -> tuple[EitherArray, EitherArray]:
    return _with_slopes(
        stage.values, (at.point, at.solved), (jnp.diag(stage.width), at.derivatives)
    )


def _values(stages: tuple[_Solving, _Measuring], point: Point) -> EitherArray:
    return stages[1].values(point, stages[0].solve(stages[0].domain.realize(point)))


def _with_slopes(
    function: Callable[..., EitherArray],
    inputs: tuple[PyTree, ...],
    derivatives: tuple[PyTree, ...],
) -> tuple[EitherArray, EitherArray]:
    """The chain rule for each parameter. A slope that is not finite steers no step."""
    along = partial(jax.jvp, function, inputs)
    values, slopes = jax.vmap(along, out_axes=(None, 1))(derivatives)
    return values, jnp.where(jnp.isfinite(slopes), slopes, 0.0)
