"""The few ways in which compiled steps are called.

An inversion is a handful of `jitted` steps. Called plainly, each is a program of its own, so a
change compiles only the step that it touches. Under a caller's transformation they are traced into
the caller's program, and the loops between them become JAX's.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from stabjax.base.checks import InputError, is_traced
from stabjax.base.tuning.tracing import is_tracing, sees_every_transformation
from stabjax.base.tuning.xla import cpu_options

P = ParamSpec("P")
T = TypeVar("T")


def default_platform() -> str:
    """Where a step that is called plainly will run."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def jitted(function: Callable[P, T], name: str | None = None) -> Callable[P, T]:
    """`jax.jit`, with our options for XLA. The keyword-only arguments are static."""
    parameters = inspect.signature(function).parameters.values()
    statics = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]

    @functools.wraps(function)
    def step(*arguments: Any, **keywords: Any) -> Any:
        # An output with a weak type would make the step that takes it compile a second time.
        outputs = function(*arguments, **keywords)
        return jax.tree.map(lambda array: jnp.asarray(array, jnp.result_type(array)), outputs)

    # By this name the command tells our entries in JAX's cache from other people's.
    step.__name__ = f"stabjax_{name or function.__name__.lstrip('_')}"
    nested = jax.jit(step, static_argnames=statics)

    @functools.cache
    def tuned() -> Callable[..., T]:
        return jax.jit(step, static_argnames=statics, compiler_options=cpu_options())

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        # Only an outermost program can have options.
        is_outermost = sees_every_transformation() and not is_tracing()
        chosen = tuned() if is_outermost and default_platform() == "cpu" else nested
        return chosen(*arguments, **keywords)

    return call


def on_the_host(tree: T) -> T:
    """With NumPy's arrays."""
    return jax.tree.map(np.asarray, tree)


@jitted
def on_the_device(tree: T) -> T:
    """As `jax.device_put`, which takes ten times as long for many small arrays."""
    return tree


def while_loop(goes_on: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """A loop over steps: Python's when called plainly, and JAX's under a transformation."""
    if is_tracing(state):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def loop_of_at_most(
    passes: int, goes_on: Callable[[T], Any], step: Callable[[T], T], state: T
) -> T:
    """JAX's loop. Unless `passes` is 0 it runs that often, and idles once it has ended."""
    if not passes:
        return jax.lax.while_loop(goes_on, step, state)

    def one_pass(_: jax.Array, old: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, goes_on(old)), step(old), old)

    return jax.lax.fori_loop(0, passes, one_pass, state)


def only_if(condition: ArrayLike, step: Callable[[T], T], state: T) -> T:
    """Likewise a step that may be left out."""
    if is_tracing(condition):
        return jax.lax.cond(condition, step, lambda same: same, state)
    return step(state) if condition else state


def cpu_device(purpose: str) -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError(
            f"{purpose} needs JAX's CPU backend, which JAX_PLATFORMS leaves out; add it, as in "
            "JAX_PLATFORMS=cuda,cpu."
        ) from None


def call_host(function: Callable[..., T], *arguments: PyTree, like: PyTree) -> T:
    """A NumPy function of arrays that may be traced. Its outputs have the shapes of `like`.

    It has no derivative, so it suits only what counts as a constant.
    """

    def with_numpy(*arguments: PyTree) -> T:
        return on_the_host(function(*on_the_host(arguments)))

    if not is_traced(arguments):
        return with_numpy(*arguments)
    cpu_device("fitting errors in a batch or under jit")
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), like)
    constants = jax.lax.stop_gradient(arguments)
    return jax.pure_callback(with_numpy, shapes, *constants, vmap_method="sequential")
