"""A result edited by hand either opens and works, or is refused with the place of the edit."""

import copy
import io
import json
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stabjax as sj
from stabjax.files.results.document import write_solution
from stabjax.files.results.storage import from_document, to_json

REMOVED = object()
EDITS = [REMOVED, None, True, -1, 0, 0.5, 1e308, -1e308, 5e-324, 10**400, float("nan")]
EDITS += ["", "text", "inf", [], [1.0], [[1.0, 2.0]], [None], {}, {"a": 1}]


def places(value, path=()):
    """Every key, and the first entry of every list."""
    steps = list(value) if isinstance(value, dict) else [0] * (type(value) is list and value != [])
    for step in steps:
        yield (*path, step)
        yield from places(value[step], (*path, step))


def edited(document, path, edit):
    if not path:
        return edit
    document = copy.copy(document)
    if len(path) == 1 and edit is REMOVED:
        del document[path[0]]
    else:
        document[path[0]] = edited(document[path[0]], path[1:], edit)
    return document


def open_and_use(document):
    """The refusal, or else None once the result has been printed and saved."""
    try:
        result = from_document("edited.json", document)
    except sj.InputError as error:
        return str(error)
    assert str(result) and result._repr_html_() and to_json(write_solution(result))
    assert sj.Results((result,)).columns()
    return None


@settings(max_examples=300)
@given(st.data())
def test_no_edit_gives_a_traceback(documents, data):
    document = documents[data.draw(st.integers(0, len(documents) - 1))]
    # Without these the result is whole, and spends its time computing them.
    paths = [
        p for p in places(document) if p[-1] not in ("format_version", "derived", "covariance")
    ]
    path, edit = data.draw(st.sampled_from(paths)), data.draw(st.sampled_from(EDITS))
    if refusal := open_and_use(edited(document, path, edit)):
        assert refusal.startswith("edited.json: ") and "\n" not in refusal


@pytest.mark.parametrize(
    ("path", "edit", "words"),
    [
        (("families",), REMOVED, "it lacks 'families'"),
        (("families", 0, "parameters", "V"), "48", "families[0].parameters.V must be a number"),
        (("parameters", "V"), 1e4, "parameters must lie within the bounds"),
        (("families", 0, "covariance", 0, 0), -1.0, "families[0].covariance must be a covariance"),
        (("band", "low", 0), REMOVED, "band.low must hold"),
        (("fit", 0, 0), REMOVED, "fit[0] must hold"),
        (("data", 0, "collision", "target"), "Xx", "data[0].collision cannot be used"),
        (("data", 0, "collision", "energy"), 40, "data[0].collision.k does not follow"),
        (("space", "grid", "step"), 1e-300, "space.grid.step is out of all proportion"),
        (("space", "kind"), "spiral", "space.kind must be one of layers"),
        (("status",), "fine", "status must be one of stable"),
    ],
)
def test_a_refusal_names_the_place(documents, path, edit, words):
    assert words in open_and_use(edited(documents[0], path, edit))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:500], "not a whole"),
        (lambda text: text.replace('"status":', '"status"'), "line 6, column 11"),
        (lambda text: "[]", "not a whole"),
        (lambda text: "[" * 100_000, "not a whole"),
        (lambda text: text.replace('"format_version": 1', '"format_version": true'), "not a whole"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace('"families"', '"other"'), "lacks 'families'"),
        (lambda text: text.replace('"caveats": []', r'"caveats": ["\ud800"]'), "caveats"),
        (lambda text: text.replace('"caveats": []', f'"caveats": {"[" * 99}{"]" * 99}'), "caveats"),
    ],
)
def test_a_damaged_file_is_refused(reference, tmp_path, change, words):
    text = (reference / "result-format-1.json").read_text()
    (tmp_path / "result.json").write_text(change(text))
    with pytest.raises(sj.InputError, match=re.escape(words)):
        sj.load(tmp_path / "result.json")


def header_of(shape):
    header, about = io.BytesIO(), {"descr": "<i8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, about)
    return header.getvalue()


@pytest.mark.parametrize(
    ("name", "piece", "count", "words"),
    [
        ("places.npy", header_of((10**13, 2)), 1, "not a whole"),
        ("places.npy", header_of((10**30, 2)), 1, "not a whole"),
        ("places.npy", bytes(10**6), 520, "500 MB"),
        ("batch.json", b" " * 10**6, 60, "50 MB"),
    ],
    ids=range(4),
)
def test_a_batch_that_claims_too_much_is_refused(reference, tmp_path, name, piece, count, words):
    with (
        zipfile.ZipFile(reference / "batch-format-3.npz") as old,
        zipfile.ZipFile(tmp_path / "new.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for member in old.namelist():
            with new.open(member, "w") as file:
                file.writelines([piece] * count if member == name else [old.read(member)])
    with pytest.raises(sj.InputError, match=words):
        sj.load(tmp_path / "new.npz")


@pytest.fixture(scope="module")
def documents(reference):
    return [
        json.loads(path.read_text())
        for version in "23"
        for path in sorted(reference.glob(f"result-format-{version}*"), reverse=True)
    ]
