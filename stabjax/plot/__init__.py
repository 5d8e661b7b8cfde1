"""Figures of a result or a study. Most functions draw on `ax`, or on new axes, and return them.

`report`, `misses` and `posterior` fill a whole figure. All need matplotlib, which is the `plot`
extra.
"""

from stabjax.plot.fits import fit, residuals
from stabjax.plot.global_fit import misses
from stabjax.plot.page import PAGE, index, report
from stabjax.plot.parameters import correlations, misfit_map, posterior
from stabjax.plot.potentials import potential, spin_orbit
from stabjax.plot.studies import convergence, data_profile, performance_profile

__all__ = [
    "PAGE",
    "convergence",
    "correlations",
    "data_profile",
    "fit",
    "index",
    "misfit_map",
    "misses",
    "performance_profile",
    "posterior",
    "potential",
    "report",
    "residuals",
    "spin_orbit",
]
