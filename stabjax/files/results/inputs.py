"""The data, space, settings, error model and prior of a run, which are enough to repeat it."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.pytree import replace
from stabjax.base.shapes import Shape, as_plain, from_plain
from stabjax.files.results.node import (
    NOT_FINITE,
    Document,
    Functions,
    Node,
    function_named,
    name_of,
    write_array,
)
from stabjax.inversion import spaces
from stabjax.inversion.box import Box
from stabjax.inversion.data import KINDS
from stabjax.inversion.data.base import Data
from stabjax.inversion.errors.model import ErrorModel, SetErrors
from stabjax.inversion.priors.marginals import MOMENTS, Marginal, Prior
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.tails import Coulomb, Tail
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.local.adapters import CMAES, Optax, Optimistix
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import OnHost
from stabjax.search.local.powell import Powell
from stabjax.search.settings import FOR_MANY_LAYERS, FOR_SPLINES, IRRS, for_wide_valleys

_METHODS: dict[str, Any] = {
    "powell": Powell,
    "levenberg_marquardt": LevenbergMarquardt,
    "optax": Optax,
    "cma_es": CMAES,
    "model_based": ModelBased,
    "optimistix": Optimistix,
    "on_host": OnHost,
}
_USERS_OWN = ("optimizer", "solver", "solve")  # fields of those, which are saved by name
_GIVEN = [field.name for field in dataclasses.fields(Collision) if field.init]
# Tables of masses and constants change, so a collision is saved with all that follows from them.
_FOLLOWING = ("projectile_mass", "target_mass", "reduced_mass", "k", "energy_scale", "area_scale")
_REVISION = 0.01  # more than any revision of those tables changes
# No length of a run is more than this many times the extent of its space, or as many times less.
_OUT_OF_SCALE = 1e15

_OPTIONAL = ("redundancy", "weight")
_SIZES = ("scatter", "defect", "pivot", "growth", "length")
_LARGEST = 1e100  # whose square is still finite
_STEEPEST_GROWTH = 20


def write_data(data: Data) -> Document:
    return {"kind": data.tag} | {name: _written(x) for name, x in data.arguments().items()}


def _written(value: object) -> Any:
    if isinstance(value, Collision):
        return _write_collision(value)
    return value if isinstance(value, str) else write_array(value)


def read_data(node: Node) -> Data:
    kinds = {kind.tag: kind for kind in KINDS}
    kind = kinds[node["kind"].choice(kinds)]
    members = node.items()
    arguments = {name: _read(members[name]) for name in members.keys() - {"kind", "covariance"}}
    arguments["collision"] = node["collision"].optional(_read_collision)
    if "covariance" in members:
        arguments["covariance"] = node["covariance"].array(None, None, finite=False)
    arguments["source"] = node["source"].text()
    with node.blamed():
        return kind.restored(arguments)


def _read(node: Node) -> Any:
    if isinstance(node.value, list):
        return node.vector()
    return node.real() if node.value in NOT_FINITE else node.value


def _write_collision(collision: Collision) -> Document:
    return {name: getattr(collision, name) for name in (*_GIVEN, *_FOLLOWING, "eta")}


def _read_collision(node: Node) -> Collision:
    given: Document = {name: node[name].value for name in _GIVEN}
    given |= {name: node[name].text() for name in ("projectile", "target")}
    if given["projectile"] == "h" and node["projectile_mass"].number() < 2:
        given["projectile"] = "H"  # up to format 3, it did not stand for the helion
    with node.blamed():
        named = Collision(**given)
    following = {name: node[name].number() for name in (*_FOLLOWING, "eta")}
    for name in _FOLLOWING:
        node[name].require(following[name] > 0, "must be positive")
    for name in ("k", "eta", "energy_scale", "area_scale"):
        agrees = math.isclose(following[name], getattr(named, name), rel_tol=_REVISION)
        node[name].require(agrees, "does not follow from the particles and the energy")
    return replace(named, **following)


def write_space(space: Space) -> Document:
    tail = [
        {"kind": "coulomb", "radius": one.radius}
        if isinstance(one, Coulomb)
        else {"kind": "function", "function": name_of(one.function), "start": one.start}
        for one in space.tail
    ]
    grid = dataclasses.asdict(space.grid)
    if grid.get("layout") is None:
        grid.pop("layout", None)
    return {"kind": space.kind, **space.saved(name_of), "tail": tail, "grid": grid}


def read_space(node: Node, functions: Functions) -> Space:
    kinds = {kind.kind: kind for kind in spaces.KINDS}
    kind = kinds[node["kind"].choice(kinds)]
    tail = tuple(_read_tail(row, functions) for row in node["tail"].rows())
    with node["grid"].blamed():
        grid = Grid(**node["grid"].value)
    with node.blamed():
        space = kind.restored(node.value, lambda name: function_named(name, functions), tail, grid)
        node.require(0 < float(space.extent) < np.inf, "must have a finite extent")
        node.require(np.isfinite(space.width), "must have finite bounds")
        node.require(type(space.absorbs) is bool, "must say whether it absorbs")
    for name in ("step", "radius"):
        if length := getattr(grid, name):
            require_in_scale(node["grid"][name], length, space)
    for row, one in zip(node["tail"].rows(), tail, strict=True):
        if length := one.radius if isinstance(one, Coulomb) else one.start:
            require_in_scale(row, length, space)
    with contextlib.suppress(InputError):  # a function that was not given
        return space.frozen()
    return space


def write_box(box: Box) -> Document:
    """The order of `names` is that of the bounds, and of every point."""
    return {
        "names": list(box.names),
        "lower": box.lower.tolist(),
        "upper": box.upper.tolist(),
        "parts": {name: as_plain(shape.ones()) for name, shape in box.parts},
    }


def read_box(node: Node) -> Box:
    names = node["names"].texts()
    lower, upper = (node[side].array(len(names)) for side in ("lower", "upper"))
    with node["parts"].blamed():
        parts = tuple(
            (n, Shape.of(from_plain(one.value))) for n, one in node["parts"].items().items()
        )
    labels = [label for name, shape in parts for label in shape.labels(name)]
    node["parts"].require(names and sorted(labels) == sorted(set(names)), "must suit the names")
    node.require(lower < upper, "must have each lower bound below its upper one")
    return Box(lower, upper, names, parts)


def require_in_scale(node: Node, length: float, space: Space) -> None:
    in_scale = 1 / _OUT_OF_SCALE < length / float(space.extent) < _OUT_OF_SCALE
    node.require(in_scale, "is out of all proportion to the potential")


def _read_tail(node: Node, functions: Functions) -> Coulomb | Tail:
    with node.blamed():
        if node["kind"].choice(("coulomb", "function")) == "coulomb":
            return Coulomb(node["radius"].optional(Node.number))
        return Tail(function_named(node["function"].text(), functions), node["start"].number())


def _plain(value: object) -> Any:
    return np.asarray(value).item()


def _write_method(method: Any) -> Document | None:
    if method is None:
        return None
    kind = next((name for name, kind in _METHODS.items() if type(method) is kind), None)
    if kind is None:
        return {"kind": "custom", "name": name_of(method)}
    fields = {n: name_of(x) if n in _USERS_OWN else _plain(x) for n, x in vars(method).items()}
    return {"kind": kind, **fields}


def _read_method(node: Node, functions: Functions) -> Any:
    kind = node["kind"].choice([*_METHODS, "custom"])
    if kind == "custom":
        return function_named(node["name"].text(), functions)
    fields = _plain_members(node, "kind")
    for name in fields.keys() & _USERS_OWN:
        fields[name] = function_named(node[name].text(), functions)
    with node.blamed():
        return _METHODS[kind](**fields)


def _plain_members(node: Node, *but: str) -> Document:
    members = {name: member for name, member in node.items().items() if name not in but}
    for member in members.values():
        member.require(not isinstance(member.value, list | dict), "must be a single value")
        if isinstance(member.value, float):
            member.number()
    return {name: member.value for name, member in members.items()}


def write_settings(settings: IRRS) -> Document:
    return {
        field.name: (_write_method if field.name in ("local", "refine") else _plain)(
            getattr(settings, field.name)
        )
        for field in dataclasses.fields(settings)
    }


def settings_for_a_fingerprint(settings: IRRS) -> Document:
    """A named method counts as what it was in format 3, so that tuning it spoils no folder."""
    sweep = Powell(sweeps=1, reach=0.5, points=24, zooms=0, reorder=False)
    then: dict[str, Any] = {
        "samples": 5000,
        "starts": 50,
        "minimizers": 8,
        "offspring": 0.8,
        "max_rounds": 100,
    }
    meanings = [
        (IRRS.named("hybrid"), then | {"local": sweep}),
        (IRRS.named("gradient"), then),
        (IRRS.named("paper"), {"local": Powell()}),
        (FOR_MANY_LAYERS["hybrid"], then | {"local": sweep}),
        (FOR_MANY_LAYERS["gradient"], then),
        (for_wide_valleys("hybrid"), then | {"samples": 2500, "local": replace(sweep, points=8)}),
        (for_wide_valleys("gradient"), then),
        (FOR_SPLINES, {"samples": 5000, "max_rounds": 100}),
    ]
    for now, changes in meanings:
        if replace(now, tolerance=settings.tolerance) == settings:
            return write_settings(replace(settings, **changes))
    return write_settings(settings)


def read_settings(node: Node, functions: Functions) -> IRRS:
    methods: Document = {n: node[n].optional(_read_method, functions) for n in ("local", "refine")}
    with node.blamed():
        return IRRS(**_plain_members(node, *methods), **methods)


def write_error_model(model: ErrorModel) -> list[Document]:
    return [
        {name: write_array(getattr(one, name)) for name in ("scale", "scale_error", *_SIZES)}
        | {name: getattr(one, name) for name in _OPTIONAL if getattr(one, name) is not None}
        | {"outliers": [{"point": point, "miss": miss} for point, miss in one.outliers.items()]}
        for one in model
    ]


def read_error_model(node: Node, data: Sequence[Data]) -> ErrorModel:
    return tuple(map(_read_errors, node.rows(len(data)), data))


def _read_errors(node: Node, data: Data) -> SetErrors:
    sizes = {name: node[name].number() for name in _SIZES}
    outliers = {
        row["point"].count(0, len(data.observed) - 1): row["miss"].number()
        for row in node["outliers"].rows()
    }
    scale_error = node["scale_error"].optional(Node.real)
    node.require(np.abs([*sizes.values(), *outliers.values()]) < _LARGEST, "is out of range")
    node["growth"].require(abs(sizes["growth"]) < _STEEPEST_GROWTH, "is out of range")
    node["pivot"].require(0 < sizes["pivot"] <= 180, "must be an angle")
    optional = {name: node[name].number() for name in _OPTIONAL if name in node.items()}
    scatter = sizes["scatter"] or sizes["defect"] * ("weight" in optional)  # of pooled integrals
    for name, size in (optional | {"scatter": scatter, "length": sizes["length"]}).items():
        node[name].require(1 / _LARGEST < size < _LARGEST, "must be positive")
    node["scale_error"].require(
        scale_error is None or scale_error > 1 / _LARGEST, "must be positive"
    )
    scale = node["scale"].optional(Node.number)
    given: dict[str, Any] = {"redundancy": None} | optional | sizes
    return SetErrors(scale=scale, scale_error=scale_error, outliers=outliers, **given)


def write_prior(prior: Prior) -> Document:
    marginals = {
        name: {field: write_array(array) for field, array in vars(one).items()}
        for name, one in prior.marginals.items()
    }
    document = {"source": prior.source, "pairs": prior.pairs, "marginals": marginals}
    if prior.correlations is not None:
        document["correlations"] = write_array(prior.correlations)
    return document


def read_prior(node: Node, space: Space) -> Prior:
    marginals = {name: _read_marginal(one) for name, one in node["marginals"].items().items()}
    names = {*space.names, *MOMENTS}
    node["marginals"].require(bool(marginals) and marginals.keys() <= names, "must name values")
    node["pairs"].require(node["pairs"].number() > 0, "must be positive")
    matrix = None
    if "correlations" in node.items():
        matrix = node["correlations"].array(len(marginals), len(marginals))
        node["correlations"].require(np.linalg.eigvalsh(matrix) > 0, "must be positive definite")
    return Prior(marginals, node["source"].text(), node["pairs"].number(), matrix)


def _read_marginal(node: Node) -> Marginal:
    values = node["values"].array(None)
    deviates, support = node["deviates"].array(len(values)), node["support"].array(2, finite=False)
    ends = np.where(np.isinf(support), 0.0, support)
    node.require(np.abs([*values, *deviates, *ends]) < _LARGEST, "is out of range")
    node["values"].require(len(values) > 1 and np.all(np.diff(values) > 0), "must rise")
    node["support"].require(support[0] < support[1], "must give the least value first")
    return Marginal(values, deviates, support)
