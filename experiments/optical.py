"""The families of optical potentials for 104 MeV alpha particles on 40Ca."""

from pathlib import Path

import common
import jax
import pandas as pd
from matplotlib.figure import Figure

import stabjax as sj

BOX = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
CHARGE = sj.Coulomb(4.446)

if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("exfor", type=Path, help="EXFOR's entry D0216, as an X4 file")
    options.add_argument("--keys", type=int, default=3)
    arguments = options.parse_args()

    (everything,) = sj.read(arguments.exfor, subentry="009", add_error="10%", resolution="none")
    space = sj.WoodsSaxonSpace(**BOX, tail=CHARGE)
    page, rows = Figure(figsize=(10, 6.5), layout="constrained"), []
    for data, axes in zip(
        (everything, everything.between(0, 35)), page.subplots(2, 2), strict=True
    ):
        results = [sj.invert(jax.random.key(seed), data, space) for seed in range(arguments.keys)]
        for seed, result in enumerate(results):
            run = {"angles": len(data.angles), "key": seed, "verdict": result.verdict}
            run["uncertainty"] = result.uncertainty
            for family in result.families:
                found = {name: f"{value:.4g}" for name, value in family.parameters.items()}
                rows.append(run | {"chi2": f"{family.chi2:.1f}"} | found)
        sj.plot.fit(results[0], axes[0]).set_title(f"{len(data.angles)} angles")
        sj.plot.potential(results[0], axes[1]).set_xlim(0, 10)
    common.show("Families", pd.DataFrame(rows), arguments.out / "optical.csv")
    page.savefig(arguments.out / "optical.png", dpi=110)
