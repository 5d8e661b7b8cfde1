"""Global optical potentials: which suits a collision, where it may be trusted, and corrections."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from stabjax.base.checks import InputError, require
from stabjax.scattering.collision import HEAVIEST_LIGHT_ION, NUCLEAR, Collision
from stabjax.scattering.potentials.tails import Coulomb
from stabjax.scattering.potentials.woods_saxon import (
    REDUCED_RADII,
    SPIN_ORBIT_NAMES,
    WoodsSaxon,
    either,
)

# Published global optical potentials, as formulas in the energy and the target.
#
# Each takes the projectile's laboratory energy E in MeV and the target's A and Z, and gives the
# parameters of `WoodsSaxon` and the Coulomb radius Rc, in MeV and absolute fm. Throughout, c is
# A^(1/3) and `excess` is (N - Z) / A. The coefficients were compared between public programs and
# not with the papers; docs/global-potentials.md says where those disagree.
# They use operators alone, so that floats need no program and traced numbers have derivatives.

Number = Any  # a float; or an array, where the energy or the target is traced
Parameters = dict[str, Number]

_E_SQUARED = 1.43996455  # MeV fm
_ABSORBED_SHARE = 0.5  # of the real well between heavy ions

# The name of the correction to each parameter of a Woods-Saxon space. Those that begin with N
# multiply a depth, and the others are added to a reduced radius or a diffuseness, in fm.
CORRECTIONS = {"V": "NV", "W": "NW", "Wd": "NWd", "Vso": "NVso"} | {
    name: f"d{name}" for name in ("r0", "a", "rw", "aw", "rd", "ad", "rso", "aso")
}
_RADII = {radius: CORRECTIONS[reduced] for reduced, radius in REDUCED_RADII.items()}
_AKYUZ_WINTHER = "Akyuz-Winther"
_LEAST_DIFFUSENESS = 0.05  # fm


# Koning and Delaroche's coefficients, in MeV and fm. A name has their symbol, and then 0 for the
# constant term, A for the one in the mass, or asymm for the one in (N - Z) / A. A last n or p is
# the projectile.
KD03 = {
    "v1_0": 59.30, "v1_asymm": 21.0, "v1_A": 0.024,
    "v2_0_n": 0.007228, "v2_A_n": 1.48e-6, "v2_0_p": 0.007067, "v2_A_p": 4.23e-6,
    "v3_0_n": 1.994e-5, "v3_A_n": 2.0e-8, "v3_0_p": 1.729e-5, "v3_A_p": 1.136e-8, "v4_0": 7e-9,
    "rv_0": 1.3039, "rv_A": 0.4054, "av_0": 0.6778, "av_A": 1.487e-4,
    "w1_0_n": 12.195, "w1_A_n": 0.0167, "w1_0_p": 14.667, "w1_A_p": 0.009629,
    "w2_0": 73.55, "w2_A": 0.0795,
    "d1_0": 16.0, "d1_asymm": 16.0,
    "d2_0": 0.0180, "d2_A": 0.003802, "d2_A2": 8.0, "d2_A3": 156.0, "d3_0": 11.5,
    "rd_0": 1.3424, "rd_A": 0.01585,
    "ad_0_n": 0.5446, "ad_A_n": 1.656e-4, "ad_0_p": 0.5187, "ad_A_p": 5.205e-4,
    "vso1_0": 5.922, "vso1_A": 0.0030, "vso2_0": 0.0040, "wso1_0": -3.1, "wso2_0": 160.0,
    "rso_0": 1.1854, "rso_A": 0.647, "aso_0": 0.59,
}  # fmt: skip


def koning_delaroche(E: float, A: float, Z: int, *, proton: Number, **others: Number) -> Parameters:
    """A. J. Koning and J. P. Delaroche, Nucl. Phys. A 713, 231 (2003): the global set.

    `others` replace some of the published `KD03`. `proton` is 1 or 0, and may be traced.
    """
    given = KD03 | others
    own = {n[:-2]: either(proton, given[n], given[n[:-1] + "n"]) for n in given if n[-2:] == "_p"}
    p, c, excess, sign = (
        SimpleNamespace(**given, **own),
        A ** (1 / 3),
        1 - 2 * Z / A,
        2 * proton - 1,
    )
    v1 = p.v1_0 + sign * p.v1_asymm * excess - p.v1_A * A
    v2, v3 = p.v2_0 + sign * p.v2_A * A, p.v3_0 + sign * p.v3_A * A
    w1, w2 = p.w1_0 + p.w1_A * A, p.w2_0 + p.w2_A * A
    d1, d2 = p.d1_0 + sign * p.d1_asymm * excess, p.d2_0 + p.d2_A * _fermi((A - p.d2_A3) / p.d2_A2)
    Rc = (1.198 + 0.697 / c**2 + 12.994 / c**5) * c
    coulomb_energy = proton * 1.73 * Z / Rc

    x = E - either(proton, -8.4075 + 0.01378 * A, -11.2814 + 0.02646 * A)  # above the Fermi energy
    depth, fall = 1 - v2 * x + v3 * x**2 - p.v4_0 * x**3, v2 - 2 * v3 * x + 3 * p.v4_0 * x**2
    R, a = p.rv_0 * c - p.rv_A, p.av_0 - p.av_A * A
    Wd = d1 * math.e ** (-d2 * x) * x**2 / (x**2 + p.d3_0**2)
    Vso = (p.vso1_0 + p.vso1_A * A) * math.e ** (-p.vso2_0 * x)
    return {
        **_term("V R a", v1 * (depth + coulomb_energy * fall), R, a),
        **_term("W Rw aw", w1 * x**2 / (x**2 + w2**2), R, a),
        **_term("Wd Rd ad", Wd, (p.rd_0 - p.rd_A * c) * c, p.ad_0 + sign * p.ad_A * A),
        **_term("Vso Rso aso", Vso, p.rso_0 * c - p.rso_A, p.aso_0),
        "Wso": p.wso1_0 * x**2 / (x**2 + p.wso2_0**2),
        "Rc": Rc * proton,
    }


def chapel_hill(E: float, A: float, Z: int, *, proton: bool) -> Parameters:
    """R. L. Varner et al., Phys. Rep. 201, 57 (1991)."""
    c, excess = A ** (1 / 3), (1 - 2 * Z / A) * (1 if proton else -1)
    Rc, Rw = 1.24 * c + 0.12, 1.33 * c - 0.42
    x = E - proton * 6 * Z * _E_SQUARED / (5 * Rc)
    return {
        **_term("V R a", 52.9 + 13.1 * excess - 0.299 * x, 1.250 * c - 0.225, 0.690),
        **_term("W Rw aw", 7.8 * _fermi((35 - x) / 16), Rw, 0.69),
        **_term("Wd Rd ad", (10.0 + 18 * excess) * _fermi((x - 36) / 37), Rw, 0.69),
        **_term("Vso Rso aso", 5.9, 1.34 * c - 1.2, 0.63),
        "Rc": Rc * proton,
    }


def an_cai(E: float, A: float, Z: int) -> Parameters:
    """H. An and C. Cai, Phys. Rev. C 73, 054605 (2006), for deuterons."""
    c = A ** (1 / 3)
    V = 91.85 - 0.249 * E + 1.16e-4 * E**2 + 0.642 * Z / c
    return {
        **_term("V R a", V, 1.152 * c - 0.00776, 0.719 + 0.0126 * c),
        **_term("W Rw aw", 1.104 + 0.0622 * E, 1.305 * c + 0.0997, 0.855 - 0.100 * c),
        **_term("Wd Rd ad", 10.83 - 0.0306 * E, 1.334 * c + 0.152, 0.531 + 0.062 * c),
        **_term("Vso Rso aso", 3.557, 0.972 * c, 1.011),
        "Rc": 1.303 * c,
    }


def becchetti_greenlees(E: float, A: float, Z: int, *, triton: bool) -> Parameters:
    """F. D. Becchetti and G. W. Greenlees, in Polarization Phenomena in Nuclear Reactions (1971).

    It is for tritons and 3He.
    """
    c, excess = A ** (1 / 3), 1 - 2 * Z / A
    if triton:
        V, W, aw = 165.0 - 6.4 * excess, 46.0 - 110 * excess, 0.84
    else:
        V, W, aw = 151.9 + 50 * excess, 41.7 + 44 * excess, 0.88
    return {
        **_term("V R a", V - 0.17 * E, 1.20 * c, 0.72),
        **_term("W Rw aw", W - 0.33 * E, 1.40 * c, aw),
        **_term("Vso Rso aso", 2.5, 1.20 * c, 0.72),
        "Rc": 1.30 * c,
    }


def mcfadden_satchler(E: float, A: float, Z: int) -> Parameters:
    """L. McFadden and G. R. Satchler, Nucl. Phys. A 84, 177 (1966), for alpha particles."""
    c = A ** (1 / 3)
    return {
        **_term("V R a", 185.0, 1.40 * c, 0.52),
        **_term("W Rw aw", 25.0, 1.40 * c, 0.52),
        "Rc": 1.3 * c,
    }


def nolte(E: float, A: float, Z: int) -> Parameters:
    """M. Nolte, H. Machner and J. Bojowald, Phys. Rev. C 36, 1312 (1987), for alpha particles."""
    c = A ** (1 / 3)
    return {
        **_term("V R a", 101.1 + 6.051 * Z / c - 0.248 * E, 1.245 * c, 0.817 - 0.0085 * c),
        **_term("W Rw aw", 26.82 - 1.706 * c + 0.006 * E, 1.57 * c, 0.692 - 0.020 * c),
        "Rc": 1.3 * c,
    }


def avrigeanu(E: float, A: float, Z: int) -> Parameters:
    """V. Avrigeanu, P. E. Hodgson and M. Avrigeanu, Phys. Rev. C 49, 2136 (1994).

    It is Nolte's set, with less absorption up to 73 MeV.
    """
    values, weaker = nolte(E, A, Z), 12.64 - 1.706 * A ** (1 / 3) + 0.20 * E
    return values | {"W": either(E <= 73, weaker, values["W"])}


def akyuz_winther(A1: float, Z1: int, A2: float, Z2: int) -> Parameters:
    """The real well between two heavy ions: A. Winther, Nucl. Phys. A 594, 203 (1995).

    It is fitted to the tail of folded potentials, and does not depend on the energy.
    """
    R1, R2 = (1.20 * A ** (1 / 3) - 0.09 for A in (A1, A2))
    a = 1 / (1.17 * (1 + 0.53 * (A1 ** (-1 / 3) + A2 ** (-1 / 3))))
    tension = 0.95 * (1 - 1.8 * (1 - 2 * Z1 / A1) * (1 - 2 * Z2 / A2))  # MeV / fm^2
    return _term("V R a", 16 * math.pi * tension * a * R1 * R2 / (R1 + R2), R1 + R2, a)


def heavy_ion_potential(A1: float, Z1: int, A2: Number, Z2: Number) -> Parameters:
    """Akyuz and Winther's, with absorption of the same shape. Its share is a judgement."""
    values = akyuz_winther(A1, Z1, A2, Z2)
    return values | _term("W Rw aw", _ABSORBED_SHARE * values["V"], values["R"], values["a"])


