"""Families, with their potentials, errors and derived values, as plain values and back."""

from typing import Any

import numpy as np

from stabjax.files.results.node import Node
from stabjax.files.results.values import Document, write_array
from stabjax.inversion.derived import NAMES, Derived, Estimate
from stabjax.inversion.result import PotentialFamily
from stabjax.inversion.spaces.base import Space
from stabjax.uncertainty.errors import Valley

_ESTIMATE = ("value", "error", "low", "high")


def write_errors(fit: Any) -> Document:
    """What a result and each of its families say of their errors."""
    return {
        "errors": fit.errors and {name: write_array(x) for name, x in fit.errors.items()},
        "unreliable": fit.unreliable,
        "covariance": write_array(fit.covariance),
        "ranges": fit.ranges,
        "derived": _write_derived(fit.derived) if fit.derived else None,
    }


def _write_derived(derived: Derived) -> Document:
    return {
        name: {key: write_array(getattr(one, key)) for key in (*_ESTIMATE, "reliable")}
        for name, one in derived.items()
    }


def write_family(family: PotentialFamily, space: Space) -> Document:
    return {
        "parameters": family.parameters,
        "misfit": family.misfit,
        "chi2": family.chi2,
        "at_bound": list(family.at_bound),
        "potential": space.saved_potential(family.potential),
        **write_errors(family),
        "reach": family.valley and family.valley.reach,
        "points": write_array(family.points),
        "curve": write_array(family.curve),
        "spin_orbit_curve": write_array(family.spin_orbit_curve),
    }


def read_family(node: Node, space: Space, radii: int) -> PotentialFamily:
    """`radii` is the length of its curves."""
    return PotentialFamily(
        parameters=read_parameters(node["parameters"], space),
        misfit=node["misfit"].number(),
        chi2=node["chi2"].optional(Node.number),
        at_bound=tuple(name.choice(space.names) for name in node["at_bound"].rows()),
        potential=read_potential(node["potential"], space),
        curve=node["curve"].optional(Node.vector, radii),
        spin_orbit_curve=node["spin_orbit_curve"].optional(Node.vector, radii),
        valley=None if node["covariance"].value is None else _read_valley(node, space),
        derived=node["derived"].optional(_read_derived),
    )


def read_parameters(node: Node, space: Space) -> dict[str, float]:
    parameters = {name: one.number() for name, one in node.items(space.names).items()}
    require_inside(node, np.array(list(parameters.values())), space)
    return parameters


def require_inside(node: Node, points: np.ndarray, space: Space) -> None:
    slack = 1e-9 * (np.abs(space.lower) + np.abs(space.upper))
    inside = (points >= space.lower - slack) & (points <= space.upper + slack)
    node.require(inside, "must lie within the bounds of the space")


def read_potential(node: Node, space: Space) -> Any:
    """It must be what the space would save of it, which shows that nothing is missing."""
    for member in node.items().values():
        finite = member.vector() if isinstance(member.value, list) else member.real()
        member.require(np.isfinite(finite), "must be finite")
    with node.blamed():
        potential = space.restored_potential(node.value)
        node.items(list(space.saved_potential(potential)))
        node.require(potential.batch_shape == (), "must be one potential")
    return potential


def _read_valley(node: Node, space: Space) -> Valley:
    count = len(space.names)
    covariance = node["covariance"].array(count, count, finite=False)
    variances = np.diag(covariance)
    with np.errstate(invalid="ignore"):
        limits = np.outer(np.sqrt(variances), np.sqrt(variances))
    bounded = np.isfinite(covariance) & ~(np.abs(covariance) / (1 + 1e-6) > limits)
    node["covariance"].require(
        np.where(np.eye(count), variances >= 0, bounded), "must be a covariance matrix"
    )
    points = node["points"].array(None, count)
    require_inside(node["points"], points, space)
    unreliable = {name: reason.text() for name, reason in node["unreliable"].items().items()}
    node["unreliable"].require(unreliable.keys() <= set(space.names), "must name parameters")
    return Valley(covariance, points, node["reach"].number(), unreliable)


def _read_derived(node: Node) -> Derived:
    return {
        name: Estimate(*(one[key].real() for key in _ESTIMATE), one["reliable"].flag())  # type: ignore[call-arg, arg-type]
        for name, one in node.items(NAMES).items()
    }
