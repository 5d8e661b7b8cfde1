"""What a report says of each data set's errors, and of a prior and what it did."""

import math
from collections.abc import Sequence

from stabjax.base.page import PLUS_MINUS, counted, rounded
from stabjax.inversion.data.base import Data, of_its_experiment
from stabjax.inversion.errors.model import SetErrors
from stabjax.inversion.result import Result

# A value's range as a share of its prior's. Under the first, the data gives three quarters of what
# is known of it, and over the second under a third.
_BY_THE_DATA, _BY_THE_PRIOR = 0.5, 0.82
_STRAINED = 3.0  # widths from its prior's peak


def error_lines(result: "Result") -> list[str]:
    """The chi2 of each of several data sets, and the errors that were fitted to each."""
    model, chi2s = result.error_model, result.chi2_by_set
    if chi2s is None or (model is None and len(chi2s) == 1):
        return []
    head = "Each data set, with the errors that were fitted to it:" if model else "Each data set:"
    rows = []
    for number, (one, chi2) in enumerate(zip(result.data, chi2s, strict=True)):
        text = f"chi2 {chi2:.4g} for {_contents(one, result.data)}"
        text += of_its_experiment(one) * (len(chi2s) > 1)
        rows.append(
            f"  {number + 1}. {text}"
            + (f"; {errors_in_words(one, model[number])}" if model else "")
        )
    return [head, *rows]


def _contents(data: "Data", sets: Sequence["Data"]) -> str:
    noun = data.observable.replace("_", " ").replace("yz", "ys").removesuffix("s")
    noun = {"rutherford ratio": "cross section", "s matrix": "S-matrix element"}.get(noun, noun)
    beams = [one.collision or f"k = {float(one.k):g}" for one in (data, *sets)]
    return counted(len(data.observed), noun) + f" of {beams[0]}" * (len(set(beams)) > 1)


def errors_in_words(data: "Data", errors: "SetErrors") -> str:
    parts = []
    if errors.scale is not None and errors.scale_error:
        allowed = (
            "free" if errors.scale_error == math.inf else f"within {100 * errors.scale_error:.3g}%"
        )
        parts.append(f"scale {errors.scale:.4g} ({allowed})")
    parts.append(f"scatter {_amount(data, errors.scatter)}")
    if errors.defect:
        parts.append(
            f"smooth defect {_amount(data, errors.defect)} at {errors.pivot:g} degrees, over "
            f"{errors.length:g} degrees, with growth {errors.growth:g}"
        )
    return ", ".join(parts)


def _amount(data: "Data", size: float) -> str:
    is_share = data.observable.endswith(("cross_section", "ratio"))
    return f"{100 * size:.3g}%" if is_share else f"{size:.3g}"


def prior_in_words(result: "Result") -> str:
    assert result.prior is not None
    terms = [
        f"{value} = {PLUS_MINUS.join(rounded(*one.mean_and_width))}"
        + " (not normal)" * (not one.is_normal)
        for value, one in result.prior.in_order(result.space).items()
    ]
    return f"Prior {result.prior.origin}: {', '.join(terms)}."


def prior_lines(result: "Result") -> list[str]:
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
    said = [prior_in_words(result)]
    if clauses:
        scope = " and the allowed families" * result.families[-1].excluded_by_prior
        said.append(f"Given the other priors{scope}, {'; '.join(clauses)}.")
    if strained:
        said.append(f"The data pulls {' and '.join(strained)} the prior.")
    return said
