"""What can be predicted, by name. A measurement not yet made is a data set of blank values."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from stabjax.analysis.conditions import Beam
from stabjax.base.checks import InputError
from stabjax.inversion.data import (
    AnalyzingPowers,
    CrossSections,
    IntegralCrossSection,
    PhaseShifts,
    SMatrix,
)
from stabjax.inversion.data.base import Data

# Any value that every kind of data accepts; predictions do not depend on it.
_BLANK = 0.5


class Observable(NamedTuple):
    """`name` is that of the function which computes it, as `sj.cross_section`."""

    name: str
    across: Literal["angle", "wave", "energy"]
    kind: Callable[..., Data]
    limits: tuple[float, float] = (-np.inf, np.inf)
    logarithmic: bool = False  # it spans decades, and is never 0
    period: float | None = None

    def blank(self, beam: Beam, where: Any = None, j: Any = None, *, absorbs: bool = False) -> Data:
        """A data set at the angles or waves `where`."""
        if self.across == "energy":
            return self.kind(_BLANK, beam)
        values = np.full(len(where), _BLANK)
        if self.across == "angle":
            return self.kind(where, values, beam)
        return self.kind(values + 0j if absorbs else values, beam, l=where, j=j)


_POSITIVE = (0.0, np.inf)
_INTEGRALS = ("reaction", "total", "elastic")
OBSERVABLES = {
    one.name: one
    for one in (
        Observable("cross_section", "angle", CrossSections, _POSITIVE, logarithmic=True),
        Observable(
            "rutherford_ratio",
            "angle",
            partial(CrossSections, ratio=True),
            _POSITIVE,
            logarithmic=True,
        ),
        Observable("analyzing_power", "angle", AnalyzingPowers, (-1.0, 1.0)),
        *(
            Observable(
                f"{kind}_cross_section",
                "energy",
                partial(IntegralCrossSection, kind=kind),
                _POSITIVE,
            )
            for kind in _INTEGRALS
        ),
        Observable("phase_shifts", "wave", PhaseShifts, period=np.pi),
        Observable("s_matrix", "wave", SMatrix, (-1.0, 1.0)),
    )
}
_OTHER_NAMES = {
    "ratio": "rutherford_ratio",
    "analysing_power": "analyzing_power",
    "phase_shift": "phase_shifts",
    **{kind: f"{kind}_cross_section" for kind in _INTEGRALS},
}


def observable_named(name: Any) -> Observable:
    key = str(name).replace("-", "_")
    try:
        return OBSERVABLES[_OTHER_NAMES.get(key, key)]
    except KeyError:
        raise InputError(
            f"{name!r:.60} is not an observable; choose from {', '.join(OBSERVABLES)}."
        ) from None


def observable_of(data: Data) -> Observable:
    return OBSERVABLES[data.observable]
