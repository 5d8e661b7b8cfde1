"""The kinds of data."""

from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import AnalyzingPowers, CrossSections, IntegralCrossSection
from stabjax.inversion.data.shifts import PhaseShifts, SMatrix

KINDS: tuple[type[Data], ...] = (
    PhaseShifts,
    SMatrix,
    CrossSections,
    AnalyzingPowers,
    IntegralCrossSection,
)

__all__ = [
    "KINDS",
    "AnalyzingPowers",
    "CrossSections",
    "Data",
    "IntegralCrossSection",
    "PhaseShifts",
    "SMatrix",
]
