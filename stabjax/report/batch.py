"""The summary of a batch of results."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stabjax.report.numbers import percent
from stabjax.report.page import element, table

if TYPE_CHECKING:
    from stabjax.inversion.result import Result

_ROWS_SHOWN = 10


def as_text(results: Sequence["Result"]) -> str:
    counts = Counter(row.verdict for row in results).most_common()
    lines = [f"{len(results)} results: " + ", ".join(f"{n} {verdict}" for verdict, n in counts)]
    sizes = [row.uncertainty for row in results if np.isfinite(row.uncertainty)]
    if sizes:
        low, middle, high = map(percent, np.quantile(sizes, [0, 0.5, 1]))
        lines.append(f"Uncertainty from {low} to {high}, median {middle}.")
    return "\n".join(lines)


def as_html(results: Sequence["Result"]) -> str:
    rows = [
        (n, row.verdict, percent(row.uncertainty), f"{row.misfit:.2g}", " ".join(row.warnings))
        for n, row in enumerate(results[:_ROWS_SHOWN])
    ]
    listing = table(("row", "verdict", "uncertainty", "misfit", "warnings"), rows)
    more = element("p", f"and {len(results) - len(rows)} more") if results[_ROWS_SHOWN:] else ""
    return f"<div>{element('p', as_text(results))}{listing}{more}</div>"
