"""Choose the layout of a mesh, its step and the number of waves, so that what is asked converges.

A survey suggests a mesh. It is accepted once a finer one that also reaches further gives the same.
"""

import bisect
import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from stabjax.base.checks import MAX_STEPS, InputError, require
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.distant import WINDOW
from stabjax.scattering.solvers.grid.survey import MOST_PROBES, Survey, choose_probes, survey
from stabjax.scattering.solvers.grid.trials import (
    FEW_WAVES,
    WAVES_AT_A_TIME,
    Bench,
    Miss,
    Quantity,
    Trial,
    enough_waves,
)
from stabjax.scattering.solvers.mesh import Grid, Layout, softplus_position, span, step_count
from stabjax.scattering.solvers.solver import is_exact
from stabjax.scattering.solvers.waves import Field

# The coarsest mesh: radians of the wave in a step, lengths of the potential in a step, and steps
# for each power of e in r. These, and the next two, are first guesses: `convergence` refines the
# mesh until two trials agree, so they decide how many trials that takes, and never the accuracy.
_PHASE, _VARIATION, _STEPS_PER_E = 1.7, 1.5, 1.2
# Cells grow by this share of their distance from a finer one.
_GRADING = 0.5
# A cell costs about as much as this many of Numerov's steps, at the same accuracy.
_COST_OF_A_CELL = 12
# Below this phase shift, the wave at the end has too few digits of it.
_WEAK = 1e-6

# The share of the potential that may be left out when the scheme and the knee are chosen.
_USUAL_CUT = 1e-7

_SURVEYED = 16  # probes of a Woods-Saxon batch. The first are those with the extreme parameters.
# Similar wells share a survey: so many depths, and diffusenesses, to each factor of two.
_DEPTHS, _DIFFUSENESSES = 2, 8

# The inner and outer radius, and whether the tails and the potential go further.
Ends = tuple[float, float, bool, bool]

# The reference is this much finer, and leaves out this much less of the potential.
_FINER, _WIDER = 1.5, 100.0
# Shares of the allowed error for the mesh, and for the waves that are left out.
_MESH_SHARE, _WAVES_SHARE = 0.4, 0.1
# If the error falls only as the step does, the finer trial has twice the difference left.
_CAUTION = 4.0
# Refining ends after so many rounds, or after so many in which rounding has stopped all gain.
_MOST_ROUNDS, _PATIENCE = 14, 2
_LEAST_CUT = 1e-17  # under rounding
_SPARED_BY_A_DRAFT = 0.25  # the share of the probes, at far corners, for which it may be wrong
# A further trial costs the host more than these steps cost the solver, for many probes and for few.
_STEPS_WORTH_A_TRIAL = {True: 112, False: 160}

_TOO_LONG = (
    "the potential spans too many wavelengths; check k and units, and that it falls well faster "
    "than 1 / r^2."
)
EMISSION = (
    "The potential has a positive imaginary part, which emits particles, so that |S| can exceed 1 "
    "and a reaction cross section can be negative; absorption is a negative imaginary part."
)


