"""How much of the elastic data in a folder of EXFOR entries is read, and whether it is read right.

    python experiments/census.py FOLDER [--entries N] [--verbose]

Every data set that a REACTION code marks as an elastic cross section or analysing power of two
nuclei is counted. Those that are read are compared with a second, plain reading of the file's
columns, which shares no code with the package and transforms frames by adding velocities.
"""

import argparse
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stabjax as sj

NUCLEUS = r"(?:N|P|D|T|HE3|A|\d+-[A-Z]+-\d+)"
ELASTIC = re.compile(
    rf"\(\d+-[A-Z]+-\d+[^(]*\({NUCLEUS},EL\)[^,]*,(?:EXL)?,(DA|POL/DA)(?:,(\w*)(?:,([\w/]*))?)?[,)]"
)
NOT_BY_ANGLE = re.compile(r"LEG|COS|TAP|^[CDK]$")
SIZES = {"EV": 1e-6, "KEV": 1e-3, "GEV": 1e3, "B/SR": 1e3, "MU-B/SR": 1e-3, "NB/SR": 1e-6}
SIZES |= {"AMIN": 1 / 60, "ASEC": 1 / 3600, "GEV/C": 1e3, "KEV/A": 1e-3, "GEV/A": 1e3}
MEV_PER_U = 931.494


class DataSet(NamedTuple):
    label: str
    observable: str
    modifiers: str
    columns: list[tuple[str, str, np.ndarray]]  # heading, unit, and a value for each row

    def column(self, heading: str) -> np.ndarray | None:
        """Columns under one heading are alternatives, or degrees and minutes."""
        found = [(u, x * SIZES.get(u, 1.0)) for name, u, x in self.columns if name == heading]
        if not found:
            ends = [
                self.column(f"{heading}-{end}") for end in ("MIN", "MAX") if "-M" not in heading
            ]
            return sum(ends) / 2 if ends and all(end is not None for end in ends) else None
        if any(unit == "AMIN" for unit, _ in found):
            return np.nansum([values for _, values in found], axis=0)
        return np.fmax.reduce([values for _, values in found])

    def unit(self, heading: str) -> str:
        return next(unit for name, unit, _ in self.columns if name.startswith(heading))


def number(cell: str) -> float:
    text = re.sub(r"(?<=[\d.])([+-])", r"E\1", cell.replace(" ", ""))
    return float(text) if text else np.nan


def table(text: str, keyword: str) -> list[tuple[str, str, np.ndarray]]:
    found = re.search(rf"^{keyword} +(\d+) .*?\n(.*?)^END{keyword}", text, re.M | re.S)
    if not found:
        return []
    count, lines = int(found[1]), [line[:66].ljust(66) for line in found[2].split("\n")[:-1]]
    span = (count + 5) // 6
    rows = ["".join(lines[start : start + span]) for start in range(0, len(lines), span)]
    columns = [[row[11 * place : 11 * place + 11] for row in rows] for place in range(count)]
    return [(c[0], c[1].strip(), np.array([number(cell) for cell in c[2:]])) for c in columns]


def data_sets(path: Path) -> Iterator[DataSet]:
    text = path.read_text(errors="replace")
    (_, first), *others = re.findall(r"^SUBENT +(\w+)(.*?)^ENDSUBENT", text, re.M | re.S)
    for name, body in others:
        data = table(body, "DATA")
        reaction = re.search(r"^REACTION(.*?)^\S", body + first, re.M | re.S)
        codes = re.findall(r"^.{10}(.)(\(.*)", "REACTION" + reaction[1], re.M) if reaction else []
        for pointer, code in codes if data else []:
            if (parts := ELASTIC.match(code)) and not NOT_BY_ANGLE.search(parts[3] or ""):
                columns = [
                    (heading[:10].strip(), unit, values + np.zeros(len(data[0][2])))
                    for heading, unit, values in data
                    + table(body, "COMMON")
                    + table(first, "COMMON")
                    if heading[10] in (" ", pointer)
                ]
                observable = "cross_section" if parts[1] == "DA" else "analyzing_power"
                yield DataSet(
                    f"{name[5:]}-{pointer}".strip("- "), observable, parts[3] or "", columns
                )


def laboratory_energies(found: DataSet, collision: Any) -> np.ndarray | None:
    first, second = collision.projectile_mass, collision.target_mass
    if (energy := found.column("EN")) is not None and found.column("E-EXC-CMP") is None:
        return energy * (collision.projectile_A if found.unit("EN").endswith("/A") else 1)
    if (energy := found.column("EN-CM")) is not None:
        return energy * (1 + first / second)
    if (momentum := found.column("MOM")) is not None:
        return np.hypot(momentum, first * MEV_PER_U) - first * MEV_PER_U
    return None


def in_laboratory(data: Any, recoil: bool) -> tuple[np.ndarray, np.ndarray]:
    """The laboratory angles of a data set, and its solid angles over the laboratory's."""
    collision = data.collision
    first, second = collision.projectile_mass * MEV_PER_U, collision.target_mass * MEV_PER_U
    momentum = np.sqrt(collision.energy * (collision.energy + 2 * first))
    rapidity = np.arctanh(momentum / (collision.energy + first + second))
    inner = second * np.sinh(rapidity)
    energy = np.hypot(inner, second if recoil else first)

    def seen(angles: np.ndarray) -> np.ndarray:
        along = inner * np.cos(angles) * np.cosh(rapidity) + energy * np.sinh(rapidity)
        return np.arctan2(inner * np.sin(angles), along)

    angles = np.radians(180 - data.angles if recoil else data.angles)
    low, high = np.maximum(angles - 1e-4, 0), np.minimum(angles + 1e-4, np.pi)
    rings = (np.cos(low) - np.cos(high)) / (np.cos(seen(low)) - np.cos(seen(high)))
    return np.degrees(seen(angles)), abs(rings)


