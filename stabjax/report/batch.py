"""The summary of a batch of results."""

from collections import Counter
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from stabjax.report.numbers import percent
from stabjax.report.page import element, table
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

if TYPE_CHECKING:
    from stabjax.inversion.batch import Results

_ROWS_SHOWN = 10


def as_text(results: "Results") -> str:
    if not len(results):
        return "0 results"
    found = results.estimate
    flags = np.column_stack(
        [found.failed, found.stable, found.settled, found.poor_fit, found.at_bound]
    )
    counts = Counter(_verdict(*row) for row in flags.tolist()).most_common()
    lines = [f"{len(results)} results: " + ", ".join(f"{n} {verdict}" for verdict, n in counts)]
    sizes = found.uncertainty[np.isfinite(found.uncertainty)]
    if len(sizes):
        low, middle, high = map(percent, np.quantile(sizes, [0, 0.5, 1]))
        lines.append(f"Uncertainty from {low} to {high}, median {middle}.")
    return "\n".join(lines)


def _verdict(failed: bool, stable: bool, settled: bool, *caveats: bool) -> str:
    status = Status.FAILED if failed else Status.of(stable, settled)
    return status.with_caveats(tuple(compress((POOR_FIT, AT_A_BOUND), caveats)))


def as_html(results: "Results") -> str:
    rows = [
        (n, row.verdict, percent(row.uncertainty), f"{row.misfit:.2g}", " ".join(row.warnings))
        for n, row in enumerate(results[:_ROWS_SHOWN])
    ]
    listing = table(("row", "verdict", "uncertainty", "misfit", "warnings"), rows)
    more = element("p", f"and {len(results) - len(rows)} more") if results[_ROWS_SHOWN:] else ""
    return f"<div>{element('p', as_text(results))}{listing}{more}</div>"