class Designer:
    """Lays out meshes that leave out a share `cut` of the potential at each end.

    Args:
        lmax: The highest wave whose shift matters relative to itself.
        layers: The radius of layered potentials, which always go in cells.
        is_sample: Whether the probes stand for others between them.
    """

    def __init__(
        self, survey: Survey, field: Field, lmax: int, layers: float | None, is_sample: bool
    ) -> None:
        self.survey, self.field, self.lmax, self.layers = survey, field, lmax, layers
        r, rough = survey.r, survey.roughness
        if is_sample:  # a feature may lie anywhere between those that were seen
            rough = (
                np.minimum(
                    np.maximum.accumulate(rough * r), np.maximum.accumulate((rough * r)[::-1])[::-1]
                )
                / r
            )
        barrier = np.where(r > survey.bulk, lmax / 3, 0.0)
        self.density = np.max(
            [
                survey.wave_number / _PHASE,
                rough / _VARIATION,
                np.maximum(_STEPS_PER_E, barrier) / r,
            ],
            axis=0,
        )
        self._ends = lru_cache(maxsize=16)(self._found_ends)
        self.in_slabs = layers is not None or bool(survey.spots)
        self.knee, self.step = self._softplus(_USUAL_CUT)
        if not self.in_slabs:
            cells = len(self._edges(*self._ends(_USUAL_CUT, None)[:2]))
            self.in_slabs = span(self(_USUAL_CUT, None)) / self.step > _COST_OF_A_CELL * cells

    def __call__(self, cut: float, radius: float | None) -> Layout:
        """With a `radius`, the potential is taken to end there."""
        inner, outer, tail, own = self._ends(cut, radius)
        edges = tuple(self._edges(inner, outer)) if self.in_slabs else ()
        careful = self.survey.weakest < _WEAK
        return Layout(inner, outer, 0.0 if edges else self.knee, edges, tail, own, careful)

    def _found_ends(self, cut: float, radius: float | None) -> Ends:
        survey, field, r = self.survey, self.field, self.survey.r

        def reach(shares: np.ndarray, level: float = cut) -> float:
            return float(r[min(int(np.sum(shares > level)), len(r) - 1)])

        inner = float(r[max(int(np.sum(survey.within < cut)) - 1, 0)])
        own = self.layers or radius or reach(survey.beyond)
        # The correction at the edge of the charged sphere needs a few steps beyond it.
        known = max(reach(survey.known_beyond), 1.5 * field.charge_radius)
        varying = r[survey.roughness > np.maximum(field.k / 4, 20 / r)]
        # A long-range force may be faded out where it is weak and smooth, and where kr is well
        # beyond each wave's turning point, so that the phases of `distant` hold.
        fading = max(
            reach(survey.strength, 10 * cut**0.5),
            (20 + 1.5 * self.lmax + 4 * abs(field.eta)) * (_USUAL_CUT / cut) ** (1 / 8) / field.k,
            reach(survey.spin_orbit_beyond),
            field.charge_radius,
            self.layers or radius or 0.0,
            *varying[-1:],
            *(spot.r for spot in survey.spots),
        )
        if WINDOW * fading < max(own, known):
            return inner, WINDOW * fading, known > fading, own > fading
        outer = max(own, known)
        if outer <= r[1]:  # nothing scatters
            outer = 1 / field.k
        return min(inner, outer / (2 if inner > survey.bulk / 2 else 100)), outer, False, False

    def _softplus(self, cut: float) -> tuple[float, float]:
        """The knee and the step that meet the density with the fewest steps."""
        inner, outer = self._ends(cut, None)[:2]
        r, density = self._between(inner, outer)
        groups = np.arange(0, len(r), max(len(r) // 512, 1))
        r, density = r[groups], np.maximum.reduceat(density, groups)
        knees = outer * np.geomspace(1e-4, 4, 40)[:, None]
        steps = 1 / (-np.expm1(-r / knees) * density).max(axis=1)
        lengths = np.diff(softplus_position(np.array([inner, outer]), knees))[:, 0]
        best = np.argmin(lengths / steps)
        return float(knees[best, 0]), float(steps[best])

    def _between(self, inner: float, outer: float) -> tuple[np.ndarray, np.ndarray]:
        r = self.survey.r
        r = np.union1d(r[(r > inner) & (r < outer)], np.geomspace(inner, outer, 256))
        return r, np.interp(r, self.survey.r, self.density * self.survey.r) / r

    def _edges(self, inner: float, outer: float) -> np.ndarray:
        """Of cells that meet the density, with one edge on each jump of the potential or a tail."""
        r, density = self._between(inner, outer)
        width = np.maximum(1 / density, 1e-5 * r)
        width = np.minimum.accumulate(width - _GRADING * r) + _GRADING * r
        width = np.minimum.accumulate((width + _GRADING * r)[::-1])[::-1] - _GRADING * r
        count = np.append(0.0, np.cumsum(np.diff(r) / np.minimum(width[1:], width[:-1])))
        edges = [np.interp(np.linspace(0, count[-1], int(count[-1]) + 2), count, r)]
        for spot in self.survey.spots:
            doublings = np.log2(np.interp(spot.r, r, width) / spot.width + 1)
            offsets = spot.width / 2 * 2.0 ** np.arange(0 if spot.is_jump else doublings + 1)
            edges += [[spot.r], spot.r - offsets, spot.r + offsets]
        starts = [tail.start for tail in self.field.functions]
        inside = np.concatenate([*edges, starts, [self.field.charge_radius]])
        return np.union1d(inside[(inside > inner) & (inside < outer)], [inner, outer])


def designer_for(
    probes: Potential, field: Field, lmax: int, layers: float | None, is_sample: bool, slopes: bool
) -> Designer:
    """A survey takes longer than solving, so one well gets that of a slightly larger one.

    A loop over similar wells then finds its survey and its meshes made. The trials are still of the
    well itself. A barrier is not rounded, since the mesh begins where its own wave has died.
    """
    if isinstance(probes, WoodsSaxon):
        is_one_well = probes.batch_shape == (1,) and probes.parameters["V"][0] > 0
        if is_one_well and not (is_sample or field.functions):
            return _for_a_well(_rounded_up(probes), field, lmax, slopes)
        probes = probes[:_SURVEYED]
    return Designer(survey(probes, field, lmax, slopes=slopes), field, lmax, layers, is_sample)


def _rounded_up(well: WoodsSaxon) -> tuple[tuple[str, float], ...]:
    """Radii move by less than the sharpest diffuseness, so an edge stays where the mesh is fine."""

    def raised(value: float, rungs: int) -> float:
        size = 2 ** (math.ceil(rungs * math.log2(abs(value))) / rungs) if value else 0.0
        return math.copysign(size, value)

    given = {name: float(values[0]) for name, values in well.parameters.items()}
    unit = raised(min(value for name, value in given.items() if name[0] == "a"), 1) / 2

    def rounded(name: str, value: float) -> float:
        if name[0] == "R":
            return value + -value % unit
        return raised(value, _DIFFUSENESSES if name[0] == "a" else _DEPTHS)

    return tuple((name, rounded(name, value)) for name, value in given.items())


@lru_cache(maxsize=128)
def _for_a_well(
    parameters: tuple[tuple[str, float], ...], field: Field, lmax: int, slopes: bool
) -> Designer:
    well = WoodsSaxon(**{name: np.array([value]) for name, value in parameters})
    return Designer(survey(well, field, lmax, slopes=slopes), field, lmax, None, False)


class Demand(NamedTuple):
    """How a grid will be used."""

    slopes: bool = False  # for derivatives
    is_sample: bool = False  # for other potentials, among and around the given ones
    probes: int = MOST_PROBES
    waves: int = FEW_WAVES  # the fewest that a trial's program has room for
    is_one_off: bool = False  # for the given potentials alone, so that a trial is the answer
    draft: float | None = None  # for a search alone: the share of the potential that may be cut


class Converged(NamedTuple):
    grid: Grid
    warnings: tuple[str, ...] = ()  # one for each shortfall
    trial: Trial | None = None  # of all the potentials on that grid, if the demand `is_one_off`


def converge(
    potentials: Potential, field: Field, grid: Grid, quantities: Sequence[Quantity], demand: Demand
) -> Converged:
    """The grid completed for concrete `potentials`."""
    layers = _radius_of_layers(potentials, field, grid)
    field = dataclasses.replace(field, k=float(np.max(field.k)))
    if layers and is_exact(potentials, field) and grid.lmax is None:
        return Converged(Grid(layers, layers, enough_waves(field.k, layers), grid.tolerance))

    count = math.prod(potentials.batch_shape)
    is_sample = demand.is_sample or count > demand.probes
    slopes = demand.slopes and layers is None and bool(jax.tree.leaves(potentials))
    probes = choose_probes(potentials, demand.probes)
    spared = _SPARED_BY_A_DRAFT if demand.draft else 0.0
    bench = Bench(probes, field, quantities, grid.tolerance, slopes, spared, demand.waves)
    if layers and is_exact(potentials, field):
        exact = bench.run(Grid(layers, layers, None, grid.tolerance))
        return Converged(*_as_given(bench, grid, exact, None))

    lmax = max((one.lmax or 0) * one.is_relative for one in quantities)
    design = designer_for(probes, field, lmax, layers, is_sample, slopes)
    seen = design.survey
    warnings = seen.warnings + (EMISSION,) * (seen.emits and layers is None)
    if seen.moving_jump and (is_sample or slopes):
        warnings += (
            f"The potential jumps at r = {seen.moving_jump:.4g}, and a parameter moves the jump. "
            "Derivatives leave that movement out, and a grid is accurate only where it was tried; "
            "use Layers, or give the edge a width.",
        )

    rough, fine, cut, miss = _refined(bench, design, demand._replace(is_sample=is_sample))
    # A few potentials cost little on the finer grid, which has been solved for already.
    best = fine if miss.size > _MESH_SHARE or not is_sample else rough
    if miss.size > 1:
        warnings += (
            f"The solver has not converged: {miss.describe(_CAUTION)}. The potential may be too "
            "rough or long, or the result too small to be told from rounding.",
        )
    is_ours = dataclasses.replace(grid, tolerance=Grid.tolerance) == Grid()
    if is_ours and demand.is_one_off and not is_sample:
        return Converged(best.grid, warnings, best)
    chosen = dataclasses.replace(best.grid, lmax=_fewest_waves(bench, best))
    if is_ours:
        return Converged(chosen, warnings)
    if grid.layout or (grid.radius and layers is None):
        layout = _stretched(grid) if grid.layout else design(cut, grid.radius)
        chosen = _with_layout(chosen, layout)
    given, shortfalls = _as_given(bench, grid, fine, chosen)
    return Converged(given, warnings + shortfalls)


def blind_grid(potentials: Potential, field: Field, grid: Grid) -> Grid:
    """A given step and radius, completed without sight of the potential."""
    assert grid.radius is not None and grid.step is not None
    if grid.layout:
        return dataclasses.replace(grid, layout=_stretched(grid))
    # A stand-in of unit strength has the mesh begin well inside any potential of this radius.
    is_layered = isinstance(potentials, Layers)
    stand_in = Layers([[grid.radius / 100]], [[-1e4 * field.energy_scale / grid.radius**2]])
    design = Designer(survey(stand_in, field, 0), field, 0, grid.radius, False)
    layout = dataclasses.replace(design(0.03 * grid.tolerance, grid.radius), careful=False)
    if is_layered:
        parts = max(span(layout) / grid.step, 0.3 * grid.tolerance ** (-1 / 4))
        return dataclasses.replace(grid, step=span(layout) / math.ceil(parts), layout=layout)
    if not any(tail.start for tail in field.functions):
        knee = max(grid.radius / 30, 3 * grid.step)
        layout = dataclasses.replace(layout, edges=(), knee=knee)
    return dataclasses.replace(grid, layout=layout)


def _radius_of_layers(potentials: Potential, field: Field, grid: Grid) -> float | None:
    if not isinstance(potentials, Layers):
        return None
    needed = max(float(np.max(potentials.radii, initial=0.0)), 1e-30 / np.max(field.k))
    if grid.radius is not None and grid.radius < needed:
        raise InputError(f"the layers reach r = {needed:g}; give a grid of that radius or more.")
    # Rounded up, so that a grid made for examples has room for layers a little wider.
    return grid.radius or 2 ** (math.floor(8 * math.log2(needed) + 1) / 8)


def _refined(bench: Bench, design: Designer, demand: Demand) -> tuple[Trial, Trial, float, Miss]:
    """The trial and its reference that agree best, the trial's cut, and how far apart they are."""
    order, careful = 4 if design.in_slabs else 6, False
    cut = demand.draft or max(0.03 * bench.tolerance, _LEAST_CUT)
    # About what the tolerance needs. A few potentials begin finer, to be done with one round.
    fineness = (0.25 if demand.is_sample else 0.35) * max(bench.tolerance, 1e-12) ** (-1 / order)
    fineness = 1.0 if demand.draft else max(fineness, 1.0)

    if not (demand.draft or design.in_slabs) and bench.tolerance <= Grid.tolerance:
        coarsest = span(design(cut, None)) / design.step
        fineness = max(fineness, _STEPS_WORTH_A_TRIAL[demand.is_sample] / coarsest)

    def grid_at(cut: float, fineness: float) -> Grid:
        layout = design(cut, None)
        layout = dataclasses.replace(layout, careful=layout.careful or careful)
        step = span(layout) / math.ceil(fineness) if layout.edges else design.step / fineness
        return Grid(step, design.layers or layout.outer, None, bench.tolerance, layout)

    def finer(grid: Grid) -> float:
        """The fineness of a reference, counting the steps that rounding up gave."""
        assert grid.layout and grid.step
        if grid.layout.edges:
            return math.ceil(_FINER * span(grid.layout) / grid.step - 1e-9)
        return _FINER * design.step * (step_count(grid.layout, grid.step) + 1) / span(grid.layout)

    def steps_of_reference() -> int:
        grid = grid_at(cut / _WIDER, finer(grid_at(cut, fineness)))
        assert grid.layout and grid.step
        return step_count(grid.layout, grid.step)

    rounds: list[tuple[Trial, Trial, float, Miss]] = []
    stalled, is_last = 0, False
    while len(rounds) < _MOST_ROUNDS and stalled < _PATIENCE and not is_last:
        while (steps := steps_of_reference()) > MAX_STEPS and fineness > 0.7:
            fineness, is_last = fineness * min(0.9, MAX_STEPS / steps), True
        grid = grid_at(cut, fineness)
        try:
            require(steps <= MAX_STEPS, _TOO_LONG)
            trial, reference = bench.run(grid), bench.run(grid_at(cut / _WIDER, finer(grid)))
        except InputError:  # a limit of size, which an earlier round may have stayed within
            if not rounds:
                raise
            break
        miss = bench.compare(trial, reference)
        has_gained = not rounds or miss.size < min(one[-1].size for one in rounds) / 2
        rounds.append((trial, reference, cut, miss))
        if miss.size <= _MESH_SHARE:
            break

        between = bench.run(grid_at(cut, finer(grid)))
        of_step, of_cut = bench.compare(trial, between).size, bench.compare(between, reference).size
        if not has_gained and abs(trial.waves.scattered - between.waves.scattered).max() < 2e-11:
            # Rounding has been reached, and only the integrals can get below it.
            stalled, careful = stalled + careful, True
        if of_step > _MESH_SHARE / 2:
            gain = (4 * of_step / _MESH_SHARE) ** (1 / order)
            fineness = max(fineness * min(gain, 3.0), math.ceil(fineness) * design.in_slabs + 1e-6)
        if of_cut > max(_MESH_SHARE / 2, of_step / 2):
            cut = max(cut / min(10 * of_cut, 1e4), _LEAST_CUT)
    return min(rounds, key=lambda one: one[-1].size)


def _fewest_waves(bench: Bench, trial: Trial) -> int | None:
    layout, most = trial.grid.layout, trial.grid.lmax
    if most is None or (layout and (layout.distant_tail or layout.distant_potential)):
        return most
    choices = [*range(WAVES_AT_A_TIME - 1, most, WAVES_AT_A_TIME), most]
    choices = [lmax for lmax in choices if lmax >= bench.least_lmax]

    def is_enough(lmax: int) -> bool:
        return bench.compare(trial.up_to(lmax), trial).size <= _WAVES_SHARE

    return choices[bisect.bisect_left(choices[:-1], True, key=is_enough)]


def _stretched(grid: Grid) -> Layout:
    """The grid's layout, out to a radius that the user has raised since."""
    layout, radius = grid.layout, grid.radius
    assert layout is not None
    if radius is None or radius <= layout.outer:
        return layout
    count = math.ceil((radius - layout.outer) / span(layout)) if layout.edges else 0
    edges = (*layout.edges, *np.linspace(layout.outer, radius, count + 1)[1:])
    return dataclasses.replace(layout, outer=radius, edges=edges)


def _with_layout(grid: Grid, layout: Layout) -> Grid:
    """About as fine as it was."""
    assert grid.layout is not None and grid.step is not None
    step = grid.step * (
        span(layout) / span(grid.layout) if layout.edges and grid.layout.edges else 1
    )
    return dataclasses.replace(grid, step=step, layout=layout)


def _as_given(
    bench: Bench, given: Grid, reference: Trial, chosen: Grid | None
) -> tuple[Grid, tuple[str, ...]]:
    """The user's choices in place of ours, one by one, with a warning for each that does harm."""
    grid, warnings, trial = chosen or reference.grid, [], reference
    for name, title in (
        ("radius", "The matching radius"),
        ("step", "The step"),
        ("lmax", "lmax ="),
    ):
        value = getattr(given, name)
        if value is None:
            continue
        grid, before = dataclasses.replace(grid, **{name: value}), trial
        if name == "lmax":
            trial = before.up_to(value) if bench.is_summed else before
        elif grid.layout:
            trial = bench.run(grid)
        if (miss := bench.compare(trial, before, lenient=True)).size > 1:
            warnings.append(
                f"{title} {value:.3g} has not converged: {miss.describe()} (leave {name} unset)."
            )
    return grid, tuple(warnings)
