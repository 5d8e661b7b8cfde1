"""The study of `stabjax study`: what derivatives give, apart from what least squares gives.

A method either has derivatives or not, and either sees the residuals or only their sum of squares.
There is one of each kind at least, so each advantage can be measured with the other held fixed.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.analysis.bench.compare import compare_methods
from stabjax.analysis.bench.study import Study
from stabjax.base.checks import load_extra
from stabjax.base.pytree import Array
from stabjax.inversion.data import PhaseShifts
from stabjax.inversion.data.base import Data
from stabjax.inversion.problem import AbstractProblem, Problem
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces import LayerSpace, WoodsSaxonSpace
from stabjax.inversion.spaces.optical import optical_space, usual_ranges
from stabjax.scattering.observables.functions import phase_shifts
from stabjax.scattering.potentials.layers import Layers
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Residuals
from stabjax.search.local.adapters import CMAES, Optax
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import OnHost
from stabjax.search.local.powell import Powell
from stabjax.search.local.stepwise import LocalMethod

Function = Callable[[np.ndarray], np.ndarray]

# The paper's box and waves, with errors that make the minimum's cost about the number of data.
_BOX, _LMAX, _ERROR = (10.0, (-20.0, 0.0)), 30, 0.01
_LAYERS = (1, 2, 4, 10)
_NEAR = 0.01  # of the box: how far a start lies from the truth, so that it is in the truth's valley
_NEVER = 100_000  # evaluations, so that a solver ends by its own test or by the budget
_REACHES = (0.01, 0.03, 0.1)
_FEW_OPTICAL = 6  # parameters, beside all that the data can bear

# The pairs that differ in one thing, the favoured one first.
CONTRASTS = {
    "residuals, without derivatives": ("model-based", "COBYQA"),
    "residuals, with derivatives": ("LM", "L-BFGS"),
    "derivatives, without residuals": ("L-BFGS", "COBYQA"),
    "derivatives, with residuals": ("LM", "model-based"),
    "interpolation, over differences": ("model-based", "LM by differences"),
    "ours, beside its peer": ("model-based", "DFO-LS"),
}


class Roughness(NamedTuple):
    """What spoils the derivatives of a two-layer problem. All zero, nothing does."""

    noise: float = 0.0  # in each residual, in standard errors; it changes within 1e-6 of a point
    step: float = 0.0  # of a radial grid on which the potential is sampled
    kinks: float = 0.0  # 1 makes the cost the sum of the absolute residuals


ROUGH = {
    "noise": Roughness(noise=0.3),
    "coarse grid": Roughness(step=0.02),
    "kinks": Roughness(kinks=1.0),
}
# A smooth problem is solved to about 1 in chi2. A rough one's cost is not defined so finely.
_SMOOTH_TAU, _ROUGH_TAU = 1e-5, 1e-3


class StudyPart(NamedTuple):
    name: str
    study: Study
    tau: float
    settings: dict[str, str]  # that each method was tuned to


def candidates() -> dict[str, dict[str, LocalMethod]]:
    """Three settings of the one that matters most, for each method."""
    import optax

    for module in ("dfols", "evosax.algorithms"):
        load_extra(module, "study")

    def by_reach(make: Callable[[float], LocalMethod]) -> dict[str, LocalMethod]:
        return {f"reach {reach}": make(reach) for reach in _REACHES}

    return {
        "Powell": by_reach(lambda reach: Powell(reach=reach)),
        "CMA-ES": by_reach(lambda reach: CMAES(reach=reach)),
        "COBYQA": by_reach(lambda reach: OnHost(partial(_cobyqa, reach))),
        "L-BFGS": {f"memory {n}": Optax(optax.lbfgs(memory_size=n)) for n in (5, 10, 20)},
        "LM by differences": {
            f"step {h:g}": LevenbergMarquardt(differences=h) for h in (1e-8, 1e-4, 3e-3)
        },
        "model-based": by_reach(lambda reach: ModelBased(reach=reach)),
        "DFO-LS": by_reach(lambda reach: OnHost(partial(_dfols, reach))),
        "LM": {f"damping {d:g}": LevenbergMarquardt(damping=d) for d in (1e-5, 1e-3, 0.1)},
    }


def _cobyqa(reach: float, residuals: Function, start: Point, lower: Point, upper: Point) -> Point:
    from scipy.optimize import Bounds, minimize

    def cost(x: np.ndarray) -> float:
        return np.sum(residuals(x) ** 2)

    # Its scaled box runs from -1 to 1.
    options = {"scale": True, "initial_tr_radius": 2 * reach, "final_tr_radius": 2e-8}
    return minimize(cost, start, method="COBYQA", bounds=Bounds(lower, upper), options=options).x


def _dfols(reach: float, residuals: Function, start: Point, lower: Point, upper: Point) -> Point:
    options = {"scaling_within_bounds": True, "maxfun": _NEVER, "do_logging": False}
    solve = load_extra("dfols", "study").solve
    return solve(residuals, start, bounds=(lower, upper), rhobeg=reach, **options).x


def parts(
    key: PRNGKeyArray, problems: int, starts: int, budget: int, measured: Sequence[Data] = ()
) -> Iterator[StudyPart]:
    """Each method is first tuned on other problems of the kind, with half as many starts."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    kinds, tried = {"layers": Roughness(), **ROUGH}, candidates()
    taus = {kind: _SMOOTH_TAU if kind == "layers" else _ROUGH_TAU for kind in kinds}

    def study(cases: Sequence[_Example], methods: dict[str, LocalMethod]) -> Study:
        named = {f"{n}: {len(one.truth)} parameters": one.problem for n, one in enumerate(cases)}
        _, starts, truths = zip(*cases, strict=True)
        return compare_methods(key, named, methods, starts, budget, truths=truths)

    few = max(problems // 2, 1), max(starts // 2, 1)
    tuning = study(
        [_example(random, few[1], 2, one) for one in kinds.values() for _ in range(few[0])],
        {f"{name}, {setting}": one for name in tried for setting, one in tried[name].items()},
    )
    for number, (kind, roughness) in enumerate(kinds.items()):
        needed, own = (
            tuning.evaluations_to(taus[kind]),
            slice(number * few[0], (number + 1) * few[0]),
        )
        # The mean logarithm, with twice the budget for a start that is never solved.
        score = {n: np.log(np.minimum(one[own], 2 * budget)).mean() for n, one in needed.items()}
        settings = {n: min(tried[n], key=lambda setting: score[f"{n}, {setting}"]) for n in tried}
        methods = {name: tried[name][setting] for name, setting in settings.items()}
        if kind != "layers":
            cases = [_example(random, starts, 2, roughness) for _ in range(problems)]
            yield StudyPart(kind, study(cases, methods), taus[kind], settings)
            continue
        cases = [_example(random, starts, layers) for layers in _LAYERS for _ in range(problems)]
        yield StudyPart(kind, study(cases, methods), taus[kind], settings)
        if measured:
            optical = compare_methods(key, _optical(measured), methods, 2 * starts, budget)
            yield StudyPart("measured", optical, _SMOOTH_TAU, settings)


class _Example(NamedTuple):
    problem: AbstractProblem
    starts: Points
    truth: Point


def _example(
    random: np.random.Generator, starts: int, layers: int, roughness: Roughness | None = None
) -> _Example:
    """A potential whose layers are all seen, with starts near it."""
    radii = 1 + 7 * (np.arange(layers) + random.uniform(0.3, 1.0, layers)) / layers
    truth, space = np.append(radii, random.uniform(-18, -1, layers)), LayerSpace(layers, *_BOX)
    near = truth + _NEAR * space.width * random.normal(size=(starts, len(truth)))
    near, k = np.clip(near, space.lower, space.upper), random.uniform(1, 4)
    if roughness and roughness.step:
        truth[:layers] = roughness.step * np.round(radii / roughness.step)
    delta = random.normal(phase_shifts(Layers(*np.split(truth, 2)), k, _LMAX), _ERROR)
    if roughness is None:
        return _Example(ScatteringProblem(PhaseShifts(delta, k, error=_ERROR), space), near, truth)
    ripples = 1e6 * random.normal(size=(_LMAX + 1, len(truth)))
    arguments = delta, np.array(k), np.array(roughness), ripples
    problem = Problem(_rough_residuals, space.lower, space.upper, args=arguments, error=1.0)
    return _Example(problem, near, truth)


def _rough_residuals(
    x: Point, delta: Array, k: Array, roughness: Array, ripples: Array
) -> Residuals:
    noise, step, kinks = roughness
    radii = jnp.sort(x[:2])
    radii = jnp.where(step > 0, step * jnp.round(radii / jnp.where(step > 0, step, 1.0)), radii)
    differences = phase_shifts(Layers(radii, x[2:]), k, _LMAX) - delta
    differences = differences - jnp.pi * jnp.round(differences / jnp.pi)
    residuals = differences / _ERROR + noise * 2**0.5 * jnp.sin(ripples @ x)
    return jnp.where(kinks > 0, residuals / (residuals**2 + 1e-30) ** 0.25, residuals)


def _optical(data: Sequence[Data]) -> dict[str, AbstractProblem]:
    """The box of a fit with no flags, and its first parameters with the rest at usual values."""
    whole, collision = optical_space(data), data[0].collision
    assert collision is not None
    usual = usual_ranges(collision, whole.has_spin_orbit).typical
    few: dict[str, Any] = whole.parameters | {
        name: usual[name] for name in whole.names[_FEW_OPTICAL:]
    }
    spaces = (WoodsSaxonSpace(**few), whole)
    return {f"{len(one.names)} parameters": ScatteringProblem(data, one) for one in spaces}
