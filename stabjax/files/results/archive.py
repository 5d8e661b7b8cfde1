"""A zip of NumPy arrays, with one JSON document that says what they are."""

import json
import zipfile
from typing import IO

import numpy as np

from stabjax.analysis.bench.study import Run, Study
from stabjax.files.results.document import FORMAT_VERSION
from stabjax.files.results.node import Node

DOCUMENT = "batch.json"


def write_member(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


# A comparison of methods as such an archive.

_KINDS = Run(*"fiifUffbb")  # type: ignore[arg-type]


def write_study(study: Study, file: IO[bytes]) -> None:
    names = ("problems", "methods", "budget", "whole_searches")
    document = {"format_version": FORMAT_VERSION, "study": {n: getattr(study, n) for n in names}}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        write_member(archive, "parameters", study.parameters)
        write_member(archive, "starts", study.starts)
        for number, runs in enumerate(study._runs.values()):
            for name, array in runs._asdict().items():
                write_member(archive, f"{number}/{name}", array)
        archive.writestr(DOCUMENT, json.dumps(document))


def read_study(archive: zipfile.ZipFile, node: Node) -> Study:
    problems, methods = node["problems"].texts(), node["methods"].texts()
    parameters, starts = (read_member(archive, name) for name in ("parameters", "starts"))
    node.require(
        bool(methods)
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
    return Study(problems, parameters, starts, budget, node["whole_searches"].flag(), runs)
