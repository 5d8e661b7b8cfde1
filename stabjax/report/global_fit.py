"""The report of a large global fit: how it misses the data, and what the data determines."""

from itertools import zip_longest
from typing import Any

import numpy as np

from stabjax.analysis.curves import misses_by_set
from stabjax.analysis.measurement import usual_errors
from stabjax.analysis.normal import Combination, combinations
from stabjax.base.page import Section, Table, counted
from stabjax.inversion.data.base import name_of_set
from stabjax.inversion.errors.model import is_relative
from stabjax.inversion.errors.pooled import WRONG_WEIGHT, are_pooled, by_observable, deviations
from stabjax.report.knowledge import errors_in_words, prior_in_words, stated_quality
from stabjax.report.result import PotentialReport
from stabjax.report.solution import with_error

# A combination is the prior's if it keeps more than this share of its width, so half its variance.
_LEFT_TO_THE_PRIOR = 0.5**0.5
_MOST_COMBINATIONS, _MOST_TERMS, _SMALL_TERM = 5, 4, 0.3
_COLUMNS = 3  # of coefficients


class GlobalReport(PotentialReport):
    subject = "global potential"

    def scope(self) -> str:
        data, sites = self.solution.data, [self.space.site(one) for one in self.collisions]
        energies, masses = (
            " to ".join(dict.fromkeys(f"{end:.3g}" for end in (min(values), max(values))))
            for values in np.array(sites)[:, :2].T
        )
        targets = counted(len({site[1:3] for site in sites}), "target")
        return (
            f"It was fitted to {sum(len(one.observed) for one in data):,} points in {len(data):,} "
            f"data sets, at {energies} MeV, on {targets} of A = {masses}."
        )

    def misses(self) -> Section:
        result, rows = self.solution, []
        misses = misses_by_set(result)
        for name, places in by_observable(result.data).items():
            first, band = result.data[places[0]], ""
            if result.error_model:
                errors, reach = usual_errors(result, first)
                size = reach * np.median(
                    [
                        np.median(
                            deviations(errors, result.data[n], np.array(1.0 * is_relative(first)))
                        )
                        for n in places
                    ]
                )
                band = f"a factor {np.exp(size):.3g}" if is_relative(first) else f"{size:.2g}"
            typical = np.median(abs(misses[places]))
            miss = f"{100 * np.expm1(typical):.2g}%" if is_relative(first) else f"{typical:.2g}"
            label = name.replace("_", " ").replace("yz", "ys")
            rows.append([label, f"{len(places):,}", miss, band][: 3 + bool(band)])
        headings = ["", "data sets", "usual miss", "95% of points lie within"]
        return [Table(headings[: len(rows[0])], rows)]

    def knowledge(self, most: int | None = _MOST_COMBINATIONS) -> Section:
        if self.solution.covariance is None:
            return []
        every, prior = combinations(self.solution), "prior" if self.solution.prior else "bounds"
        left = [one for one in every if one.error > _LEFT_TO_THE_PRIOR]
        count = f"{len(every) - len(left)} of" if left else "all"
        line = f"The data determines {count} {len(every)} independent combinations of coefficients"
        line += f", and leaves these to the {prior}:" if left else "."
        shown = left[:most] if most else every
        more = [f"  and {len(left) - len(shown)} more"] * (len(left) > len(shown))
        return [line, *(f"  {_in_words(one, prior)}" for one in shown), *more]

    def coefficients(self) -> Section:
        values, errors = self.solution.parameters, self.solution.errors or {}
        cells = [(name, with_error(value, errors.get(name))) for name, value in values.items()]
        height = -(-len(cells) // _COLUMNS)
        columns = [cells[first : first + height] for first in range(0, len(cells), height)]
        rows = [sum(row, ()) for row in zip_longest(*columns, fillvalue=("", ""))]
        return [Table(["", "best fit"] * len(columns), rows)]

    def where_known(self) -> list[str]:
        return [self.scope()]

    def statistics(self) -> list[Any]:
        result, model = self.solution, self.solution.error_model
        every = [
            "All combinations, each coefficient in widths of its prior:",
            *self.knowledge(None)[1:],
        ]
        if not (model and are_pooled(result.data)):
            return [*super().statistics(), *self.misses(), *every]
        lines = [*stated_quality(result), *self.misses(), "The errors that were fitted:"]
        every = [prior_in_words(result), *every] if result.prior else every
        for name, places in by_observable(result.data).items():
            first = result.data[places[0]]
            lines.append(f"  {name}: {errors_in_words(first, usual_errors(result, first)[0])}")
        wrong = [
            f"  {name_of_set(result.data, n)}, {one.observable} of {one.collision}: {weight:.2g}"
            for n, one in enumerate(result.data)
            if (weight := model[n].weight or 1.0) < WRONG_WEIGHT
        ]
        return [
            *lines,
            *["These data sets have lost their weight, and keep this share of it:"] * bool(wrong),
            *wrong,
            *every,
        ]

    def _normalizations(self) -> list[str]:
        return []

    def conditions(self) -> list[str]:
        return [
            f"The search was among {self.space.description}. Errors and ranges are those of the "
            f"normal approximation. Derived values are those of {self.collisions[0]}."
        ]


def _in_words(combination: Combination, prior: str) -> str:
    first, *others = [*combination.weights.items()][:_MOST_TERMS]
    terms = [
        f"{'+' if x > 0 else '-'} {abs(x) / first[1]:.1f} {name}"
        for name, x in others
        if abs(x) > _SMALL_TERM * first[1]
    ]
    return f"{' '.join([first[0], *terms])}: {combination.error:.0%} of the width of the {prior}"
