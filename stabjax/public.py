"""The names that `stabjax` offers."""

import stabjax.plot as plot
from stabjax.analysis.bench.compare import compare_methods
from stabjax.analysis.bench.study import Study
from stabjax.analysis.comparison import compare_with_global
from stabjax.analysis.misfit import misfit
from stabjax.analysis.posterior.sampling import sample
from stabjax.analysis.prediction import predict
from stabjax.analysis.suggestion import suggest
from stabjax.base.checks import InputError
from stabjax.batches.invert import invert_batch
from stabjax.files.export import export
from stabjax.files.potentials import read_potential
from stabjax.files.reader import contents, read
from stabjax.files.results.storage import load, save
from stabjax.inversion.batch import Results
from stabjax.inversion.data import (
    AnalyzingPowers,
    CrossSections,
    IntegralCrossSection,
    PhaseShifts,
    SMatrix,
)
from stabjax.inversion.driver import State, conclude, init, solve, step
from stabjax.inversion.estimate import Estimate, estimate
from stabjax.inversion.invert import invert
from stabjax.inversion.model_choice import choose_knots, choose_layers, shape_free
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.problem import Problem
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.solution import Solution
from stabjax.inversion.spaces import (
    GlobalSpace,
    LayerSpace,
    SmoothSpace,
    SplineSpace,
    TabulatedSpace,
    WoodsSaxonSpace,
)
from stabjax.inversion.spaces.optical import optical_space
from stabjax.inversion.spaces.published import global_space
from stabjax.library.catalogue import find_data
from stabjax.scattering.collision import Collision
from stabjax.scattering.observables.functions import (
    amplitude,
    analyzing_power,
    converged_grid,
    cross_section,
    elastic_cross_section,
    phase_shifts,
    reaction_cross_section,
    rutherford_ratio,
    s_matrix,
    total_cross_section,
    transmission,
)
from stabjax.scattering.potentials.global_sets import global_potential
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.moments import rms_radius, volume_integral
from stabjax.scattering.potentials.norms import distance, norm
from stabjax.scattering.potentials.smooth import Smooth
from stabjax.scattering.potentials.tabulated import Tabulated
from stabjax.scattering.potentials.tails import Coulomb, Tail
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.local.adapters import CMAES, Optax, Optimistix
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import OnHost
from stabjax.search.local.powell import Powell
from stabjax.search.local.stepwise import Descent, Stepwise
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Status

__all__ = [
    "CMAES",
    "IRRS",
    "AnalyzingPowers",
    "Collision",
    "Coulomb",
    "CrossSections",
    "Descent",
    "Estimate",
    "GlobalSpace",
    "Grid",
    "InputError",
    "IntegralCrossSection",
    "LayerSpace",
    "Layers",
    "LevenbergMarquardt",
    "ModelBased",
    "OnHost",
    "Optax",
    "Optimistix",
    "PhaseShifts",
    "Posterior",
    "Powell",
    "Problem",
    "Result",
    "Results",
    "SMatrix",
    "ScatteringProblem",
    "Smooth",
    "SmoothSpace",
    "Solution",
    "SplineSpace",
    "State",
    "Status",
    "Stepwise",
    "Study",
    "Tabulated",
    "TabulatedSpace",
    "Tail",
    "WoodsSaxon",
    "WoodsSaxonSpace",
    "amplitude",
    "analyzing_power",
    "choose_knots",
    "choose_layers",
    "compare_methods",
    "compare_with_global",
    "conclude",
    "contents",
    "converged_grid",
    "cross_section",
    "distance",
    "elastic_cross_section",
    "estimate",
    "export",
    "find_data",
    "global_potential",
    "global_space",
    "init",
    "invert",
    "invert_batch",
    "load",
    "misfit",
    "norm",
    "optical_space",
    "phase_shifts",
    "plot",
    "predict",
    "reaction_cross_section",
    "read",
    "read_potential",
    "rms_radius",
    "rutherford_ratio",
    "s_matrix",
    "sample",
    "save",
    "shape_free",
    "solve",
    "step",
    "suggest",
    "total_cross_section",
    "transmission",
    "volume_integral",
]
