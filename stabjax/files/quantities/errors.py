"""The standard errors of a data set: those of the file, those filled in, and the user's."""

from typing import TypeVar

import numpy as np

from stabjax.base.page import counted
from stabjax.base.pytree import replace
from stabjax.files import units
from stabjax.files.options import Level
from stabjax.files.sheet import Sheet
from stabjax.files.text import extremes
from stabjax.inversion.data.base import Data

D = TypeVar("D", bound=Data)

_RELATIVE = {units.PERCENT: 0.01, units.FRACTION: 1.0}
_ENOUGH = 0.5  # the share of the points whose errors can stand for the rest
_LARGEST = 1e150  # so that its square is finite


def in_unit_of(
    sheet: Sheet, values: np.ndarray, unit: str | None, sizes: dict[str, float]
) -> Sheet:
    """With errors in the `unit` of the values, and zeros where there are none."""
    if "error" not in sheet:
        return sheet.having("error", np.zeros(len(values)))
    # Compilations write 0 for an error that is not known.
    errors, own = np.nan_to_num(sheet["error"]), sheet.heading("error").unit
    sheet.require(errors >= 0, "the error is {:g}, but cannot be negative.", errors)
    if own in _RELATIVE and own != unit:
        errors = errors * _RELATIVE[own] * abs(values)
    elif own in sizes and unit in sizes:
        errors = errors * sizes[own] / sizes[unit]
    elif own not in (None, unit):
        message = f"the unit of {sheet.heading('error').text!r} does not suit the values"
        raise sheet.problem(message + "; give errors in their unit or in %.", sheet.header_line)
    return sheet.having("error", errors)


def completed(
    sheet: Sheet, values: np.ndarray, along: np.ndarray, added: Level | None, *, relative: bool
) -> Sheet:
    """Give each point without an error one like its neighbours', unless the user `added` one.

    Errors, or `relative` errors, are interpolated `along` the angles or waves of one energy. An
    energy that has too few takes the typical ones of the energies beside it. Neither is done where
    most points lack an error: a figure shows only the bars that are larger than its symbols, so the
    few that are known are the largest, and do not stand for the rest.
    """
    errors = sheet["error"]
    blank = errors == 0
    if added and not added.absolute:  # a percentage gives nothing to a value of 0
        blank &= values == 0
    elif added:
        blank[:] = False
    if blank.any() and errors.any():
        sizes = abs(values) if relative else np.ones(len(values))
        levels = _interpolated(errors / sizes, along, sheet.energies)
        blank &= levels > 0
        errors = np.where(blank, levels * sizes, errors)
        sheet = sheet.having("filled", np.where(blank, levels, np.nan), unit="%" * relative)
    if "least_error" in sheet:  # known for points whose real error is not
        if (alone := (errors == 0) & (sheet["least_error"] > 0)).any():
            sheet = sheet.having("digitised", 1.0 * alone)
        errors = np.fmax(errors, sheet["least_error"])
    return sheet.having("error", errors)


def _interpolated(levels: np.ndarray, along: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Zero where too few errors are known."""
    result, known, typical = np.zeros(len(levels)), levels > 0, {}
    for energy in np.unique(energies[known]):
        here = energies == energy
        if known[here].mean() >= _ENOUGH:
            given = np.flatnonzero(here & known)
            given = given[np.argsort(along[given], kind="stable")]
            result[here] = np.interp(along[here], along[given], levels[given])
            typical[energy] = np.median(levels[given])
    if np.mean(result > 0) < _ENOUGH:
        return result
    return np.where(result > 0, result, np.interp(energies, [*typical], [*typical.values()]))


def with_errors(data: D, sheet: Sheet, added: Level | None, scale: float | np.ndarray) -> D:
    """Complete the data and its report. `scale` takes the unit of the file to that of the data."""
    errors, note = sheet["error"], _origin(sheet)
    in_range = np.isfinite(data.observed) & (abs(errors * scale) < _LARGEST)
    sheet.require(in_range, "the value or its error is out of all range; check the units.")
    if added is None:
        error = errors * scale if errors.all() else None
        if error is None and errors.any():
            note += ", too few to be used (--add-error keeps them)"
        return replace(data, error=error, source=f"{data.source}; {note}")

    data = replace(data, error=np.hypot(errors, added.absolute * sheet.factor) * scale)
    if added.relative:
        data = data.add_error(relative=added.relative)
    parts = [f"{100 * added.relative:g}%"] * bool(added.relative)
    parts += [f"{added.absolute:g} (in the unit of the file)"] * bool(added.absolute)
    source = f"{data.source}; {note}, with {' and '.join(parts)} added in quadrature"
    return replace(data, source=source)


def _origin(sheet: Sheet) -> str:
    given = sheet["error"] > 0
    if not given.all():
        return f"errors for {given.sum()} of {given.size}" if given.any() else "no errors"
    note = "errors from the file" + ", relative" * (sheet.heading("error").unit in _RELATIVE)
    if "digitised" in sheet and (count := int(sheet["digitised"].sum())):
        note += f", for {counted(count, 'point')} only that of reading a figure"
    if "filled" not in sheet or not (filled := ~np.isnan(sheet["filled"])).any():
        return note
    sign = sheet.heading("filled").unit or ""
    span = extremes(sheet["filled"][filled] * (100 if sign else 1), "{:.2g}" + sign)
    points, places = counted(int(filled.sum()), "point"), sheet.places(filled)
    return f"{note}, but for {points} without one, given {span} like the neighbours: {places}"
