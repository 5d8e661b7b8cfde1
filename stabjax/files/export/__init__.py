"""A result in the forms that the next step needs: a Frescox input, a curve, a table for a paper."""

import warnings
from collections.abc import Callable

import jax

from stabjax.base.checks import InputError, require, whole
from stabjax.files.export import band, frescox, latex
from stabjax.files.export.choice import Choice
from stabjax.inversion.provenance import require_same_functions
from stabjax.inversion.result import Result
from stabjax.uncertainty.verdict import POOR_FIT, Status

WRITERS: dict[str, Callable[[Choice], str]] = {
    "fresco": frescox.input_file,
    "fort.4": frescox.table_file,
    "csv": band.as_csv,
    "latex": latex.as_table,
}


def export(result: Result, to: str, *, family: int | None = None, data_set: int = 1) -> str:
    """The text of a file that hands a result on.

    Args:
        to: "fresco" for an input of Frescox, "fort.4" for the table that it reads if the potential
            is not Woods-Saxon, "csv" for the potential with its band, or "latex" for the table of
            parameters.
        family: Which one, counting from 1 as the report does. By default the best, and in the
            table of parameters all.
        data_set: Whose collision is exported, with its derived values, counting from 1.
    """
    require(isinstance(result, Result), "export takes the Result of an inversion.")
    if not isinstance(to, str) or to not in WRITERS:
        raise InputError(f"there is no format {to!r:.40}; choose from {', '.join(WRITERS)}.")
    if not result.families:
        raise InputError(f"the result holds no potential to export: it is {result.verdict}.")
    if family is not None:
        family = whole("family", family, 1, len(result.families))
    choice = Choice(result, family, whole("data_set", data_set, 1, len(result.data)))
    if POOR_FIT in result.caveats:
        warnings.warn("this potential is a poor fit to its data.", stacklevel=2)
    elif result.caveats or result.status == Status.EXHAUSTED:
        warnings.warn(f"the verdict on this potential is {result.verdict}.", stacklevel=2)
    if choice.family.excluded_by_prior:
        warnings.warn(
            "only the prior excludes this family; it was fitted without it.", stacklevel=2
        )
    if family is None and len(result.families) > 1 and to != "latex":
        warnings.warn(
            f"{len(result.families)} families of potentials fit the data, and this is the first; "
            "choose another with --family.",
            stacklevel=2,
        )
    require_same_functions(result, where_present=True)
    with jax.enable_x64(True):
        return WRITERS[to](choice)
