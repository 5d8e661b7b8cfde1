"""The prior of KD03's coefficients.

Koning and Delaroche fitted the total cross sections of neutrons on many more targets than a refit
usually has. So the coefficients may each move, but only together, in ways that keep those cross
sections. With independent priors, totals that were kept out of a fit were missed by 2%.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float

from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.priors.marginals import Marginal, Prior
from stabjax.inversion.spaces.published import PublishedSpace, step_of
from stabjax.scattering.collision import Collision
from stabjax.scattering.observables.functions import total_cross_section
from stabjax.scattering.potentials.global_sets import KD03, koning_delaroche
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon

# At each of these targets and energies in MeV, KD03's total cross section is trusted to this share.
# That is as much as some 600 measurements would say, about which single nuclei scatter by 1.7%.
_TARGETS, _ENERGIES = ("27Al", "56Fe", "90Zr", "120Sn", "208Pb"), (10, 16, 25, 40, 65, 100, 180)
_TRUST = 0.004
# Widths are in units of a coefficient's typical change, `step_of`. The first is that of a central
# term before the totals narrow it, and the second is the least that any combination keeps.
_CENTRAL_WIDTH, _LEAST_WIDTH = 0.5, 0.02
_DIFFERENCE = 1e-3  # likewise, for derivatives


def published_prior(space: PublishedSpace) -> Prior:
    """Coefficients that are not searched do not narrow the prior of those that are."""
    names = sorted(space.names)
    places = [[*KD03].index(name) for name in names]
    covariance = _covariance()[np.ix_(places, places)]
    widths = np.diag(covariance) ** 0.5
    marginals = {
        name: Marginal.normal(KD03[name], width * step_of(name))
        for name, width in zip(names, widths, strict=True)
    }
    return Prior(marginals, "KD03", correlations=covariance / np.outer(widths, widths))


@functools.cache
def _covariance() -> Float[np.ndarray, "coefficients coefficients"]:
    """That of all coefficients, in units of their typical changes."""
    widths = np.array([1.0 if "so" in name else _CENTRAL_WIDTH for name in KD03])
    with untraced(), jax.enable_x64(True):
        slopes = _slopes_of_totals() / _TRUST
    precision = np.diag(widths**-2) + slopes.T @ slopes
    return np.linalg.inv(precision) + _LEAST_WIDTH**2 * np.eye(len(widths))


def _slopes_of_totals() -> Float[np.ndarray, "collisions coefficients"]:
    """Of their logarithms. With lengths in units of 1 / k, all collisions are one batch."""
    pairs = [Collision("n", x, energy, relativistic=True) for x in _TARGETS for energy in _ENERGIES]
    table = np.array([(one.energy, one.A, one.Z, one.k, one.energy_scale) for one in pairs])
    energy, A, Z, k, scale = table.T[..., None]
    moves = _DIFFERENCE * np.eye(len(KD03), 1 + len(KD03), 1)  # the first column has none
    moved = {name: KD03[name] + step_of(name) * own for name, own in zip(KD03, moves, strict=True)}
    values = koning_delaroche(energy, A, Z, proton=0, **moved)
    wells = {name: k * values[name] for name in ("R", "a", "Rw", "aw", "Rd", "ad", "Rso", "aso")}
    wells |= {name: values[name] / (scale * k**2) for name in ("V", "W", "Wd")}
    wells |= {name: values[name] / scale for name in ("Vso", "Wso")}  # whose shape holds 1 / r^2
    totals = np.log(np.asarray(total_cross_section(WoodsSaxon(**wells), k=1.0)))
    return (totals[:, 1:] - totals[:, :1]) / _DIFFERENCE
