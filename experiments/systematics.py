"""Estimate the widths of `prior="systematics"`, and the usual hyperparameters of the error model.

Each measured distribution is fitted with every usual parameter free, under the present widths and
values. Both are then set to the spread of the fits, allowing for each fit's own errors (empirical
Bayes, by the EM algorithm), and all is repeated. Entries that are kept out play no part, and show
at the end whether the widths hold for others.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import common
import library
import numpy as np
import pandas as pd
from tqdm import tqdm

import stabjax as sj
from stabjax.base.pytree import take
from stabjax.inversion.data.base import for_data
from stabjax.inversion.errors import hyperparameters, usual
from stabjax.inversion.errors.fitted import POOR_MISS, linearized
from stabjax.inversion.errors.model import Errors, weighted
from stabjax.inversion.priors import systematics
from stabjax.inversion.priors.marginals import MOMENTS, Marginal, Prior
from stabjax.inversion.spaces.optical import usual_ranges
from stabjax.search.slide import descents

# Where the estimate begins: round guesses, so that it does not depend on the package's tables.
FIRST_WIDTHS = {"Jv": 40.0, "Jw": 0.3, "rms_v": 0.1, "rms_w": 0.1, "W": 2.0, "Vso": 1.2, "Wso": 0.7}
FIRST_WIDTHS |= dict.fromkeys(("r0", "a", "rw", "aw", "rd", "ad", "rso", "aso"), 0.1)
FIRST_USUAL = usual.Usual((0.03, 0.1, 0.15, 0.7), (1.0, 1.0, 0.7, 0.7))
# A fit says nothing of the usual potentials if its data is off in scale by more than this, in the
# logarithm, or if it is poor. `invert` warns of both.
WRONG_SCALE = 0.25
# The data must give at least this share of what is known of a value, on average, to set its width.
INFORMED = 0.2
UNSEEN = 1e4  # a width that weighs nothing, for values that are only looked at


@dataclass
class Fit:
    source: library.Distribution
    centre: systematics.Centre
    problem: sj.ScatteringProblem
    model: tuple[Errors, ...]
    starts: np.ndarray
    near: tuple[list[hyperparameters.Linearization], hyperparameters.PriorRows] | None = None
    estimated: hyperparameters.Estimated | None = None
    widths: np.ndarray | None = None  # of each row of the prior when it was fitted

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.problem.space.names, *MOMENTS)

    @property
    def is_sound(self) -> bool:
        misses = self.near[0][0].misses
        level = np.median(misses)
        return abs(level) < WRONG_SCALE and np.median(abs(misses - level)) < POOR_MISS


def prepared(sources: list[library.Distribution]) -> list[Fit]:
    fits = []
    for source in tqdm(sources, "choosing grids"):
        collision, model = source.data[0].collision, usual.guessed(source.data)
        space = sj.WoodsSaxonSpace(**usual_ranges(collision, shows_spin=len(source.data) > 1).box)
        with contextlib.suppress(sj.InputError):
            problem = sj.ScatteringProblem(weighted(source.data, model), space)
            starts = systematics.usual_points(source.data, space)
            fits.append(Fit(source, systematics.centre_of(collision), problem, model, starts))
    return fits


def widths_of(fit: Fit, table: dict[str, systematics.Values]) -> np.ndarray:
    """For each row of the prior; `UNSEEN` times the centre where there is none."""
    _, marginals = systematics.systematic_marginals(fit.source.data, fit.problem.space, table)
    return np.array(
        [
            marginals[name].mean_and_width[1] if name in marginals else UNSEEN * unit_of(fit, name)
            for name in fit.names
        ]
    )


def unit_of(fit: Fit, name: str) -> float:
    return abs(fit.centre.values[name]) if name in systematics.SHARES else 1.0


def refit(fit: Fit, table: dict[str, systematics.Values]) -> None:
    fit.widths, data = widths_of(fit, table), fit.source.data
    marginals = {
        name: Marginal.normal(fit.centre.values[name], width)
        for name, width in zip(fit.names, fit.widths, strict=True)
    }
    prior = Prior(marginals, pairs=data[0].collision.pairs)
    objective = fit.problem.with_prior(prior).objective(sj.IRRS())
    objective = for_data(objective, weighted(data, fit.model), periodic=True)
    ends = descents(objective, sj.LevenbergMarquardt(damping=1e-5), fit.starts).end
    best = take(ends, np.argmin(ends.cost))
    fit.near = linearized(data, fit.model, best, len(objective.likelihood.weights))
    fit.starts = best.point[None]


def prior_rows(fit: Fit, widths: np.ndarray) -> hyperparameters.PriorRows:
    """Those of the fit, for other widths."""
    rows, factors = fit.near[1], fit.widths / widths
    return hyperparameters.PriorRows(rows.deviates * factors, rows.slopes * factors[:, None])


def deviations(fit: Fit, table: dict[str, systematics.Values]) -> pd.DataFrame:
    """Each value's distance from the centre and its error, in the linear model."""
    widths = widths_of(fit, table)
    rows = prior_rows(fit, widths)
    scale_errors = np.array([one.scale_width for one in fit.model])
    sets, rows = hyperparameters.with_scales(fit.near[0], rows, scale_errors)
    marginal = hyperparameters.integrated(
        sets, rows, fit.estimated.peak, [one.misses for one in fit.model]
    )
    units = widths / [unit_of(fit, name) for name in fit.names]
    return pd.DataFrame(
        {
            "kind": fit.centre.kind,
            "entry": fit.source.row["file"],
            "name": fit.names,
            "distance": units * (rows.deviates + rows.slopes @ marginal.step),
            "error": units * np.sum(rows.slopes @ marginal.spread * rows.slopes, axis=1) ** 0.5,
            "width": units,
        }
    )


