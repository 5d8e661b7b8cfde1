"""An input of Frescox for the elastic scattering of a potential, as its input manual defines it.

Its Woods-Saxon shapes are ours: positive depths attract or absorb, the surface term peaks at its
depth, and the spin-orbit term has the factor 2 fm^2 and multiplies j(j + 1) - l(l + 1) - s(s + 1).
Its radii are reduced, by ap^(1/3) + at^(1/3). Any other shape is a table in the file fort.4.
"""

import math
import re
import textwrap
import warnings
from typing import Any

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.files.export.choice import Choice
from stabjax.scattering.collision import HEAVIEST_LIGHT_ION, NUCLEAR, Collision
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.tails import Tail, charge_radius
from stabjax.scattering.potentials.woods_saxon import thomas_term, woods_saxon

TABLE, SIGNATURE = "fort.4", "stabjax:"  # the file that Frescox reads shapes from, and our mark

_COULOMB, _VOLUME, _SURFACE, _SPIN_ORBIT = range(4)  # its types of potential
_COMPLEX_TABLE = 9  # its shape that is read from the file
# Numerov's error goes as the fourth power of the phase of a step, in rad. Past so many waves that
# touch the nucleus, backward cross sections fall so low that the phase must shrink, to a limit.
_PHASE_OF_A_STEP, _FEW_WAVES, _LEAST_PHASE = 0.1, 8, 0.03
_LONGEST_STEP, _STEP_AT_AN_EDGE = 0.05, 0.01  # fm
_NEGLIGIBLE = 1e-6  # MeV
_FARTHEST = 200.0  # fm
_COMMENT = 78  # characters to a line


def input_file(choice: Choice) -> str:
    collision = _collision(choice)
    step, radius = _grid(choice)
    has_spin_orbit = choice.result.space.has_spin_orbit
    settings = [
        f" &FRESCO hcm={step:g} rmatch={radius:g}",
        f"   jtmin=0 jtmax={math.ceil(collision.k * radius) + 10} absend=-1",
        # 'a' takes the exact momentum, and 'r' the reduced mass of the total energies.
        *["   rela='ar'"] * collision.relativistic,
        f"   thmin=1 thmax=180 thinc=1 kqmax={int(has_spin_orbit)}",
        "   iter=0 ips=0 iblock=0 chans=1 smats=2 xstabl=1",
        f"   elab(1)={collision.energy:.10g} /",
    ]
    family = f", family {choice.number or 1}" * (len(choice.result.families) > 1)
    title = f"{collision}{family}, from stabjax: {choice.result.verdict}".replace("α", "alpha")
    lines = [
        " ".join(title.encode("ascii", "replace").decode().split())[:120],
        "NAMELIST",
        *settings,
        *_partition(collision),
        " &partition /",
        *_potential(choice, collision),
        " &pot /",
        " &overlap /",
        " &coupling /",
        # Frescox stops reading before these.
        *(f"! {line}" for text in choice.provenance() for line in textwrap.wrap(text, _COMMENT)),
    ]
    return "\n".join([*lines, ""])


def _collision(choice: Choice) -> Collision:
    collision = choice.collision
    if collision is None or collision.units != NUCLEAR:
        raise InputError(
            "Frescox computes collisions of nuclei, and this result is for "
            f"{collision or 'a bare wave number'}; export it --to csv."
        )
    return collision


def _partition(collision: Collision) -> list[str]:
    def name(text: str) -> str:
        return re.sub(r"[^A-Za-z\d-]", "", text.replace("α", "alpha"))[:8]

    spin, copy = collision.spin or 0.0, ""
    if collision.exchange and not spin:
        copy = " copyt=-1"  # the target is an exchanged projectile, which leaves even waves only
        warnings.warn(
            "for identical bosons Frescox prints half of the reaction cross section that stabjax "
            "gives, which counts reactions.",
            stacklevel=4,
        )
    elif collision.exchange:
        warnings.warn(
            "Frescox's exchange does not give the unpolarised cross section of identical particles "
            "with spin, so this input takes them as distinguishable.",
            stacklevel=4,
        )
    return [
        f" &PARTITION namep='{name(collision.projectile)}' "
        f"massp={collision.projectile_mass:.10g} zp={collision.projectile_Z}",
        f"   namet='{name(collision.target)}' masst={collision.target_mass:.10g} "
        f"zt={collision.Z} qval=0 nex=1 /",
        f" &STATES jp={spin:g} bandp=1 ep=0 cpot=1 jt=0 bandt=1 et=0{copy} /",
    ]


