"""Measure whether the error bars hold on measured data.

`twins`: two laboratories that measured one reaction should agree within their errors.
`angles`: a fit without the last quarter of the angles should predict those.
Both use only entries that `systematics.py` keeps out. `--method added` gives `add_error="auto"`.
"""

from collections import defaultdict
from pathlib import Path

import common
import jax
import library
import numpy as np
import pandas as pd
from tqdm import tqdm

import stabjax as sj
from stabjax.inversion.data.base import Data

METHODS = {
    "model": {"error_model": "auto", "prior": "systematics"},
    "model alone": {"error_model": "auto"},
    "added": {"add_error": "auto"},
}
COMPARED = ("Jv", "Jw", "rms_v", "reaction_cross_section")


def fitted(data: tuple[Data, ...], method: str) -> sj.Result:
    space = sj.optical_space(data)
    return sj.invert(jax.random.key(0), data, space, progress=False, **METHODS[method])


def twins(sources: list[library.Distribution], method: str) -> pd.DataFrame:
    pairs = defaultdict(list)
    for source in tqdm([one for one in sources if one.row["twin"]], "twins"):
        pairs[source.row["twin"]].append((source, fitted(source.data, method)))
    rows = []
    for (source, first), (_, second) in pairs.values():
        is_flagged = any("seems wrong" in text for text in first.warnings + second.warnings)
        for name in COMPARED:
            a, b = first.derived[name], second.derived[name]
            rows.append(
                {
                    "pair": str(source),
                    "value": name,
                    "deviate": abs(a.value - b.value) / np.hypot(a.error, b.error),
                    "difference": 2 * abs(a.value - b.value) / (a.value + b.value),
                    "error": (a.error / a.value + b.error / b.value) / 2,
                    "wrong in scale": is_flagged,
                }
            )
    return pd.DataFrame(rows)


def twins_summary(table: pd.DataFrame) -> dict[str, float]:
    volumes = table[table.value == "Jv"]
    return {
        "pairs": len(volumes),
        "within 1, %": 100 * np.mean(table.deviate < 1),
        "within 2, %": 100 * np.mean(table.deviate < 2),
        "beyond 3, %": 100 * np.mean(table.deviate > 3),
        "Jv apart, %": 100 * volumes.difference.median(),
        "Jv's error, %": 100 * volumes.error.median(),
    }


def last_angles(source: library.Distribution, method: str) -> dict[str, object]:
    """A point is held if the band reaches it with twice its own error added in quadrature."""
    whole = source.data[0]
    cut = float(np.quantile(whole.angles, 0.75))
    result = fitted((whole.between(0, cut),), method)
    rest = whole.between(np.nextafter(cut, 180), 180)
    band = sj.predict(result, rest.angles, observable=whole.observable, measurement=True)
    centres, widths = np.log(band.high * band.low) / 2, np.log(band.high / band.low) / 2
    own = 0.0 if rest.error is None else 1.96 * rest.error / rest.values
    return {
        "distribution": str(source),
        "projectile": "n, p" if source.row["projectile"] in "np" else "ions",
        "held": np.mean(abs(np.log(rest.values) - centres) < np.hypot(widths, own)),
        "factor": np.exp(np.median(widths)),
        "level": np.median(result.fit[0] / result.data[0].values),
        "poor": "poor fit" in result.caveats,
    }


def angles_summary(table: pd.DataFrame) -> dict[str, float]:
    return {
        "distributions": len(table),
        "held, %": 100 * table.held.mean(),
        "median factor each way": table.factor.median(),
        "poor fits": table.poor.sum(),
    }


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("folder", type=Path, help="EXFOR entries, with their index.tsv")
    options.add_argument(
        "--parts", nargs="+", choices=["twins", "angles"], default=["twins", "angles"]
    )
    options.add_argument("--method", choices=METHODS, default="model")
    options.add_argument(
        "--powers", action="store_true", help="fit twins with analysing powers too"
    )
    arguments = options.parse_args()
    sources = [one for one in library.distributions(arguments.folder) if one.is_kept_out]
    if not arguments.powers:
        sources = [one._replace(data=one.data[:1]) for one in sources]
    if "twins" in arguments.parts:
        table = twins(sources, arguments.method)
        common.save(table, arguments.out / "twins.csv")
        groups = {"all": table, "none wrong in scale": table[~table["wrong in scale"]]}
        rows = [{"twins": name} | twins_summary(group) for name, group in groups.items()]
        common.show("Twin experiments", pd.DataFrame(rows))
    if "angles" in arguments.parts:
        first_of_each = {one.row["file"]: one for one in reversed(sources)}.values()
        table = pd.DataFrame(
            [last_angles(one, arguments.method) for one in tqdm(first_of_each, "angles")]
        )
        common.save(table, arguments.out / "last-angles.csv")
        groups = [*table.groupby("projectile"), ("all", table)]
        rows = [{"projectile": name} | angles_summary(group) for name, group in groups]
        common.show("The last quarter of the angles", pd.DataFrame(rows))
