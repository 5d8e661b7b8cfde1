"""A solution, its families and its posterior, as plain lists and dictionaries, and back."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from stabjax.base.checks import MAX_FILE_SETS
from stabjax.files.results import inputs
from stabjax.files.results.node import Document, Functions, Node, write_array, write_size
from stabjax.inversion.data.base import Data
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.provenance import completed
from stabjax.inversion.result import (
    DERIVED,
    Band,
    Derived,
    DerivedValue,
    KnotEvidence,
    LayerEvidence,
    PotentialFamily,
    Result,
)
from stabjax.inversion.solution import BoxSolution, Family, NoiseLevel
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import REDUCED
from stabjax.scattering.potentials.layers import Layers
from stabjax.search.domain import Domain
from stabjax.search.memory import DISTINCT_SOLUTIONS, History
from stabjax.uncertainty.valley import Valley
from stabjax.uncertainty.verdict import Status

FORMAT_VERSION = 4

_SIZES = ("index", "uncertainty", "misfit")
_HISTORY = ("index", "misfit", "evaluations", "derivative_evaluations")
_BANDS = ("band", "spin_orbit_band")
# What a result shares with that of its data alone, and so is written once.
_SHARED = ("format_version", "potential_kind", "units", "data", "space", "settings", "seed")


def write_solution(solution: Result | BoxSolution) -> Document:
    """The verdict first, so that it is readable at the top of a file."""
    key, history = solution.key, solution.history
    own = _write_result(solution) if isinstance(solution, Result) else _write_for_a_box(solution)
    return {
        "format_version": FORMAT_VERSION,
        **{name: own[name] for name in ("potential_kind", "units", "potential") if name in own},
        "status": str(solution.status),
        "caveats": list(solution.caveats),
        "warnings": list(solution.warnings),
        "meaning": solution.meaning,
        "notes": list(solution.notes),
        **{name: write_size(getattr(solution, name)) for name in _SIZES},
        "chi2": solution.chi2,
        "freedom": solution.freedom,
        "noise": solution.noise and dataclasses.asdict(solution.noise),
        "parameters": solution.parameters,
        **write_errors(solution),
        "rounds": solution.rounds,
        "history": [
            {name: write_array(getattr(history, name)[n]) for name in _HISTORY}
            for n in range(solution.rounds)
        ],
        "families": [write_family(family, solution.space) for family in solution.families],
        "posterior": solution.posterior and write_posterior(solution.posterior),
        **own,
        "settings": inputs.write_settings(solution.settings),
        "seed": key and (key[0] << 32) + key[1],
    }


def _write_for_a_box(solution: BoxSolution) -> Document:
    return {
        "minimizers": write_array(solution.minimizers),
        "residuals": write_array(solution.residuals),
        "box": inputs.write_box(solution.space),
    }


def _write_result(result: Result) -> Document:
    space, minimizers = result.space, () if result.minimizers is None else result.minimizers
    return {
        "potential_kind": space.kind,
        "units": dataclasses.asdict(result.units or REDUCED),
        "potential": result.potential and space.saved_potential(result.potential),
        "chi2_by_set": result.chi2_by_set,
        "chi2_stated": result.chi2_stated,
        "normalization": list(result.normalization),
        "added_error": float(result.added_error),
        "error_model": result.error_model and inputs.write_error_model(result.error_model),
        "prior": result.prior and inputs.write_prior(result.prior),
        "minimizers": [space.saved_potential(minimizers[n]) for n in range(len(minimizers))],
        "evidence": [
            vars(row) | {name: write_size(getattr(row, name)) for name in ("misfit", "uncertainty")}
            for row in result.evidence
        ],
        "radii": write_array(result.radii),
        **{name: _write_band(getattr(result, name)) for name in _BANDS},
        "fit": [write_array(values) for values in result.fit],
        "without_prior": result.without_prior and _write_alone(result.without_prior),
        "data": [inputs.write_data(one) for one in result.data],
        "space": inputs.write_space(space),
    }


def _write_alone(result: Result) -> Document:
    return {key: value for key, value in write_solution(result).items() if key not in _SHARED}


def _write_band(band: Band | None) -> Document | None:
    return band and {name: write_array(array) for name, array in vars(band).items()}  # type: ignore[return-value]


def read_solution(node: Node, functions: Functions) -> Result | BoxSolution:
    """What only repeats other keys, such as `meaning` and `errors`, is not read."""
    if "box" not in node.items():
        return read_result(node, functions)
    box = inputs.read_box(node["box"])
    failure = BoxSolution(**_read_search(node, functions), space=box)
    if failure.status == Status.FAILED:
        return failure
    return dataclasses.replace(
        failure,
        **_read_verdict(node, box, read_family),
        minimizers=node["minimizers"].array(None, len(box.names)),
        residuals=node["residuals"].array(None),
    )


def _read_search(node: Node, functions: Functions) -> dict[str, Any]:
    """The fields of a solution that has failed."""
    status, history = Status(node["status"].choice(list(Status))), _read_history(node["history"])
    node["history"].require(len(history) or status == Status.FAILED, "is empty")
    seed = node["seed"].optional(Node.count, 0, 2**64 - 1)
    return {
        "status": status,
        "settings": inputs.read_settings(node["settings"], functions),
        **{name: node[name].texts() for name in ("caveats", "warnings", "notes")},
        "parameters": {},
        "history": history,
        "key": None if seed is None else divmod(seed, 2**32),
    }


def _read_verdict(
    node: Node, space: Domain, family: Callable[[Node, Any], Family]
) -> dict[str, Any]:
    """The other fields of any solution."""
    rows = node["families"].rows()
    node["families"].require(0 < len(rows) <= DISTINCT_SOLUTIONS, "has too few or too many")
    families = tuple(family(row, space) for row in rows)
    excluded = [one.excluded_by_prior for one in families]
    node["families"].require(
        not excluded[0] and excluded == sorted(excluded), "must have the allowed ones first"
    )
    noise, ranges = node["noise"].optional(_read_noise), node["ranges"]
    ranges.require((ranges.value is None) == (noise is None), "must go with the noise")
    return {
        **{name: node[name].size() for name in _SIZES},
        "chi2": node["chi2"].optional(Node.number),
        "freedom": node["freedom"].count(-len(space.names) - MAX_FILE_SETS),
        "parameters": read_parameters(node["parameters"], space),
        "ranges": ranges.optional(_read_ranges, space),
        "noise": noise,
        "families": families,
        "posterior": node["posterior"].optional(read_posterior, space.names, len(families)),
    }


def read_result(node: Node, functions: Functions) -> Result:
    search, space = _read_search(node, functions), inputs.read_space(node["space"], functions)
    data = tuple(inputs.read_data(one) for one in node["data"].rows())
    node["data"].require(bool(data), "is empty")
    failure = Result(**search, data=data, space=space, added_error=node["added_error"].number())
    if failure.status == Status.FAILED:
        return failure
    for row, one in zip(node["data"].rows(), data, strict=True):
        with row.blamed():
            one.check()
        inputs.require_in_scale(row["k"], 1 / float(one.k), space)
    findings, alone = _read_findings(node, space, data), node["without_prior"]
    alone.require((alone.value is None) == (findings["prior"] is None), "must go with the prior")
    if alone.value is not None:
        alone["prior"].require(alone["prior"].value is None, "must be null")
        whole = Node(alone.value | {key: node[key].value for key in _SHARED[3:]}, alone.place)
        findings["without_prior"] = found = read_result(whole, functions)
        for noise in (found.noise, findings["noise"]):
            node.require(
                bool(noise and noise.level * noise.allowance), "needs a noise with a prior"
            )
    result = dataclasses.replace(failure, **findings)
    with node["fit"].blamed():
        node["fit"].require(
            np.isfinite(result.chi2_by_set or 0.0), "must go with the data's errors"
        )
    return completed(result)


def _read_findings(node: Node, space: Space, data: tuple[Data, ...]) -> dict[str, Any]:
    """The fields that a failed row lacks."""
    radii = node["radii"].array(None)
    node["radii"].require(len(radii) > 1 and radii[0] >= 0, "must run outward from 0")
    node["radii"].require(np.diff(radii) > 0, "must run outward from 0")
    verdict = _read_verdict(node, space, partial(_read_potential_family, radii=len(radii)))
    for row, family in zip(node["families"].rows(), verdict["families"], strict=True):
        drawn = not isinstance(family.potential, Layers)
        row["curve"].require(drawn == (family.curve is not None), "does not suit the space")
        has_spin_orbit = family.spin_orbit_curve is not None
        row["spin_orbit_curve"].require(
            (drawn and space.has_spin_orbit) == has_spin_orbit, "does not suit the space"
        )
    noise = verdict["noise"]
    node["band"].require((node["band"].value is None) == (noise is None), "must go with the noise")
    node["spin_orbit_band"].require(
        (node["spin_orbit_band"].value is not None) == bool(noise and space.has_spin_orbit),
        "does not suit the space",
    )
    fits = zip(node["fit"].rows(len(data)), data, strict=True)
    return {
        **verdict,
        "error_model": node["error_model"].optional(inputs.read_error_model, data),
        "prior": node["prior"].optional(inputs.read_prior, space),
        "minimizers": _read_minimizers(node["minimizers"], space),
        "potential": read_potential(node["potential"], space),
        "radii": radii,
        **{name: node[name].optional(_read_band, radii) for name in _BANDS},
        "fit": tuple(_read_fit(row, one) for row, one in fits),
        "normalization": tuple(
            row.optional(Node.number) for row in node["normalization"].rows(len(data))
        ),
        "evidence": tuple(_read_evidence(row) for row in node["evidence"].rows()),
    }


def _read_history(node: Node) -> History:
    rows = node.rows()
    sizes = [np.array([row[name].real() for row in rows]) for name in _HISTORY[:2]]
    counts = [np.array([row[name].count() for row in rows], int) for name in _HISTORY[2:]]
    return History(**dict(zip(_HISTORY, sizes + counts, strict=True)))


def _read_noise(node: Node) -> NoiseLevel:
    sizes = [node[name].number() for name in ("level", "cost", "allowance")]
    node.require(min(sizes) >= 0 and sizes[0] < 1e150, "has a size that is out of range")
    return NoiseLevel(node["source"].choice(("errors", "residuals")), *sizes)


def _read_ranges(node: Node, space: Domain) -> dict[str, tuple[float, float]]:
    ranges = {name: one.array(2) for name, one in node.items(space.names).items()}
    ends = np.array(list(ranges.values())).T
    require_inside(node, ends, space)
    node.require(ends[0] <= ends[1], "must give the least value first")
    return {name: (float(low), float(high)) for name, (low, high) in ranges.items()}


def _read_minimizers(node: Node, space: Space) -> Any:
    potentials = [read_potential(row, space) for row in node.rows()]
    node.require(bool(potentials), "is empty")
    with node.blamed():
        return jax.tree.map(lambda *arrays: np.stack(arrays), *potentials)


def _read_band(node: Node, radii: np.ndarray) -> Band:
    node["r"].require(node["r"].array(len(radii)) == radii, "must equal the radii")
    return Band(radii, node["low"].vector(len(radii)), node["high"].vector(len(radii)))


def _read_fit(node: Node, data: Data) -> np.ndarray:
    values = node.vector(len(data.observed))
    same_kind = np.iscomplexobj(values) == np.iscomplexobj(data.observed)
    node.require(same_kind and np.isfinite(values), "must be finite, and real if its data is")
    return values


def _read_evidence(node: Node) -> LayerEvidence | KnotEvidence:
    kind = KnotEvidence if KnotEvidence.counts in node.items() else LayerEvidence
    return kind(
        node[kind.counts].count(),
        node["misfit"].size(),
        node["chi2"].optional(Node.number),
        node["uncertainty"].size(),
        node["verdict"].text(),
        node["sufficient"].flag(),
    )


# Families, with their potentials, errors and derived values, as plain values and back.

_ESTIMATE = ("value", "error", "low", "high")


def write_errors(fit: Any) -> Document:
    """What a result and each of its families say of their errors."""
    return {
        "errors": fit.errors and {name: write_array(x) for name, x in fit.errors.items()},
        "unreliable": fit.unreliable,
        "covariance": write_array(fit.covariance),
        "ranges": fit.ranges,
    } | (
        {"derived": _write_derived(fit.derived) if fit.derived else None}
        if hasattr(fit, "derived")
        else {}
    )


def _write_derived(derived: Derived) -> Document:
    return {
        name: {key: write_array(getattr(one, key)) for key in (*_ESTIMATE, "reliable")}
        for name, one in derived.items()
    }


def write_family(family: Family, space: Any) -> Document:
    document = {
        "parameters": family.parameters,
        "misfit": family.misfit,
        "chi2": family.chi2,
        "at_bound": list(family.at_bound),
        "excluded_by_prior": family.excluded_by_prior,
        **write_errors(family),
        "reach": family.valley and family.valley.reach,
        "points": write_array(family.points),
    }
    if not isinstance(family, PotentialFamily):
        return document
    return document | {
        "potential": space.saved_potential(family.potential),
        "curve": write_array(family.curve),
        "spin_orbit_curve": write_array(family.spin_orbit_curve),
    }


def read_family(node: Node, space: Domain) -> Family:
    return Family(
        parameters=read_parameters(node["parameters"], space),
        misfit=node["misfit"].number(),
        chi2=node["chi2"].optional(Node.number),
        at_bound=tuple(name.choice(space.names) for name in node["at_bound"].rows()),
        valley=None if node["covariance"].value is None else _read_valley(node, space),
        excluded_by_prior=node["excluded_by_prior"].flag(),
    )


def _read_potential_family(node: Node, space: Space, radii: int) -> PotentialFamily:
    """`radii` is the length of its curves."""
    return PotentialFamily(
        **vars(read_family(node, space)),
        potential=read_potential(node["potential"], space),
        curve=node["curve"].optional(Node.vector, radii),
        spin_orbit_curve=node["spin_orbit_curve"].optional(Node.vector, radii),
        derived=node["derived"].optional(_read_derived),
    )


def read_parameters(node: Node, space: Domain) -> dict[str, float]:
    point = np.array([one.number() for one in node.items(space.names).values()])
    require_inside(node, point, space)
    return space.named(point)


def require_inside(node: Node, points: np.ndarray, space: Domain) -> None:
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


def _read_valley(node: Node, space: Domain) -> Valley:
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
        name: DerivedValue(*(one[key].real() for key in _ESTIMATE), one["reliable"].flag())  # type: ignore[call-arg, arg-type]
        for name, one in node.items(DERIVED).items()
    }


# A `Posterior` as plain lists and dictionaries, and back.

_NUMBERS = ("log_evidence", "log_evidence_error", "ess")
_LARGEST_DRAW = 1e150  # whose square is still finite


def write_posterior(posterior: Posterior) -> Document:
    return {
        "family_weights": write_array(posterior.family_weights),
        **{name: write_array(getattr(posterior, name)) for name in (*_NUMBERS, "pareto_k")},
        "evaluations": int(posterior.evaluations),
        "method": posterior.method,
        "prior": posterior.prior,
        "doubts": list(posterior.doubts),
        "notes": list(posterior.notes),
        "samples": {name: write_array(draws) for name, draws in posterior.samples.items()},
        "derived": {name: write_array(draws) for name, draws in posterior.derived.items()},
        "family": write_array(posterior.family),
        "chi2": write_array(posterior.chi2),
    }


def read_posterior(
    node: Node, names: Sequence[str] | None = None, families: int | None = None
) -> Posterior:
    """`names` and `families` are those of the result that it belongs to, if any."""
    weights, family = node["family_weights"].array(families), node["family"].array(None)
    node["family_weights"].require((weights >= 0) & (weights <= 1 + 1e-9), "must be from 0 to 1")
    node["family"].require(len(family), "is empty")
    node["family"].require(np.isin(family, np.arange(len(weights))), "must count the families")
    samples = {name: one.array(len(family)) for name, one in node["samples"].items(names).items()}
    node["samples"].require(bool(samples), "is empty")
    derived = {name: one.array(len(family)) for name, one in node["derived"].items().items()}
    for key, table in (("samples", samples), ("derived", derived)):
        for name, draws in table.items():
            node[key][name].require(np.abs(draws) < _LARGEST_DRAW, "is out of range")
    return Posterior(
        samples=samples,
        derived=derived,
        family=family.astype(int),
        chi2=node["chi2"].array(len(family), finite=False),
        family_weights=weights,
        **{name: node[name].real() for name in _NUMBERS},
        pareto_k=node["pareto_k"].optional(Node.real),
        evaluations=node["evaluations"].count(),
        method=node["method"].text(),
        prior=node["prior"].text(),
        doubts=node["doubts"].texts(),
        notes=node["notes"].texts(),
    )


# The earlier formats, which every release must still open.

# Format 1 knew neither relativity nor exchange. It always holds its Coulomb radius and its grid.
_COLLISION = {"relativistic": False, "identical": False, "spin": None}
_NEW_IN_2 = {"notes": [], "added_error": 0.0, "posterior": None, "spin_orbit_band": None}
# A family without errors or derived values computes them when they are first read.
_FAMILY = {"covariance": None, "derived": None, "spin_orbit_curve": None}
_NEW_IN_3 = {"error_model": None, "prior": None, "without_prior": None}


def migrated(document: Document) -> Document:
    """The same result, or posterior, in the present format."""
    if document["format_version"] == 1 and not is_posterior(document):
        document = _from_format_1(document)
    # Format 4 only added members that may be absent, such as an error model's redundancy.
    return document if document["format_version"] >= 3 else _from_format_2(document)


def is_posterior(document: Document) -> bool:
    return document.keys() == {"format_version", "posterior"}


def _from_format_1(document: Document) -> Document:
    """The same result in format 2."""
    node = Node(copy.deepcopy(_NEW_IN_2 | document | {"format_version": 2}))
    for family in node["families"].rows():
        family.fill(_FAMILY)
    for data in node["data"].rows():
        data["collision"].optional(Node.fill, _COLLISION)
    return node.value


def _from_format_2(document: Document) -> Document:
    """The same in format 3, which added the error model and the prior."""
    node = Node(copy.deepcopy(document | {"format_version": 3}))
    node["posterior"].optional(Node.fill, {"derived": {}})
    if "families" in document:
        node.fill(_NEW_IN_3)
        for family in node["families"].rows():
            family.fill({"excluded_by_prior": False})
    return node.value
