"""What a report says of a prior: what it is, what it did, and what it excludes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from stabjax.report.numbers import rounded
from stabjax.report.page import PLUS_MINUS

if TYPE_CHECKING:
    from stabjax.inversion.priors.marginals import Prior
    from stabjax.inversion.result import Result

# A value's range as a share of its prior's. Under the first, the data gives three quarters of what
# is known of it, and over the second under a third.
_BY_THE_DATA, _BY_THE_PRIOR = 0.5, 0.82
_STRAINED = 3.0  # widths from its prior's peak


def name(prior: "Prior") -> str:
    return f"from systematics, centred on {prior.source}" if prior.source else "as given"


def description(result: "Result") -> str:
    assert result.prior is not None
    terms = [
        f"{value} = {PLUS_MINUS.join(rounded(*one.mean_and_width))}"
        + " (not normal)" * (not one.is_normal)
        for value, one in result.prior.in_order(result.space).items()
    ]
    return f"Prior {name(result.prior)}: {', '.join(terms)}."


def lines(result: "Result") -> list[str]:
    if result.prior is None or result.noise is None or result.ranges is None:
        return []
    reach = result.noise.allowance**0.5 / result.noise.level  # in standard errors
    fixed, shared, kept, strained = (list[str]() for _ in range(4))
    for value, one in result.prior.in_order(result.space).items():
        if value in result.parameters:
            best, (low, high) = result.parameters[value], result.ranges[value]
        elif estimate := result.derived.get(value):
            best, low, high = estimate.value, estimate.low, estimate.high
        else:
            continue
        # By the range and not the error, which knows nothing of other families.
        share = (high - low) / (2 * reach * one.mean_and_width[1])
        (fixed if share < _BY_THE_DATA else shared if share < _BY_THE_PRIOR else kept).append(value)
        if abs(deviate := float(one.deviate(best))) > _STRAINED:
            side = "above" if deviate > 0 else "below"
            strained.append(f"{value} {abs(deviate):.1f} widths {side}")
    clauses = [
        f"{words} {', '.join(names)}"
        for words, names in (
            ("the data fixed", fixed),
            ("the data and the prior together fixed", shared),
            ("the data left to the prior", kept),
        )
        if names
    ]
    said = [description(result)]
    if clauses:
        scope = " and the allowed families" * result.families[-1].excluded_by_prior
        said.append(f"Given the other priors{scope}, {'; '.join(clauses)}.")
    if strained:
        said.append(f"The data pulls {' and '.join(strained)} the prior.")
    return said


def of_a_conflict(result: "Result", alone: "Result") -> str:
    return (
        f"The prior and the data disagree: without the prior, chi2 falls from {result.chi2:.4g} "
        f"to {alone.chi2:.4g}, which is more than noise explains. Look at `without_prior`, or fit "
        "with --prior none."
    )


def of_a_dropped_prior(names: Sequence[str]) -> str:
    return (
        f"A spline has no {', '.join(names)}, so that prior was left out. One on Jv, Jw or an rms "
        "radius is kept."
    )
