"""How an optax optimiser must be called. They share `init` and `update`, but not the arguments."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from stabjax.base.checks import InputError
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar

Loss = Callable[[Point], Scalar]

# Some optimisers refuse keywords that they do not use, so these sets are tried in turn.
_KEYWORDS = (
    ("value", "grad", "value_fn"),  # line searches; most others ignore what they do not need
    ("value", "grad", "value_fn", "obj_fn"),  # Sophia
    ("grad_fn",),  # sharpness-aware minimisation
    ("value",),
    (),
)
_LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


@dataclasses.dataclass(frozen=True)
class Caller:
    """An optimiser, with the way to call it that a trial step has found."""

    optimizer: Any
    keywords: tuple[str, ...]
    looks_ahead: bool  # `optax.lookahead` keeps a fast and a slow copy of the parameters
    extra_gradients: int = 0  # that it takes itself in each step, line searches apart
    state_types: Any = None  # after a step, which may differ from those before it

    @classmethod
    def of(cls, optimizer: Any, count: int) -> Self:
        """The first way in which `optimizer` can take a step in `count` parameters."""
        if isinstance(optimizer, type) or not all(
            callable(getattr(optimizer, name, None)) for name in ("init", "update")
        ):
            raise InputError(
                "Optax needs an optimiser with init and update, such as optax.adam(0.01), but got "
                f"{getattr(optimizer, '__name__', None) or repr(optimizer)}; call an optax "
                "function with its learning rate first."
            )
        looks_ahead, failures = _looks_ahead(optimizer, count), []
        for keywords in _KEYWORDS:
            try:
                return cls(optimizer, keywords, looks_ahead)._tried(count)
            except Exception as error:  # a user's transformation may raise anything
                failures.append(error)
        cause = next((e for e in failures if "unexpected keyword" not in str(e)), failures[-1])
        reason = f"{type(cause).__name__}: {cause}".splitlines()[0].rstrip(".")
        raise InputError(
            f"this optax optimiser cannot take a step ({reason}); give one that works on a single "
            "vector of parameters, and needs no more than the loss and its gradient."
        ) from cause

    def _tried(self, count: int) -> Self:
        calls = []

        def loss(angles: Point) -> Scalar:
            calls.append(angles)
            return jnp.sum(angles**2)

        def one_step() -> Any:
            before = self.init(jnp.ones(count))
            after = self.step(*before, jnp.ones(()), jnp.ones(count), loss)
            if jax.tree.map(jnp.shape, before) != jax.tree.map(jnp.shape, after):
                raise TypeError("a step changes the shape of its state or of the parameters")
            return after[1]

        types = jax.eval_shape(one_step)
        extra = 0 if _parts(types, _LINE_SEARCHES) else len(calls)
        return dataclasses.replace(self, extra_gradients=extra, state_types=types)

    def init(self, angles: Point) -> tuple[Any, Any]:
        """The optimiser's parameters and state."""
        parameters = optax.LookaheadParams.init_synced(angles) if self.looks_ahead else angles
        return parameters, self._cast(self.optimizer.init(parameters))

    def angles(self, parameters: Any) -> Point:
        """Where the next gradient is wanted."""
        return parameters.fast if self.looks_ahead else parameters

    def step(
        self, parameters: Any, state: PyTree, value: Scalar, grad: Point, loss: Loss
    ) -> tuple[Any, Any]:
        offered: dict[str, object] = {
            "value": value,
            "grad": grad,
            "value_fn": loss,
            "obj_fn": loss,
        }
        offered["grad_fn"] = lambda angles, _: jax.grad(loss)(angles)
        if _parts(state, optax.contrib.DifferentiallyPrivateAggregateState):
            grad = grad[None]  # it takes a gradient for each example, and the loss is one example
        update, state = self.optimizer.update(
            grad, state, parameters, **{name: offered[name] for name in self.keywords}
        )
        if jax.tree.map(jnp.shape, update) != jax.tree.map(jnp.shape, parameters):
            raise TypeError("its update has not the shape of the parameters")
        return optax.apply_updates(parameters, update), self._cast(state)

    def final_search(self, state: PyTree) -> Any:
        """The state of a line search that has the last word on each step, if there is one."""
        while type(state) is tuple and state:  # a chain's state is a plain tuple
            state = state[-1]
        return state if isinstance(state, _LINE_SEARCHES) else None

    def work(self, state: PyTree) -> Array:
        """The evaluations that it made itself in its last step, and those with a gradient."""
        work = jnp.full(2, self.extra_gradients)
        for search in _parts(state, _LINE_SEARCHES):
            work += search.info.num_linesearch_steps * jnp.array([1, search.grad is not None])
        return work

    def _cast(self, state: PyTree) -> Any:
        """A loop's state must keep its types, and some begin in single precision."""
        if self.state_types is None:
            return state

        def cast(leaf: PyTree, like: Any) -> Any:
            is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
            return leaf if is_key else jnp.asarray(leaf).astype(like.dtype)

        return jax.tree.map(cast, state, self.state_types)


def _looks_ahead(optimizer: Any, count: int) -> bool:
    try:
        pair = optax.LookaheadParams.init_synced(jax.ShapeDtypeStruct((count,), float))
        return bool(_parts(jax.eval_shape(optimizer.init, pair), optax.LookaheadState))
    except Exception:  # what cannot start from a pair does not need one
        return False


def _parts(state: PyTree, kinds: Any) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds)]
