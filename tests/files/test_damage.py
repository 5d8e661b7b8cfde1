"""A damaged file is read, or refused in one line that names it. Nothing else may happen."""

import json
import os
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from stabjax.base.checks import InputError
from stabjax.files.reader import contents, read

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "expected.json").read_text())
TRIALS = int(os.getenv("STABJAX_FUZZ_TRIALS", "15"))  # for each file

WORDS = [
    *(b"", b"0", b"0.", b"-1.", b"1e99", b"1e-99", b"9" * 30, b"180.", b"nan", b"1.5", b"-"),
    *(
        b"EN",
        b"EN-CM",
        b"MOM",
        b"ANG",
        b"COS",
        b"ANG-MIN",
        b"E-EXC-CMP",
        b"DATA",
        b"ERR-T",
        b"FLAG",
    ),
    *(b"AMIN", b"PER-CENT", b"NO-DIM", b"MEV/A", b"ARB-UNITS", b"RTH", b"RSD", b"VAP", b"TOT"),
    *(b"Ay", b"error", b"energy", b"total", b"j", b"l", b"delta", b"k", b"cos", b"ratio", b"T"),
    *(bytes([mark]) for mark in b'()[]{}"&%\\/=,;\t\n#'),
    *("±".encode(), "²".encode(), "٣".encode()),
]
OPTIONS = [
    *[{}] * 6,
    {"energy": 14},
    {"frame": "lab"},
    {"add_error": "5%"},
    {"max_angle": 40},
    {"subentry": "all", "companions": True},
    {"relativistic": "auto"},
    {"unit": "ratio"},
]


def damaged(content, rng):
    lines = content.split(b"\n")
    row = rng.randrange(len(lines))
    match rng.randrange(8):
        case 0:
            return content[: rng.randrange(len(content) + 1)]
        case 1:
            del lines[row]
        case 2:
            lines.insert(row, rng.choice(lines))
        case 3:
            place = rng.randrange(len(content) + 1)
            return content[:place] + rng.randbytes(1) + content[place + 1 :]
        case _:  # another word, in the same columns where it fits
            words = list(re.finditer(rb"[\w.+/-]+", content))
            if words:
                old = rng.choice(words)
                new = rng.choice(WORDS).ljust(len(old[0]) * rng.randrange(2))
                end = old.end() + len(content[old.end() : old.start() + len(new)].strip(b"\n"))
                end = end if not content[old.end() : end].strip() else old.end()
                return content[: old.start()] + new + content[end:]
    return b"\n".join(lines)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_damage_never_crashes_a_reader(case, tmp_path):
    rng, path = random.Random(case["file"]), tmp_path / case["file"]
    for trial in range(TRIALS):
        content = (FOLDER / case["file"]).read_bytes()
        for _ in range(rng.randint(1, 3)):
            content = damaged(content, rng)
        path.write_bytes(content)
        options = case["options"] | rng.choice(OPTIONS) | {"observables": "all"}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", f"{path}.*--unit")
                if trial % 4:
                    sets = read(path, **options)
                else:
                    sets = [data for item in contents(path, **options) for data in item.data]
        except InputError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            continue
        for data in sets:
            assert np.isfinite(data.observed).all()
            assert data.error is None or (np.isfinite(data.error) & (data.error > 0)).all()
