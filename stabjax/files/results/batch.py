"""A batch as a zip of NumPy arrays, with a JSON document that says what they are."""

import dataclasses
import json
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import jax
import numpy as np

from stabjax.analysis.bench.study import Run, Study
from stabjax.base.pytree import replace, take
from stabjax.files.results import inputs
from stabjax.files.results.document import FORMAT_VERSION, read_solution, write_solution
from stabjax.files.results.node import Document, Functions, Node
from stabjax.inversion.batch import BoxStack, Part, Results, Single, Stack
from stabjax.inversion.data.base import BY_ROW
from stabjax.inversion.errors.model import Errors
from stabjax.inversion.findings import Findings, Packed, Summary
from stabjax.inversion.spaces.base import BandArrays
from stabjax.search.memory import History, Minimizers
from stabjax.search.objective import Noise
from stabjax.uncertainty.verdict import Verdict

DOCUMENT = "batch.json"

# The records within a row's findings, by the names of their fields.
_RECORDS: dict[str, Callable[..., Any]] = {
    "findings": Findings,
    "alone": Findings,
    "verdict": Verdict,
    "noise": Noise,
    "solutions": Minimizers,
    "band": BandArrays,
    "spin_orbit": BandArrays,
    "history": History,
    "errors": Errors,
}
_NEW_IN_4 = ("redundancy", "weight")  # which are left out where they are None
_ARRAY = re.compile(r"(bool|int32|int64|float64|complex128)\[([\d,]*)\]")


def write_member(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


# A comparison of methods as such an archive.

_KINDS = Run(*"fiifUffbb")  # type: ignore[arg-type]
_BY_PROBLEM = ("truth_costs", "poor_costs")  # which format 3 lacks


def write_study(study: Study, file: IO[bytes]) -> None:
    names = ("problems", "methods", "budget", "whole_searches")
    document = {"format_version": FORMAT_VERSION, "study": {n: getattr(study, n) for n in names}}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("parameters", "starts", *_BY_PROBLEM):
            write_member(archive, name, getattr(study, name))
        for number, runs in enumerate(study._runs.values()):
            for name, array in runs._asdict().items():
                write_member(archive, f"{number}/{name}", array)
        archive.writestr(DOCUMENT, json.dumps(document))


def read_study(archive: zipfile.ZipFile, node: Node) -> Study:
    problems, methods = node["problems"].texts(), node["methods"].texts()
    parameters, starts = (read_member(archive, name) for name in ("parameters", "starts"))
    costs = {n: read_member(archive, n) for n in _BY_PROBLEM if f"{n}.npy" in archive.namelist()}
    node.require(
        bool(methods)
        and all(a.dtype == float and a.shape in ((), parameters.shape) for a in costs.values())
        and starts.ndim == 3
        and parameters.shape == starts.shape[:1] == (len(problems),),
        "does not suit its arrays",
    )
    runs = {}
    for number, method in enumerate(methods):
        runs[method] = own = Run(*(read_member(archive, f"{number}/{n}") for n in Run._fields))
        gains, unknowns = own.costs.shape[-1], starts.shape[-1]
        inner = [(gains,), (gains, 4), (4,), (unknowns,), *[()] * 5]
        for array, kind, shape in zip(own, _KINDS, inner, strict=True):
            suits = array.dtype.kind == kind and array.shape == starts.shape[:2] + shape
            node.require(suits and np.size(array) > 0, f"has damaged arrays for {method!r:.40}")
    budget = node["budget"].optional(Node.count)
    return Study(problems, parameters, starts, budget, node["whole_searches"].flag(), runs, **costs)


def write_batch(results: Results, file: IO[bytes]) -> None:
    results = results._trimmed()
    with zipfile.ZipFile(file, "w") as archive:
        keep = partial(write_member, archive)
        keep("places", results._places)
        parts = []
        for number, part in enumerate(results._parts):
            parts.append(
                write_solution(part.own) if isinstance(part, Single) else _write_stack(part)
            )
            for name, array in () if isinstance(part, Single) else _arrays(part).items():
                keep(f"{number}/{name}", array)
        archive.writestr(DOCUMENT, json.dumps({"format_version": FORMAT_VERSION, "parts": parts}))


def _write_stack(stack: Stack | BoxStack) -> Document:
    search = {
        "settings": inputs.write_settings(stack.settings),
        "findings": _described(stack.findings.shapes),
    }
    if isinstance(stack, BoxStack):
        return search | {"box": inputs.write_box(take(stack.space, 0))}
    return search | {
        "data": [inputs.write_data(one.row(0)) for one in stack.data],
        "space": inputs.write_space(stack.space),
        "prior": stack.prior and inputs.write_prior(stack.prior),
    }


def _arrays(stack: Stack | BoxStack) -> dict[str, np.ndarray]:
    arrays = {
        "keys": stack.keys,
        "changes": stack.findings.changes,
        "values": stack.findings.values,
    }
    if isinstance(stack, BoxStack):
        bounds = {"lower": np.asarray(stack.space.lower), "upper": np.asarray(stack.space.upper)}
        return arrays | bounds | stack.summary._asdict()
    for number, one in enumerate(stack.data):
        for name in (name for name in BY_ROW if getattr(one, name) is not None):
            array = getattr(one, name)
            arrays[f"data{number}.{name}"] = array[:1] if array.strides[0] == 0 else array
    return arrays | stack.summary._asdict()


def _described(value: Any) -> Any:
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]
        names = [n for n in names if n not in _NEW_IN_4 or getattr(value, n) is not None]
        return {name: _described(getattr(value, name)) for name in names}
    return [*map(_described, value)] if isinstance(value, tuple) else value


