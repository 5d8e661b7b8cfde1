"""From the argument `prior` to a `Prior`. "systematics" is centred on a global potential.

Depths are known far worse than volume integrals, since a deeper and narrower well scatters much
alike. So the priors are on Jv and Jw, in place of V and of the main absorption's depth.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Data
from stabjax.inversion.model import bare
from stabjax.inversion.priors.marginals import (
    EXAMPLE,
    MOMENTS,
    Marginal,
    Prior,
    Range,
    marginals_of,
)
from stabjax.inversion.priors.published import published_prior
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.published import PublishedSpace
from stabjax.scattering.collision import NUCLEAR, Collision
from stabjax.scattering.potentials.global_sets import (
    CORRECTIONS,
    Corrected,
    choose_set,
    heavy_ion_potential,
    light_ion,
    usual_set,
)
from stabjax.scattering.potentials.moments import moments, radii_of
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII, WoodsSaxon
from stabjax.search.domain import Domain
from stabjax.search.objective import projected

Values = dict[str, float]

# How far measured potentials lie from the global ones, by `experiments/systematics.py`. Units are
# MeV and fm, with reduced radii, but for those that are shares of the centre.
SHARES = ("Jw", "rms_v", "rms_w")
WIDTHS: dict[str, Values] = {
    "nucleon": {
        "Jv": 14, "Jw": 0.13, "rms_v": 0.026, "rms_w": 0.045, "r0": 0.035, "a": 0.04,
        "W": 1.5, "rw": 0.1, "aw": 0.1, "rd": 0.054, "ad": 0.064,
        "Vso": 1, "Wso": 0.6, "rso": 0.056, "aso": 0.09,
    },
    "deuteron": {
        "Jv": 14, "Jw": 0.19, "rms_v": 0.029, "rms_w": 0.046, "r0": 0.036, "a": 0.035,
        "W": 2.9, "rw": 0.1, "aw": 0.1, "rd": 0.045, "ad": 0.06,
        "Vso": 0.84, "rso": 0.16, "aso": 0.4,
    },
    "mass 3": {
        "Jv": 78, "Jw": 0.26, "rms_v": 0.044, "rms_w": 0.074, "r0": 0.053, "a": 0.092,
        "rw": 0.16, "aw": 0.11,
    },
    "alpha": {
        "Jv": 37, "Jw": 0.27, "rms_v": 0.066, "rms_w": 0.1, "r0": 0.15, "a": 0.14,
        "rw": 0.19, "aw": 0.15,
    },
}  # fmt: skip
_KINDS = {"n": "nucleon", "p": "nucleon", "d": "deuteron", "t": "mass 3", "3He": "mass 3"}
# Those distributions have these energies in MeV, and targets from this A. Beyond them the widths
# are doubled, and grow with the energy. That is a judgement, and so are the next three.
_ENERGIES, _LIGHTEST, _BEYOND = (9.0, 200.0), 27, 2.0
_ANY_SPIN_ORBIT = {"Vso": 2.0, "rso": 0.2, "aso": 0.3}
# Both volume integrals of heavy ions are shares here.
_HEAVY_ION = {"Jv": 0.5, "Jw": 1.0, "r0": 0.15, "a": 0.12, "rw": 0.19, "aw": 0.15}
_HEAVY_ION |= {"rms_v": 0.15, "rms_w": 0.15}
# Their global potential describes only a tail, which a much deeper and narrower well has too. So
# these priors are wider by this factor on one side: the upper one, if it is positive.
_TOWARDS_DEEP_WELLS = {"Jv": 3.0, "r0": -3.0, "R": -3.0, "rw": -1.5, "Rw": -1.5}
# A rainbow of heavy ions needs a well like a folded one, whose narrow valley few random starts
# find. These have its shape, and its range of Jv and Jw in MeV fm^3.
_FOLDED_SHAPE = {"r0": 0.85, "a": 0.72, "rw": 1.1, "aw": 0.7}
_FOLDED_INTEGRALS = [(Jv, Jw) for Jv in (240, 280, 320, 360) for Jw in (60, 110)]

_DEPTHS = np.array([[1.0], [0.88], [1.12]])  # about half the way to the next family of an alpha

GivenPrior = str | Mapping[str, object] | Prior | None

_PROBES = 64  # points of the box, at which the derived values are looked at
_ROUNDING = 1e-9


class Centre(NamedTuple):
    name: str  # of the global potential
    kind: str  # its row in `WIDTHS`
    values: Values  # with reduced radii, and with the derived values


def centre_of(collision: Collision, name: str | None = None) -> Centre:
    ion = light_ion(collision)
    if ion is None:
        name, kind = "Akyuz-Winther", "heavy ion"
        values = heavy_ion_potential(
            collision.projectile_A, collision.projectile_Z, collision.A, collision.Z
        )
    else:
        chosen = choose_set(ion, name) if name else usual_set(ion)
        kind = _KINDS.get(ion.name, ion.name)
        name, values = chosen.name, chosen.within_its_range(ion.energy, ion.A, ion.Z)
        del values["Rc"]
    integrals = moments(WoodsSaxon(**values))
    derived = [*(-integrals[0] / collision.pairs), *radii_of(integrals)]
    reduced = {
        r: values.pop(R) / collision.radius_scale for r, R in REDUCED_RADII.items() if R in values
    }
    return Centre(
        name, kind, values | reduced | dict(zip(MOMENTS, map(float, derived), strict=True))
    )


def _corrects(space: Space) -> bool:
    """Whether its parameters are corrections to a global potential."""
    return isinstance(getattr(space, "model", None), Corrected)


def usual_points(data: Sequence[Data], space: Space) -> np.ndarray | None:
    """Starts for a search: the global potential, a shallower and a deeper one, and folded ones."""
    collision = data[0].collision
    if isinstance(space, PublishedSpace):
        return space.published[None]
    if _corrects(space):
        none = np.array([1.0 * name.startswith("N") for name in space.names])
        return none * np.where(np.array(space.names) == "NV", _DEPTHS, 1.0)
    if space.kind != "woods_saxon" or collision is None or collision.units != NUCLEAR:
        return None
    with untraced():
        centre = centre_of(collision)
        starts = [centre.values | {"V": centre.values["V"] * factor} for (factor,) in _DEPTHS]
        starts += _folded(collision) if centre.kind == "heavy ion" else []
    for values in starts:
        scale = collision.radius_scale
        values |= {R: scale * values[r] for r, R in REDUCED_RADII.items() if r in values}
    middles = dict(zip(space.names, (space.lower + space.upper) / 2, strict=True))
    return np.array([[(middles | values)[name] for name in space.names] for values in starts])


def _folded(collision: Collision) -> list[Values]:
    radii = {"R": _FOLDED_SHAPE["r0"], "Rw": _FOLDED_SHAPE["rw"]}
    radii = {name: collision.radius_scale * reduced for name, reduced in radii.items()}
    unit = WoodsSaxon(V=1.0, W=1.0, a=_FOLDED_SHAPE["a"], aw=_FOLDED_SHAPE["aw"], **radii)
    real, imaginary = -np.asarray(moments(unit))[0] / collision.pairs
    return [_FOLDED_SHAPE | {"V": Jv / real, "W": Jw / imaginary} for Jv, Jw in _FOLDED_INTEGRALS]


def systematic_marginals(
    data: Sequence[Data], space: Space, table: dict[str, Values] = WIDTHS
) -> tuple[str, dict[str, Marginal]]:
    """The name of the global potential, and the priors that suit the space."""
    collisions = [one.collision for one in data if one.collision and one.collision.units == NUCLEAR]
    require(
        len(collisions) == len(data),
        "the systematics are those of two nuclei; name the data's projectile, target and energy, "
        "or give a prior of your own.",
    )
    collision = collisions[0]  # whose derived values a result gives
    if not space.is_global and len({one.energy for one in collisions}) > 1:
        energy = float(np.median([one.energy for one in collisions]))
        collision = dataclasses.replace(collision, energy=energy)
    centre = centre_of(collision, space.model.name if _corrects(space) else None)  # type: ignore[attr-defined]
    means, widths = dict(centre.values), _widths(centre, collision, table)
    for reduced, radius in REDUCED_RADII.items():
        if reduced in widths:
            means[radius], widths[radius] = (
                collision.radius_scale * x[reduced] for x in (means, widths)
            )
    if _corrects(space):
        middle = sorted(collisions, key=lambda one: one.energy)[len(collisions) // 2]
        there = centre_of(middle, centre.name)
        for name, width in _widths(there, middle, table).items():
            if name in CORRECTIONS and there.values[name] > 0:
                is_a_factor = name[0] in "VW"
                means[CORRECTIONS[name]] = 1.0 * is_a_factor
                widths[CORRECTIONS[name]] = width / (there.values[name] if is_a_factor else 1.0)
    names = _telling(space, centre)
    marginals = {n: Marginal.normal(means[n], widths[n]) for n in names if n in widths}
    for name in marginals.keys() & _TOWARDS_DEEP_WELLS.keys() if centre.kind == "heavy ion" else ():
        sides = np.sort([-np.sign(factor := _TOWARDS_DEEP_WELLS[name]), 0.0, factor])
        values = means[name] + widths[name] * sides
        marginals[name] = Marginal(values, np.sign(sides), marginals[name].support)
    return centre.name, marginals


def _widths(centre: Centre, collision: Collision, table: dict[str, Values]) -> Values:
    ion = light_ion(collision)
    if ion is None:
        widths, shares, factor = _HEAVY_ION, ["Jv", *SHARES], 1.0
    else:
        widths, shares = _ANY_SPIN_ORBIT | table[centre.kind], [*SHARES]
        is_covered = _ENERGIES[0] <= ion.energy <= _ENERGIES[1] and ion.A > _LIGHTEST - 0.5
        factor = 1.0 if is_covered else _BEYOND * max(ion.energy / _ENERGIES[1], 1.0)
    return {
        name: factor * width * (abs(centre.values[name]) if name in shares else 1.0)
        for name, width in widths.items()
        if name in centre.values
    }


def _telling(space: Space, centre: Centre) -> list[str]:
    """The values that have a prior. A shape has one only if it means what the global one does."""
    derived = ["Jv", "Jw"] if space.absorbs else ["Jv"]
    if _corrects(space):
        is_main = {"NV", "NWd" if "NWd" in space.names else "NW"}
        return derived + [name for name in space.names if name not in is_main]
    if space.kind != "woods_saxon":
        return derived + ["rms_v", "rms_w"][: len(derived)]
    terms = {*space.names, *space.fixed} & {"W", "Wd"}
    names = [name for name in space.names if name not in ("V", "W", "Wd")]
    if terms == centre.values.keys() & {"W", "Wd"}:
        return derived + names + ["W"] * ({"W", "Wd"} <= set(space.names))
    return derived + [name for name in names if name[-1] not in "wd"] + ["rms_w"] * space.absorbs


def check_prior(given: object) -> None:
    """What can be said without the data."""
    if callable(given):
        raise InputError(
            f"a fit takes a prior for each value, as in {EXAMPLE}; a function of all the "
            "parameters is for `sample`."
        )
    if not isinstance(given, Mapping | Prior | None) and given not in ("systematics", "none"):
        raise InputError(
            f'prior is "systematics", None, or a dict such as {EXAMPLE}, not {given!r:.60}.'
        )


def prior_for(given: GivenPrior, data: Sequence[Data], domain: Domain) -> Prior | None:
    """`domain` is a space of potentials, or any other with no data."""
    check_prior(given)
    if given is None or given == "none" or isinstance(given, Prior):
        return given if isinstance(given, Prior) else None
    if isinstance(given, str) and isinstance(domain, PublishedSpace):
        return published_prior(domain)
    collision = data[0].collision if data else None
    pairs, source = collision.pairs if collision else 1.0, ""
    ranges: dict[str, Range] = {
        name: (float(low), float(high))
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
    }
    if isinstance(domain, Space) and (isinstance(given, str) or given.keys() - ranges.keys()):
        ranges = ranges | {n: x for n, x in _derived(domain, collision).items() if n not in ranges}
    if isinstance(given, str):
        require(isinstance(domain, Space), "only a potential has systematics; give your own prior.")
        source, usual = systematic_marginals(data, domain)  # type: ignore[arg-type]
        given = {name: one for name, one in usual.items() if name in ranges}
    marginals = marginals_of(given, ranges, domain.names)
    return Prior(marginals, source, pairs) if marginals else None


def _derived(space: Space, collision: Collision | None) -> dict[str, Range]:
    """Roughly what the box allows, for those that are finite and that a free parameter moves."""
    shares = np.random.default_rng(0).uniform(size=(_PROBES, len(space.names)))
    points = space.lower + space.width * shares
    if not space.is_smooth:  # layers have their radii in order
        points = np.asarray(projected(bare(space), points))
    integrals = np.asarray(moments(space.potential_for(points, collision)))
    integrals = np.pad(integrals, [(0, 0), (0, 0), (0, 2 - integrals.shape[-1])])
    ranges, pairs = {}, collision.pairs if collision else 1.0
    for name, column in zip(
        MOMENTS, np.c_[-integrals[:, 0] / pairs, radii_of(integrals)].T, strict=True
    ):
        values = column[np.isfinite(column)]
        if values.size and (span := np.ptp(values)) > _ROUNDING * abs(values).max():
            ranges[name] = (float(values.min() - span), float(values.max() + span))
    return ranges
