"""What can be told of a user's function from its trace, when its values are hidden."""

from collections.abc import Sequence
from typing import Any

import jax

from stabjax.base.checks import is_traced
from stabjax.base.pytree import replace
from stabjax.scattering.potentials.smooth import Smooth

_SWITCHES = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"}
_RADIUS, _PARAMETER = frozenset({"r"}), frozenset({"parameter"})


def _trace(potential: Smooth) -> Any:
    """Of its parts, as functions of r and then of each parameter."""

    def parts(r: Any, parameters: dict[str, Any]) -> Any:
        one = replace(potential, parameters=parameters)
        return [part(r) for part in (one, one.spin_orbit_part()) if part]

    blank = dict.fromkeys(potential.parameters, jax.ShapeDtypeStruct((), float))
    return jax.make_jaxpr(parts)(jax.ShapeDtypeStruct((2,), float), blank)


def is_closed(potential: Smooth) -> bool:
    """Whether the parameters are all that is traced in a potential."""
    return not is_traced(_trace(potential).consts)


def may_move_a_jump(potential: Smooth) -> bool:
    """Whether the function switches on something that depends on both r and a traced value."""
    trace = _trace(potential)
    sources = [_PARAMETER if is_traced(value) else frozenset() for value in trace.consts]
    sources += [_RADIUS, *[_PARAMETER] * len(potential.parameters)]
    return _switches(trace.jaxpr, sources)


def _switches(jaxpr: Any, sources: Sequence[frozenset[str]]) -> bool:
    inputs = [*jaxpr.constvars, *jaxpr.invars][-len(sources) :]
    depends = dict(zip(inputs, sources, strict=False))
    for step in jaxpr.eqns:
        own = [
            frozenset() if hasattr(one, "val") else depends.get(one, frozenset())
            for one in step.invars
        ]
        both: frozenset[str] = frozenset().union(*own)
        if step.primitive.name in _SWITCHES and both == _RADIUS | _PARAMETER:
            return True
        if step.primitive.name == "jit" and _switches(step.params["jaxpr"].jaxpr, own):
            return True
        depends |= dict.fromkeys(step.outvars, both)
    return False