def read_batch(archive: zipfile.ZipFile, node: Node, functions: Functions) -> Results:
    array = partial(read_member, archive)
    parts: list[Part] = [
        _read_stack(one, lambda name, n=number: array(f"{n}/{name}"), functions)  # type: ignore[misc]
        if "findings" in one.items()
        else Single(read_solution(one, functions))
        for number, one in enumerate(node["parts"].rows())
    ]
    places, sizes = array("places"), np.array([len(part.summary.point) for part in parts], int)
    node.require(
        places.dtype.kind == "i" and places.ndim > 1 and places.shape[-1] == 2,
        "must place its rows",
    )
    node.require(
        (places >= 0).all() and (places[..., 1] < sizes[places[..., 0]]).all(), "lacks rows"
    )
    return Results._of(parts, places)


def _read_stack(node: Node, array: Callable[[str], np.ndarray], functions: Functions) -> Part:
    keys, settings = array("keys"), inputs.read_settings(node["settings"], functions)
    if "box" in node.items():
        box = replace(inputs.read_box(node["box"]), lower=array("lower"), upper=array("upper"))
        shape = len(keys), len(box.names)
        node.require(box.lower.shape == box.upper.shape == shape, "does not suit its arrays")
        return BoxStack(keys, box, settings, *_read_findings(node, array, *shape))
    space, data = inputs.read_space(node["space"], functions), []
    for number, first in enumerate(map(inputs.read_data, node["data"].rows())):
        shapes = {n: np.shape(getattr(first, n)) for n in BY_ROW if getattr(first, n) is not None}
        rows = {
            n: np.broadcast_to(array(f"data{number}.{n}"), (len(keys), *shapes[n])) for n in shapes
        }
        data.append(replace(first, **rows))
    prior, found = (
        node["prior"].optional(inputs.read_prior, space),
        _read_findings(node, array, len(keys), len(space.names)),
    )
    return Stack(keys, tuple(data), space, settings, prior, *found)


def _read_findings(
    node: Node, array: Callable[[str], np.ndarray], rows: int, unknowns: int
) -> tuple[Summary, Packed]:
    findings = _rebuilt("findings", node["findings"])
    is_in_order = json.dumps(_described(findings)) == json.dumps(node["findings"].value)
    node["findings"].require(is_in_order, "must have its arrays in their order")
    packed = Packed.from_changes(findings, array("changes"), array("values"))
    is_whole = packed.changes.shape == (rows, -(-sum(packed.widths) // 8))
    is_whole &= packed.starts[-1] == len(packed.values)
    summary = Summary(*map(array, Summary._fields))
    blank = Summary.of_a_failure(unknowns)
    is_whole &= all(a.shape == (rows, *np.shape(b)) for a, b in zip(summary, blank, strict=True))
    node.require(is_whole, "does not suit its arrays")
    return summary, packed


def _rebuilt(name: str, node: Node) -> Any:
    if name in ("warnings", "is_free"):
        return node.texts() if name == "warnings" else node.flag()
    if isinstance(node.value, list):
        return tuple(_rebuilt(name, one) for one in node.rows())
    if isinstance(node.value, dict):
        return _RECORDS[name](
            **{field: _rebuilt(field, one) for field, one in node.items().items()}
        )
    if node.value is None:
        return None
    match = _ARRAY.fullmatch(node.text())
    node.require(bool(match), "must be the type and the shape of an array")
    return jax.ShapeDtypeStruct(tuple(map(int, filter(None, match[2].split(",")))), match[1])  # type: ignore[index]