def _term(names: str, depth: float, radius: float, diffuseness: float) -> Parameters:
    return dict(zip(names.split(), (depth, radius, diffuseness), strict=True))


def _fermi(x: float) -> float:
    """1 / (1 + exp(x)), which cannot overflow in this form."""
    small = math.e ** -abs(x)
    return either(x < 0, 1.0, small) / (1 + small)


Range = tuple[float, float]

# By the numbers of protons and nucleons.
_LIGHT_IONS = {(0, 1): "n", (1, 1): "p", (1, 2): "d", (1, 3): "t", (2, 3): "3He", (2, 4): "alpha"}
_SPINS = {"n": 0.5, "p": 0.5, "d": 1.0, "t": 0.5, "3He": 0.5, "alpha": 0.0}


class GlobalSet(NamedTuple):
    name: str
    projectile: str
    formula: Callable[[float, float, int], Parameters]
    energies: Range  # in the laboratory, MeV
    targets: Range  # mass numbers

    def within_its_range(self, energy: Number, A: Number, Z: Number) -> Parameters:
        """A formula runs wild beyond its energies, so it is held at the edge."""
        low, high = self.energies
        values = self.formula(either(energy < low, low, either(energy > high, high, energy)), A, Z)
        absorption = values.keys() & {"W", "Wd"}
        return values | {name: either(values[name] > 0, values[name], 0.0) for name in absorption}


