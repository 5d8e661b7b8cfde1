"""A `Result` as plain lists and dictionaries, and back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from stabjax.files.results import inputs
from stabjax.files.results.families import (
    read_family,
    read_parameters,
    read_potential,
    require_inside,
    write_errors,
    write_family,
)
from stabjax.files.results.node import Node
from stabjax.files.results.posterior import read_posterior, write_posterior
from stabjax.files.results.values import Document, Functions, write_array, write_size
from stabjax.inversion.completion import completed
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Band, KnotEvidence, LayerEvidence, Result
from stabjax.inversion.solution import NoiseLevel
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import REDUCED
from stabjax.scattering.potentials.layers import Layers
from stabjax.search.memory import DISTINCT_SOLUTIONS, History
from stabjax.uncertainty.verdict import Status

FORMAT_VERSION = 2

_SIZES = ("index", "uncertainty", "misfit")
_HISTORY = ("index", "misfit", "evaluations", "derivative_evaluations")
_BANDS = ("band", "spin_orbit_band")


def write_result(result: Result) -> Document:
    space, key = result.space, result.key
    minimizers = () if result.minimizers is None else result.minimizers
    return {
        "format_version": FORMAT_VERSION,
        "potential_kind": space.kind,
        "units": dataclasses.asdict(result.units or REDUCED),
        "potential": result.potential and space.saved_potential(result.potential),
        "status": str(result.status),
        "caveats": list(result.caveats),
        "warnings": list(result.warnings),
        "meaning": result.meaning,
        "notes": list(result.notes),
        **{name: write_size(getattr(result, name)) for name in _SIZES},
        "chi2": result.chi2,
        "freedom": result.freedom,
        "normalization": list(result.normalization),
        "added_error": float(result.added_error),
        "noise": result.noise and dataclasses.asdict(result.noise),
        "parameters": result.parameters,
        **write_errors(result),
        "rounds": result.rounds,
        "history": [
            {name: write_array(getattr(result.history, name)[n]) for name in _HISTORY}
            for n in range(result.rounds)
        ],
        "families": [write_family(family, space) for family in result.families],
        "minimizers": [space.saved_potential(minimizers[n]) for n in range(len(minimizers))],
        "evidence": [
            vars(row) | {name: write_size(getattr(row, name)) for name in ("misfit", "uncertainty")}
            for row in result.evidence
        ],
        "posterior": result.posterior and write_posterior(result.posterior),
        "radii": write_array(result.radii),
        **{name: _write_band(getattr(result, name)) for name in _BANDS},
        "fit": [write_array(values) for values in result.fit],
        "data": [inputs.write_data(one) for one in result.data],
        "space": inputs.write_space(space),
        "settings": inputs.write_settings(result.settings),
        "seed": key and (key[0] << 32) + key[1],
    }


def _write_band(band: Band | None) -> Document | None:
    return band and {name: write_array(array) for name, array in vars(band).items()}  # type: ignore[return-value]


def read_result(node: Node, functions: Functions) -> Result:
    """What only repeats other keys, such as `meaning` and `errors`, is not read."""
    status = Status(node["status"].choice(list(Status)))
    space = inputs.read_space(node["space"], functions)
    data = tuple(inputs.read_data(one) for one in node["data"].rows())
    node["data"].require(bool(data), "is empty")
    seed = node["seed"].optional(Node.count, 0, 2**64 - 1)
    failure = Result(
        status=status,
        settings=inputs.read_settings(node["settings"], functions),
        caveats=node["caveats"].texts(),
        warnings=node["warnings"].texts(),
        notes=node["notes"].texts(),
        parameters={},
        history=_read_history(node["history"]),
        key=None if seed is None else divmod(seed, 2**32),
        data=data,
        space=space,
        added_error=node["added_error"].number(),
    )
    if status == Status.FAILED:
        return failure
    node["history"].require(failure.rounds, "is empty")
    for row, one in zip(node["data"].rows(), data, strict=True):
        with row.blamed():
            one.check()
        inputs.require_in_scale(row["k"], 1 / float(one.k), space)
    return completed(dataclasses.replace(failure, **_read_findings(node, space, data)))


def _read_findings(node: Node, space: Space, data: tuple[Data, ...]) -> dict[str, Any]:
    """The fields that a failed row lacks."""
    radii = node["radii"].array(None)
    node["radii"].require(len(radii) > 1 and radii[0] >= 0, "must run outward from 0")
    node["radii"].require(np.diff(radii) > 0, "must run outward from 0")
    rows = node["families"].rows()
    node["families"].require(0 < len(rows) <= DISTINCT_SOLUTIONS, "has too few or too many")
    families = tuple(read_family(row, space, len(radii)) for row in rows)
    for row, family in zip(rows, families, strict=True):
        drawn = not isinstance(family.potential, Layers)
        row["curve"].require(drawn == (family.curve is not None), "does not suit the space")
        has_spin_orbit = family.spin_orbit_curve is not None
        row["spin_orbit_curve"].require(
            (drawn and space.has_spin_orbit) == has_spin_orbit, "does not suit the space"
        )
    noise = node["noise"].optional(_read_noise)
    for name in ("ranges", "band"):
        node[name].require((node[name].value is None) == (noise is None), "must go with the noise")
    node["spin_orbit_band"].require(
        (node["spin_orbit_band"].value is not None) == bool(noise and space.has_spin_orbit),
        "does not suit the space",
    )
    fits = zip(node["fit"].rows(len(data)), data, strict=True)
    return {
        **{name: node[name].size() for name in _SIZES},
        "chi2": node["chi2"].optional(Node.number),
        "freedom": node["freedom"].count(-len(space.names) - len(data)),
        "parameters": read_parameters(node["parameters"], space),
        "ranges": node["ranges"].optional(_read_ranges, space),
        "noise": noise,
        "minimizers": _read_minimizers(node["minimizers"], space),
        "families": families,
        "posterior": node["posterior"].optional(read_posterior, space.names, len(families)),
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


def _read_ranges(node: Node, space: Space) -> dict[str, tuple[float, float]]:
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