def new_widths(fits: list[Fit], table: dict[str, systematics.Values]) -> dict:
    """MacKay's form of the update, which converges sooner than plain EM.

    A value without a prior of its own gets the spread that it has in the fits. The distributions of
    one entry are much alike, so the first guess counts as one more entry.
    """
    frame = pd.concat([deviations(fit, table) for fit in fits if fit.is_sound])
    table = {kind: dict(own) for kind, own in table.items()}
    for (kind, name), rows in frame.groupby(["kind", "name"]):
        informed = np.mean(1 - (rows.error / rows.width) ** 2)
        if name.startswith("rms"):
            variance = np.mean(rows.distance**2 + rows.error**2)
        elif rows.width.max() < UNSEEN and informed > INFORMED:
            variance = np.mean(rows.distance**2) / informed
        else:
            continue
        entries = rows.entry.nunique()
        table[kind][name] = ((entries * variance + FIRST_WIDTHS[name] ** 2) / (entries + 1)) ** 0.5
    return table


def new_usual(fits: list[Fit], table: dict[str, usual.Usual]) -> dict[str, usual.Usual]:
    found = defaultdict(list)
    for fit in fits:
        for one, peak, variances, means in zip(fit.source.data, *fit.estimated[1:], strict=True):
            found[usual.kind_of(one)].append((peak - means, variances))
    following = {}
    for kind, rows in found.items():
        shifts, variances = map(np.array, zip(*rows, strict=True))
        mean, medians = shifts.mean(axis=0), np.array(table[kind].medians)
        medians = np.where(np.arange(4) == 3, medians + mean, medians * np.exp(mean))
        spreads = np.sqrt(shifts.var(axis=0) + variances.mean(axis=0))
        following[kind] = usual.Usual(tuple(medians), tuple(spreads))
    return following


def two_digits(numbers: Iterable[float]) -> list[float]:
    return [float(f"{number:.2g}") for number in numbers]


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("folder", type=Path, help="EXFOR entries, with their index.tsv")
    options.add_argument("--passes", type=int, default=4)
    arguments = options.parse_args()
    fits = prepared(list(library.distributions(arguments.folder)))
    used = [fit for fit in fits if not fit.source.is_kept_out]
    widths = dict.fromkeys(systematics.WIDTHS, FIRST_WIDTHS)
    sizes = dict.fromkeys(usual.USUAL, FIRST_USUAL)
    for number in range(arguments.passes):
        for fit in tqdm(fits, f"pass {number + 1}"):
            refit(fit, widths)
        for _ in range(2):
            for fit in fits:
                rows = prior_rows(fit, widths_of(fit, widths))
                fit.estimated = hyperparameters.estimated(fit.near[0], rows, sizes)
                fit.model = fit.estimated.model
            widths, sizes = new_widths(used, widths), new_usual(used, sizes)

    sound = [fit for fit in used if fit.is_sound]
    print(f"Of {len(fits)} distributions, {len(used)} are used, and {len(sound)} set the widths.")
    for kind, own in widths.items():
        names = [
            name for name in own if any(name in f.names for f in fits if f.centre.kind == kind)
        ]
        print(f"{kind!r}: {dict(zip(names, two_digits(own[n] for n in names), strict=True))},")
    for kind, own in sizes.items():
        print(f"{kind!r}: Usual{tuple(tuple(two_digits(part)) for part in own)},")

    # A value's distance from the centre, in the spread that the prior and the errors give it.
    others = pd.concat([deviations(f, widths) for f in fits if f.source.is_kept_out and f.is_sound])
    others = others[others.error < others.width * (1 - INFORMED) ** 0.5].query(f"width < {UNSEEN}")
    deviates = abs(others.distance) / np.sqrt(others.width**2 - others.error**2)
    summary = deviates.groupby(others.kind).agg(
        **{"values": len, "within 1, %": lambda z: 100 * np.mean(z < 1)},
        **{
            "within 2, %": lambda z: 100 * np.mean(z < 2),
            "beyond 3, %": lambda z: 100 * np.mean(z > 3),
        },
    )
    common.show(
        "Entries that were kept out", summary.reset_index(), arguments.out / "systematics.csv"
    )
