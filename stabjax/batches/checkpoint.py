"""A folder that keeps the finished chunks of one call."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.base.functions import TracedFunction, contents_of, is_fixed
from stabjax.base.pytree import replace
from stabjax.batches.problems import Problems
from stabjax.batches.rows import Rows
from stabjax.files.atomic import write_atomically
from stabjax.files.results import inputs
from stabjax.files.results.storage import load, save
from stabjax.inversion.batch import BoxStack, Part, Results, Single
from stabjax.inversion.data.base import BY_ROW, Row
from stabjax.inversion.problem import Problem
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.scattering.potentials.norms import ALL_LENGTHS
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.descent import is_ours, with_traced_methods
from stabjax.search.local.on_host import HostMethod
from stabjax.search.settings import IRRS

_MANIFEST, _CHUNK = "checkpoint.json", re.compile(r"rows-(\d+)-(\d+)\.npz")


class Checkpoint:
    """Under `jax.distributed` every process must see the folder, and the first writes to it."""

    def __init__(self, folder: str | os.PathLike[str], rows: Rows | Problems) -> None:
        require(isinstance(folder, str | os.PathLike), "checkpoint is the path of a folder.")
        self._folder, self._rows = Path(folder), rows
        require(not self._folder.is_file(), f"{folder} is a file; give checkpoint a folder.")
        manifest, own = self._folder / _MANIFEST, json.dumps({"fingerprint": _fingerprint(rows)})
        if manifest.exists() or self._ranges():
            require(
                manifest.is_file() and manifest.read_bytes().strip() == own.encode(),
                f"{folder} holds a batch of other data, keys or settings; choose another "
                "checkpoint, or delete that one.",
            )
        elif jax.process_index() == 0:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_atomically(manifest, own.encode() + b"\n")

    def _ranges(self) -> dict[range, Path]:
        matches = ((_CHUNK.fullmatch(path.name), path) for path in self._folder.glob("rows-*"))
        return {range(int(m[1]), int(m[2]) + 1): path for m, path in matches if m}

    def finished(self) -> Iterator[tuple[range, Results]]:
        """Chunks that do not overlap. One that is damaged is done again."""
        end = 0
        spaces: dict[object, Space] = {}
        for numbers, path in sorted(
            self._ranges().items(), key=lambda one: (one[0].start, -len(one[0]))
        ):
            try:
                chunk = (
                    load(path) if end <= numbers.start < numbers.stop <= len(self._rows) else None
                )
            except InputError:
                continue
            if isinstance(chunk, Results) and len(chunk) == len(numbers):
                first = np.unique(chunk._places[:, 0], return_index=True)[1]
                parts = [
                    self._live(part, numbers[n], spaces)
                    for part, n in zip(chunk._parts, first, strict=True)
                ]
                end = numbers.stop
                yield numbers, Results._of(parts, chunk._places)

    def _live(self, part: Part, row: int, spaces: dict[object, Space]) -> Part:
        """With the caller's own functions, of which a file holds only the names."""
        if isinstance(self._rows, Problems) or isinstance(part, BoxStack):
            own = {"settings": self._rows.settings}
            return (
                Single(replace(part.own, **own))
                if isinstance(part, Single)
                else replace(part, **own)
            )
        space, data, settings = self._rows.space(row), self._rows.data(row), self._rows.settings
        if is_fixed(jax.tree.structure(settings)):  # the saved ones say what a name meant then
            settings = part.own.settings if isinstance(part, Single) else part.settings
        if isinstance(part, Single):
            return Single(replace(part.own, space=space, settings=settings))
        if is_fixed(jax.tree.structure(space)):
            return dataclasses.replace(part, settings=settings)
        conditions = id(space), *((one.collision, float(one.k)) for one in data)
        if conditions not in spaces:
            spaces[conditions] = space.adapted(data)
        return dataclasses.replace(part, space=spaces[conditions], settings=settings)

    def keep(self, numbers: range, results: Results) -> None:
        if jax.process_index() == 0:
            save(results, self._folder / f"rows-{numbers[0]}-{numbers[-1]}.npz")


def _fingerprint(rows: Rows | Problems) -> str:
    """All that decides a result, and so not the size of a chunk or the source of the data."""
    digest = hashlib.sha256(rows.keys.tobytes())
    methods = rows.settings.local, rows.settings.refine

    def add(document: object) -> None:
        digest.update(json.dumps(document, sort_keys=True).encode())

    if isinstance(rows, Problems):
        add([inputs.write_settings(rows.settings), *map(_what_it_does, methods)])
        for problem in rows.frozen:
            add([problem.box.names, [one and one.lasting_digest for one in problem.functions]])
            digest.update(b"".join(np.asarray(a).tobytes() for a in jax.tree.leaves(problem)))
        return digest.hexdigest()
    for one in rows.stacked:
        for array in (getattr(one, name) for name in BY_ROW if getattr(one, name) is not None):
            for part in np.array_split(array, len(array) // 1024 + 1):  # it may be a broadcast
                digest.update(part.tobytes())
    for data in rows.listed or [rows.data(0)] * bool(len(rows)):
        add([inputs.write_data(one) | {"source": ""} for one in data])
    for row, space in enumerate(rows.spaces[: len(rows)]):
        add(inputs.write_space(space))
        digest.update(_values_of_functions(space, rows.data(row)))
    adds_error, model, _ = rows.options
    errors = inputs.write_error_model(model) if isinstance(model, tuple) else model
    add([inputs.settings_for_a_fingerprint(rows.settings), adds_error, errors, _prior(rows)])
    for method in methods:
        digest.update(_what_it_does(method).encode())
    return digest.hexdigest()


def _what_it_does(method: Any) -> str:
    """A user's local method, whose name does not show its settings. Ours are described already."""
    if method is None or is_ours(method):
        return ""
    if isinstance(method, HostMethod):
        return repr(contents_of(method))
    objective = Problem(lambda x: x, [0, 0], [1, 1]).objective(IRRS())
    traced: Any = with_traced_methods(IRRS(local=method), objective).local
    return traced.lasting_digest if isinstance(traced, TracedFunction) else ""


def _values_of_functions(space: Space, data: Row) -> bytes:
    """A user's function is known by its values, in single precision so that any machine agrees."""
    curves = [
        tail.values(tail.start + ALL_LENGTHS) for tail in space.tail if isinstance(tail, Tail)
    ]
    if space.is_smooth and not is_fixed(jax.tree.structure(replace(space, tail=()))):
        points = space.lower + space.width * np.random.default_rng(0).uniform(
            size=(2, len(space.names))
        )
        curves += sampled(space.potential_for(points, data[0].collision), ALL_LENGTHS)
    with np.errstate(over="ignore"):
        return b"".join(np.nan_to_num(np.asarray(one, np.complex64)).tobytes() for one in curves)


def _prior(rows: Rows) -> object:
    """A distribution is known by its table, which is that of the first row that can be inverted."""
    if rows.options.prior is None or isinstance(rows.options.prior, str):
        return rows.options.prior
    for row in range(len(rows)):
        try:
            prior, _ = rows.options.resolved(rows.data(row), rows.space(row), rows.settings)
        except InputError:
            continue
        return prior and inputs.write_prior(prior)
    return "refused"
