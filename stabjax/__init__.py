"""Inverse scattering by the Stability Index method."""

from stabjax.base.checks import InputError
from stabjax.inversion.batch import Results, invert_batch
from stabjax.inversion.invert import choose_layers, invert
from stabjax.inversion.layer_space import LayerSpace
from stabjax.inversion.problem import ScatteringProblem
from stabjax.inversion.result import Result
from stabjax.inversion.shifts import PhaseShifts, SMatrix
from stabjax.scattering.collision import Collision
from stabjax.scattering.layers import Layers, distance, norm
from stabjax.search.driver import conclude, init, solve, step
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.optax_adapter import Optax
from stabjax.search.local.powell import Powell
from stabjax.search.local.protocol import Descent
from stabjax.search.problem import Problem
from stabjax.search.settings import IRRS
from stabjax.search.solution import Solution, Status
