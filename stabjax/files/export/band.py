"""The potential at each radius, with the least and greatest value that fits, as CSV."""

import numpy as np

from stabjax.base.checks import require
from stabjax.files.export.choice import Choice


def as_csv(choice: Choice) -> str:
    result, units = choice.result, choice.result.units
    require(
        choice.is_first_collision,
        "the band is that of the first data set; leave out --data-set.",
    )
    length, energy = (f" ({units.length})", f" ({units.energy})") if units else ("", "")
    columns = {"r" + length: np.asarray(result.radii)}
    bands = {"": result.band}
    if result.space.has_spin_orbit:
        bands["spin_orbit_"] = result.spin_orbit_band
    parts = {"real": np.real, "imaginary": np.imag} if result.space.absorbs else {"real": np.real}
    for prefix, band in bands.items():
        best = choice.curve(spin_orbit=bool(prefix))
        for name, part in parts.items():
            columns[f"{prefix}{name}{energy}"] = part(best)
            if band is not None:  # there is none without an estimate of the noise
                columns[f"{prefix}{name}_low{energy}"] = part(band.low)
                columns[f"{prefix}{name}_high{energy}"] = part(band.high)
    if result.error_model or result.prior:
        # As a heading, since a line of comment would stop most programs that read CSV.
        said = " ".join(choice.provenance()).replace(",", ";")
        columns[f"family ({said})"] = np.full(len(best), choice.number or 1)
    # All digits, since the two sides of a layer's edge differ only in the last ones.
    rows = (
        ",".join(map(repr, row)) for row in (np.column_stack([*columns.values()]) + 0.0).tolist()
    )
    return "\n".join([",".join(columns), *rows, ""])