def _nucleon(
    name: str, formula: Callable[..., Parameters], particle: str, *ranges: Range
) -> GlobalSet:
    return GlobalSet(name, particle, partial(formula, proton=particle == "p"), *ranges)


def _mass_three(particle: str) -> GlobalSet:
    formula = partial(becchetti_greenlees, triton=particle == "t")
    return GlobalSet("Becchetti-Greenlees", particle, formula, (0, 40), (40, 208))


# The default is the projectile's first that covers the collision, or else the nearest in energy.
# The ranges of Becchetti-Greenlees, McFadden-Satchler and Avrigeanu94 are RIPL-3's, and the others
# those commonly quoted. Nolte's is quoted with no end, so its upper limits are our own.
SETS = (
    _nucleon("KD03", koning_delaroche, "n", (0.001, 200), (24, 209)),
    _nucleon("KD03", koning_delaroche, "p", (0.001, 200), (24, 209)),
    _nucleon("CH89", chapel_hill, "n", (10, 26), (40, 209)),
    _nucleon("CH89", chapel_hill, "p", (16, 65), (40, 209)),
    GlobalSet("An-Cai", "d", an_cai, (0, 183), (12, 238)),
    _mass_three("t"),
    _mass_three("3He"),
    GlobalSet("McFadden-Satchler", "alpha", mcfadden_satchler, (1, 25), (16, 208)),
    GlobalSet("Nolte", "alpha", nolte, (80, 200), (12, 208)),
    GlobalSet("Avrigeanu94", "alpha", avrigeanu, (1, 73), (16, 250)),
)
NAMES = tuple(dict.fromkeys(one.name for one in SETS))


