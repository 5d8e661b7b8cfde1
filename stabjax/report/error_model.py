"""What a report says of the errors of each data set."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stabjax.report.numbers import counted

if TYPE_CHECKING:
    from stabjax.inversion.data.base import Data
    from stabjax.inversion.errors.model import SetErrors
    from stabjax.inversion.result import Result


def name_of_set(data: Sequence["Data"], number: int) -> str:
    return f"data set {number + 1}{_of_its_experiment(data[number])}" if data[1:] else "the data"


def _of_its_experiment(data: "Data") -> str:
    name = getattr(data, "experiment", None)
    return f" ({name})" if name else ""


def lines(result: "Result") -> list[str]:
    """The chi2 of each of several data sets, and the errors that were fitted to each."""
    model, chi2s = result.error_model, result.chi2_by_set
    if chi2s is None or (model is None and len(chi2s) == 1):
        return []
    head = "Each data set, with the errors that were fitted to it:" if model else "Each data set:"
    rows = []
    for number, (one, chi2) in enumerate(zip(result.data, chi2s, strict=True)):
        text = f"chi2 {chi2:.4g} for {_contents(one, result.data)}"
        text += _of_its_experiment(one) * (len(chi2s) > 1)
        rows.append(f"  {number + 1}. {text}" + (f"; {sizes(one, model[number])}" if model else ""))
    return [head, *rows]


def _contents(data: "Data", sets: Sequence["Data"]) -> str:
    noun = data.observable.replace("_", " ").replace("yz", "ys").removesuffix("s")
    noun = {"rutherford ratio": "cross section", "s matrix": "S-matrix element"}.get(noun, noun)
    beams = [one.collision or f"k = {float(one.k):g}" for one in (data, *sets)]
    return counted(len(data.observed), noun) + f" of {beams[0]}" * (len(set(beams)) > 1)


def sizes(data: "Data", errors: "SetErrors") -> str:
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


def of_outliers(data: "Data", errors: "SetErrors", name: str) -> str:
    places = ", ".join(f"{x:g}" for x in np.asarray(data.abscissa)[list(errors.outliers)])
    where = f"{places} degrees" if hasattr(data, "angles") else f"l = {places}"
    if len(errors.outliers) == 1:
        return (
            f"One point of {name} is an outlier, at {where}, and was given next to no weight. "
            "Check that value."
        )
    return (
        f"{len(errors.outliers)} points of {name} are outliers, at {where}, and were given next "
        "to no weight. Check those values."
    )


def of_a_wrong_scale(data: "Data", scale: float, expected: float, name: str) -> str:
    cure = "its unit, its normalisation and the frame of its angles"
    if data.observable == "analyzing_power":
        cure = "its convention and the beam's polarisation"
    return (
        f"The scale of {name} seems wrong: it lies at {scale:.3g} times the potential's "
        f"prediction, where 1 within {expected:.0%} is expected. The fit allows for that. Check "
        f"{cure}."
    )


def of_a_large_defect(data: "Data", miss: float, name: str) -> str:
    amount = (
        f"{miss:.2g}" if data.observable == "analyzing_power" else f"a factor {math.exp(miss):.2g}"
    )
    return (
        f"The best fit is poor: half the points of {name} miss it by {amount} or more, beyond "
        "their errors. The error bars allow for that as far as it is smooth. Check the data and "
        "its units, leave out the largest angles, or search a wider or richer space."
    )


def _of_a_pair(names: Sequence[str], span: np.ndarray, what: str) -> str:
    return (
        f"Two experiments disagree in {what}: from {span[0]:.3g} to {span[1]:.3g} degrees, where "
        f"both measured, {names[0]}"
    )


def of_other_scales(names: Sequence[str], span: np.ndarray, ratio: float, expected: float) -> str:
    return (
        f"{_of_a_pair(names, span, 'scale')} lies at {ratio:.3g} times {names[1]}, where 1 within "
        f"{expected:.0%} is expected. Check their units and normalisations."
    )


def of_other_shapes(names: Sequence[str], span: np.ndarray, spread: float, expected: float) -> str:
    return (
        f"{_of_a_pair(names, span, 'shape')} differs from {names[1]} by about {spread:.0%} beyond "
        f"their scales, where their errors allow {expected:.0%}. Check their angles, energies and "
        "resolutions, or fit each by itself."
    )