def faults(found: DataSet, sets: tuple[Any, ...]) -> Iterator[str]:
    """Each point must be a row of the file, and each row that is no point must be reported."""
    heading = "DATA" if found.column("DATA-CM") is None else "DATA-CM"
    values, energies = found.column(heading), laboratory_energies(found, sets[0].collision)
    names = ("ANG-CM", "COS-CM", "ANG", "COS")
    name = next(name for name in names if found.column(name) is not None)
    angles = found.column(name)
    if name.startswith("COS"):
        angles = np.degrees(np.arccos(np.clip(angles, -1, 1)))
    if sum(len(data.angles) for data in sets) != len(values) and "left out" not in sets[0].source:
        yield "rows were dropped in silence"
    for data in sets:
        recoil = "recoiling target" in data.source
        seen, factor = (180 - data.angles if recoil else data.angles), np.ones(len(data.angles))
        if "CM" not in name:
            seen, rings = in_laboratory(data, recoil)
            if (heading, found.observable) == ("DATA", "cross_section") and not data.ratio:
                factor = rings
        if "VAP" in found.modifiers and data.collision.spin == 1:
            factor = factor * np.sqrt(3) / 2
        if "from per cent" in data.source:
            factor = factor * 100
        # Slow collisions are converted by Newton's kinematics, which differ by up to 1%.
        slack = 1e-6 if "CM" in name else 0.012
        same = np.isclose((data.observed * factor)[:, None], values, rtol=slack, atol=1e-12)
        same &= abs(seen[:, None] - angles) < 25 * slack
        if energies is not None:
            same &= np.isclose(energies, data.collision.energy, rtol=0.012)
        if not same.any(axis=1).all():
            yield f"a point at {data.collision.energy:g} MeV is no row of the file"
        elif fault := error_fault(found, data, same, factor):
            yield fault


def error_fault(found: DataSet, data: Any, same: np.ndarray, factor: np.ndarray) -> str | None:
    """An error is no less than the statistical one, and no more than all parts in quadrature."""
    values = abs(found.column("DATA" if found.column("DATA-CM") is None else "DATA-CM"))
    parts: dict[str, list[np.ndarray]] = {}
    for heading, unit, errors in found.columns:
        if re.fullmatch(r"[+-]?(DATA-ERR\d?|ERR-[TS]|ERR-DIG)", heading):
            size = values / 100 if unit == "PER-CENT" else SIZES.get(unit, 1.0)
            parts.setdefault(heading.lstrip("+-"), []).append(np.nan_to_num(abs(errors) * size))
    if not any(map(np.any, parts.values())):
        return None if data.error is None else "errors were made up"
    if data.error is None:
        return "errors were dropped"
    if "like the neighbours" in data.source:
        return None
    if "ERR-T" in parts and "ERR-T = " in data.source.partition("is a normalisation")[0][-30:]:
        del parts["ERR-T"]
    elif "ERR-T" in parts and "larger than ERR-T" not in data.source:
        parts = {"ERR-T": parts["ERR-T"]}
    most = np.sqrt(sum(np.max(columns, axis=0) ** 2 for columns in parts.values()))
    surest = parts.get("ERR-T") or parts.get("ERR-S") or [0 * values]
    least = np.min(surest, axis=0) if len(parts) > 1 else np.min(*parts.values(), axis=0)
    errors = (data.error * factor)[:, None]
    within = same & (errors <= 1.02 * most) & (errors >= 0.98 * least)
    return None if within.any(axis=1).all() else "an error is not that of the file"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--entries", type=int, help="only the first so many files")
    parser.add_argument("--verbose", action="store_true", help="name what is not read")
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.rglob("*.x4"))[: arguments.entries]
    counts: Counter[tuple[str, str]] = Counter()
    for path in paths:
        for found in data_sets(path):
            try:
                with warnings.catch_warnings(record=True) as doubts:
                    warnings.simplefilter("always")
                    sets = sj.read(path, subentry=found.label, observables=found.observable)
                wrong = next(faults(found, sets), None)
                outcome = "wrong" if wrong else "read with a warning" if doubts else "read"
                remark = wrong or (doubts and doubts[0].message)
            except sj.InputError as error:
                outcome, remark = "refused", str(error).replace(str(path), "").lstrip(",: ")
            counts[found.observable, outcome] += 1
            if outcome == "wrong" or (remark and arguments.verbose):
                print(f"{path.stem} {found.label}: {outcome}: {remark}")
    print(f"{len(paths)} entries")
    for (observable, outcome), count in sorted(counts.items()):
        print(f"{observable:16} {outcome:20} {count:5}")
    good = sum(count for (_, outcome), count in counts.items() if outcome.startswith("read"))
    print(f"read: {good} of {counts.total()}, {good / max(counts.total(), 1):.1%}")


if __name__ == "__main__":
    main()