class LightIon(NamedTuple):
    """A collision seen as a light ion on a target at rest, whichever of the two was the beam."""

    name: str
    energy: float
    A: float
    Z: int


class Systematics(NamedTuple):
    """What one set says of one collision."""

    name: str
    parameters: Parameters  # of `WoodsSaxon`
    charge_radius: float
    warnings: tuple[str, ...]


def global_potential(
    collision: Collision, name: str | None = None
) -> tuple[WoodsSaxon, Coulomb | None]:
    """A published optical potential for `collision`, and its Coulomb tail (None for neutrons).

    `name` is "KD03" or "CH89" for nucleons, "An-Cai" for deuterons, "Becchetti-Greenlees" for
    tritons and 3He, and "McFadden-Satchler", "Avrigeanu94" or "Nolte" for alpha particles. By
    default it goes by the projectile and the energy. Outside a set's range there is a warning.
    """
    found = systematics(collision, name)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return WoodsSaxon(**found.parameters), Coulomb(found.charge_radius) if collision.eta else None


def systematics(collision: Collision, name: str | None = None) -> Systematics:
    """`global_potential` as plain numbers, with its warnings as sentences."""
    require(isinstance(collision, Collision), "give a Collision(projectile, target, energy).")
    ion = light_ion(collision)
    if ion is None:
        raise InputError(
            f"there is no global potential for {collision.projectile} on {collision.target}, only "
            "for n, p, d, t, 3He and alpha particles on nuclei; give a Woods-Saxon potential."
        )
    chosen = choose_set(ion, name)
    parameters = {name: float(x) for name, x in chosen.formula(ion.energy, ion.A, ion.Z).items()}
    charge_radius, doubts = parameters.pop("Rc"), outside(chosen, ion)
    if parameters["V"] <= 0:
        doubts.append(f"{chosen.name} turns repulsive here, where its formula no longer holds.")
    for depth in ("W", "Wd"):
        if parameters.get(depth, 0.0) < 0:
            parameters[depth] = 0.0
            doubts.append(f"{chosen.name} gives a negative {depth} here, which is set to 0.")
    if "Vso" in parameters and (collision.spin != _SPINS[ion.name] or collision.exchange):
        parameters = {key: x for key, x in parameters.items() if key not in SPIN_ORBIT_NAMES}
        doubts.append(
            f"the spin-orbit term of {chosen.name} is left out; it needs a distinguishable pair "
            f"and spin={_SPINS[ion.name]:g} or --spin {_SPINS[ion.name]:g}."
        )
    return Systematics(chosen.name, parameters, charge_radius, tuple(doubts))


def light_ion(collision: Collision) -> LightIon | None:
    """None for electrons, and for two heavy ions."""
    first = collision.projectile_Z, collision.projectile_A
    second = collision.Z, collision.A
    energy = collision.energy
    if first[1] > HEAVIEST_LIGHT_ION:  # at the same speed, the other way round
        first, second = second, first
        energy *= collision.target_mass / collision.projectile_mass
    name = _LIGHT_IONS.get((first[0], round(first[1]))) if collision.units == NUCLEAR else None
    return LightIon(name, energy, second[1], second[0]) if name else None