def _potential(choice: Choice, collision: Collision) -> list[str]:
    scale = collision.radius_scale
    heavy = collision.projectile_A * (collision.projectile_A > HEAVIEST_LIGHT_ION)
    # Frescox wants a sphere even where it holds no charge, and a small one is as good as a point.
    charge = charge_radius(choice.result.space.tail, collision) if collision.eta else 1.25 * scale
    lines = [
        f" &POT kp=1 type={_COULOMB} ap={heavy:.8g} at={collision.A:.8g} "
        f"rc={max(charge, 1e-3) / scale:.8g} /"
    ]
    if needs_table(choice):
        types = [_VOLUME, *[_SPIN_ORBIT] * choice.result.space.has_spin_orbit]
        return lines + [
            f" &POT kp=1 type={t} shape={_COMPLEX_TABLE} p1=1 p2=1 p3=1 /" for t in types
        ]

    given = {name: float(value) for name, value in choice.potential.parameters.items()}

    def term(first: int, depth: str, *endings: str) -> str:
        """A shape that is not given follows the next of `endings`, as in `WoodsSaxon`."""
        R, a = (next(given[x + end] for end in (*endings, "") if x + end in given) for x in "Ra")
        values = (given.get(depth, 0.0), R / scale, a)
        return " ".join(f"p{first + n}={value:.8g}" for n, value in enumerate(values))

    terms = {
        _VOLUME: (("V", "W"), term(1, "V"), term(4, "W", "w")),
        _SURFACE: (("Wd",), term(1, "", "d", "w"), term(4, "Wd", "d", "w")),
        _SPIN_ORBIT: (("Vso", "Wso"), term(1, "Vso", "so"), term(4, "Wso", "so")),
    }
    for kind, (depths, real, imaginary) in terms.items():
        if given.keys() & depths:
            lines += [f" &POT kp=1 type={kind} {real}", f"   {imaginary} /"]
    return lines


def needs_table(choice: Choice) -> bool:
    potential = choice.potential
    is_woods_saxon = getattr(potential, "function", None) is woods_saxon
    is_woods_saxon = is_woods_saxon and potential.spin_orbit in (None, thomas_term)
    return not is_woods_saxon or any(isinstance(tail, Tail) for tail in choice.result.space.tail)


def reads_a_table(text: str) -> bool:
    """Whether this is an input of Frescox with a shape from the file, which are 7 to 9."""
    return bool(re.search(r"&pot\b[^/]*\bshape\s*=\s*[789]\b", text, re.IGNORECASE))


def table_file(choice: Choice) -> str:
    """For each part a comment, the number of points, their step and start, and Re, Im in MeV."""
    _collision(choice)
    require(needs_table(choice), f"a Woods-Saxon input needs no {TABLE}; export it --to fresco.")
    step, radius = _grid(choice)
    r, lines = step * np.arange(round(radius / step) + 1), []
    for spin_orbit in (False, True)[: 1 + choice.result.space.has_spin_orbit]:
        values = _values(choice, r, step, spin_orbit=spin_orbit)
        lines += [f"{SIGNATURE} the {'spin-orbit' if spin_orbit else 'central'} potential in MeV"]
        lines += [f"{len(r)} {step:g} 0", *(f"{u.real:.8e} {u.imag:.8e}" for u in values)]
    return "\n".join([*lines, ""])


def _values(choice: Choice, r: np.ndarray, step: float, *, spin_orbit: bool) -> np.ndarray:
    potential = choice.potential.spin_orbit_part() if spin_orbit else choice.potential
    inner = np.maximum(r, step / 2)  # as Frescox does, since a shape may be infinite at 0
    if isinstance(potential, Layers):
        values = _cell_means(potential, r, step)
    else:
        try:
            values = np.asarray(potential(inner))
        except InputError:  # a user's function is not saved, but its curve is
            if not choice.is_first_collision:
                raise
            values = _interpolated(choice.result.radii, choice.curve(spin_orbit=spin_orbit), r)
    for tail in () if spin_orbit else choice.result.space.tail:
        if isinstance(tail, Tail):
            values = values + np.where(
                r >= tail.start, tail.function(np.maximum(inner, tail.start)), 0
            )
    require(
        np.isfinite(values),
        "the potential is not finite at r = {:g} fm; Frescox cannot take it.",
        r,
    )
    return values + 0j


def _cell_means(layers: Layers, r: np.ndarray, step: float) -> np.ndarray:
    """The mean over each step keeps an edge where it is, though it falls between two points."""
    edges = np.append(0.0, layers.radii)
    integral = np.append(0.0, np.cumsum(np.diff(edges) * np.asarray(layers.values)))
    low, high = np.maximum(r - step / 2, 0.0), r + step / 2
    return (np.interp(high, edges, integral) - np.interp(low, edges, integral)) / (high - low)


def _interpolated(radii: Any, curve: np.ndarray, r: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    known = np.isfinite(curve)
    spline = CubicSpline(radii[known], curve[known])
    return np.where(r <= radii[-1], spline(np.clip(r, radii[known][0], radii[-1])), 0.0)


def _grid(choice: Choice) -> tuple[float, float]:
    """A step that resolves the wave inside the potential, and a radius beyond its end."""
    collision, probe = _collision(choice), 0.1
    r = np.arange(probe, _FARTHEST, probe)
    sizes = abs(_values(choice, r, probe, spin_orbit=False))
    if choice.result.space.has_spin_orbit:
        sizes += abs(_values(choice, r, probe, spin_orbit=True))
    end = max(
        r[sizes > _NEGLIGIBLE].max(initial=0.0), charge_radius(choice.result.space.tail, collision)
    )
    fastest = math.sqrt(collision.k**2 + sizes[r >= 1].max() / collision.energy_scale)
    longest = _STEP_AT_AN_EDGE if isinstance(choice.potential, Layers) else _LONGEST_STEP
    waves = collision.k * r[sizes >= sizes[r >= 1].max() / 2].max()
    phase = np.clip(_PHASE_OF_A_STEP * _FEW_WAVES / waves, _LEAST_PHASE, _PHASE_OF_A_STEP)
    steps = (0.05, 0.04, 0.025, 0.02, 0.01, 0.005, 0.004, 0.002, 0.001)
    step = next((h for h in steps if h <= min(longest, phase / fastest)), steps[-1])
    return step, 5.0 * math.ceil(end / 5 + 0.5)
