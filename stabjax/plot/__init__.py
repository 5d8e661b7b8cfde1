"""Figures of a result. Most functions draw on `ax`, or on new axes, and return them.

`report` and `posterior` fill a whole figure. All need matplotlib, which is the `plot` extra.
"""

from stabjax.plot.fits import fit, residuals
from stabjax.plot.page import PAGE, index, report
from stabjax.plot.parameters import correlations, misfit_map, posterior
from stabjax.plot.potentials import potential, spin_orbit

__all__ = [
    "PAGE",
    "correlations",
    "fit",
    "index",
    "misfit_map",
    "posterior",
    "potential",
    "report",
    "residuals",
    "spin_orbit",
]