def choose_set(ion: LightIon, name: str | None = None) -> GlobalSet:
    suited = [one for one in SETS if one.projectile == ion.name]
    if name is None:
        return min(
            suited, key=lambda one: (_gap(ion.energy, one.energies), _gap(ion.A, one.targets) > 0.5)
        )
    for one in suited:
        if one.name.casefold() == str(name).strip().casefold():
            return one
    raise InputError(
        f"there is no global potential {name!r:.40} for {ion.name}; choose "
        f"{' or '.join(one.name for one in suited)}, or leave the name out."
    )


def usual_set(ion: LightIon) -> GlobalSet:
    """The one that priors and corrections are centred on."""
    chosen = choose_set(ion)
    # That one is a family deeper than folding and fast alpha particles give.
    return choose_set(ion, "Avrigeanu94") if chosen.name == "McFadden-Satchler" else chosen


def _gap(value: float, covered: Range) -> float:
    return max(covered[0] - value, value - covered[1], 0.0)


def outside(chosen: GlobalSet, ion: LightIon) -> list[str]:
    def span(low: float, high: float) -> str:
        return f"from {low:g} to {high:g}" if low else f"up to {high:g}"

    checks = (
        (chosen.energies, ion.energy, f"energies {span(*chosen.energies)} MeV", "{:g} MeV"),
        (chosen.targets, round(ion.A), f"mass numbers {span(*chosen.targets)}", "A = {:g}"),
    )
    return [
        f"{chosen.name} is for {meant}, so {given.format(value)} is outside its range; take it as "
        "a rough guess."
        for (low, high), value, meant, given in checks
        if not low <= value <= high
    ]


@dataclass(frozen=True)
class Corrected:
    """A model for `GlobalSpace`. A correction that is not given changes nothing."""

    name: str  # of the global potential
    ion: str  # the light one of the pair; empty between heavy ions
    # The nucleons and protons of a heavy projectile, and the light ion's share of its energy.
    projectile: tuple[float, int, float] | None
    has_spin_orbit: bool

    @classmethod
    def of(cls, collision: Collision, has_spin_orbit: bool) -> Self:
        """With the set that suits this collision."""
        ion, heavy = light_ion(collision), (float(collision.projectile_A), collision.projectile_Z)
        if ion is None:
            return cls(_AKYUZ_WINTHER, "", (*heavy, 1.0), False)
        is_inverse = (ion.A, ion.Z) != (collision.A, collision.Z)
        projectile = (*heavy, ion.energy / collision.energy) if is_inverse else None
        return cls(usual_set(ion).name, ion.name, projectile, has_spin_orbit)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        heavy = saved["projectile"]
        projectile = heavy and (float(heavy[0]), int(heavy[1]), float(heavy[2]))
        model = cls(
            str(saved["name"]), str(saved["ion"]), projectile, bool(saved["has_spin_orbit"])
        )
        model.uncorrected(30.0, 40.0, 20.0)  # for its checks
        return model

    def uncorrected(self, energy: Number, A: Number, Z: Number) -> tuple[Parameters, Number]:
        """The global potential's parameters, and its radii over the reduced ones."""
        scale = A ** (1 / 3) + (self.projectile[0] ** (1 / 3) if self.projectile else 0.0)
        if self.projectile and not self.ion:
            return heavy_ion_potential(*self.projectile[:2], A, Z), scale
        A, Z, share = self.projectile or (A, Z, 1.0)
        chosen = choose_set(LightIon(self.ion, 0.0, 0.0, 0), self.name)
        values = chosen.within_its_range(share * energy, A, Z)
        kept = (name for name in values if self.has_spin_orbit or name not in SPIN_ORBIT_NAMES)
        return {name: values[name] for name in kept if name != "Rc"}, scale

    def __call__(self, energy: Array, A: Array, Z: Array, **corrections: Array) -> WoodsSaxon:
        values, scale = self.uncorrected(energy, A, Z)

        def corrected(name: str) -> Array:
            if name[0] in "VW":  # Wso goes with Vso
                return values[name] * corrections.get("NVso" if name == "Wso" else f"N{name}", 1.0)
            if name in _RADII:
                return values[name] + scale * corrections.get(_RADII[name], 0.0)
            return jnp.maximum(values[name] + corrections.get(f"d{name}", 0.0), _LEAST_DIFFUSENESS)

        return WoodsSaxon(**{name: corrected(name) for name in values})
