"""The optical potential of Woods and Saxon, Phys. Rev. 95, 577 (1954), with a spin-orbit term."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stabjax.base.checks import InputError, Numbers, as_numbers, finite, positive, require
from stabjax.base.pytree import assign, pytree
from stabjax.scattering.potentials.smooth import Formula, Part, Smooth

WOODS_SAXON_NAMES = ("V", "R", "a", "W", "Rw", "aw", "Wd", "Rd", "ad", "Vso", "Wso", "Rso", "aso")
SPIN_ORBIT_NAMES = ("Vso", "Wso", "Rso", "aso")
# Each reduced radius, and the radius that it stands for.
REDUCED_RADII = {"r0": "R", "rw": "Rw", "rd": "Rd", "rso": "Rso"}

# The square of the pion's Compton wavelength in fm^2, rounded as optical models round it.
_PION_LENGTH_SQUARED = 2.0
_SIGNED = ("V", "Vso", "Wso")
# The depths that a shape belongs to, by the ending of its name.
_SHAPED = {"w": ("W", "Wd"), "d": ("Wd",), "so": ("Vso", "Wso")}
# Each term: its depth, the part of the potential that it is in, and the endings of its shape's
# names, of which the first that is given counts.
_TERMS = {
    "V": (Part.REAL, ("",)),
    "W": (Part.IMAGINARY, ("w", "")),
    "Wd": (Part.IMAGINARY, ("d", "w", "")),
    "Vso": (Part.SPIN_ORBIT_REAL, ("so", "")),
    "Wso": (Part.SPIN_ORBIT_IMAGINARY, ("so", "")),
}

_FACTORIALS = np.array([math.factorial(n) for n in range(6)])
# Twice Dirichlet's eta function, where it has an even argument.
_TWICE_ETA = {0: 1.0, 2: math.pi**2 / 6, 4: 7 * math.pi**4 / 360}
# Row n holds the coefficients of x^0 to x^5 in Sommerfeld's polynomial of that order.
_SOMMERFELD = [[_TWICE_ETA.get(n + 1 - p, 0.0) for p in range(6)] for n in range(5)] / _FACTORIALS
# Weights that sum an alternating series by Euler's transformation: the mean of its partial sums,
# weighted by a binomial distribution. The error is under 2^-52.
_ALTERNATING = np.array(
    [(-1) ** k * sum(math.comb(52, m) for m in range(k + 1, 53)) / 2**52 for k in range(52)]
)


def _shape_names(depth: str, parameters: Mapping[str, Any]) -> list[str]:
    """The names of the radius and the diffuseness of a term."""
    endings = _TERMS[depth][1]
    return [next(x + end for end in endings if x + end in parameters) for x in "Ra"]


def parts_moved_by(name: str, parameters: Mapping[str, Any]) -> tuple[Part, ...]:
    moved = [
        part
        for depth, (part, _) in _TERMS.items()
        if depth in parameters and name in (depth, *_shape_names(depth, parameters))
    ]
    return tuple(dict.fromkeys(moved))


def _volume(r: Array, depth: str, parameters: Mapping[str, Any]) -> Array:
    radius, diffuseness = (parameters[name] for name in _shape_names(depth, parameters))
    return jax.nn.sigmoid((radius - r) / diffuseness)


def _surface(r: Array, depth: str, parameters: Mapping[str, Any]) -> Array:
    """f (1 - f), which is -a df/dr."""
    form = _volume(r, depth, parameters)
    return form * (1 - form)


def woods_saxon(r: Array, **parameters: Any) -> Array:
    well = -parameters["V"] * _volume(r, "V", parameters)
    absorption = []
    if "W" in parameters:
        absorption.append(parameters["W"] * _volume(r, "W", parameters))
    if "Wd" in parameters:
        absorption.append(4 * parameters["Wd"] * _surface(r, "Wd", parameters))
    return jax.lax.complex(well, -sum(absorption[1:], absorption[0])) if absorption else well


def either(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two finite values. As arithmetic, it takes floats as well as traced arrays."""
    return condition * if_true + (1 - condition) * if_false


def radial_integrals(parameters: Mapping[str, Any], orders: np.ndarray) -> Any:
    """The integral of U r^n dr, with a last axis for the `orders` n, which are from 1 to 4."""
    given = {name: as_numbers(name, value)[..., None] for name, value in parameters.items()}

    def of_form(depth: str, n: np.ndarray) -> Any:
        radius, diffuseness = (given[name] for name in _shape_names(depth, given))
        return _FACTORIALS[n] * diffuseness ** (n + 1.0) * _fermi_dirac(n, radius / diffuseness)

    total = -given["V"] * of_form("V", orders)
    if "W" in given:
        total = total - 1j * (given["W"] * of_form("W", orders))
    if "Wd" in given:  # f (1 - f) is -a df/dr, so integrate by parts
        diffuseness = given[_shape_names("Wd", given)[1]]
        total = total - 4j * (given["Wd"] * diffuseness * orders * of_form("Wd", orders - 1))
    return total


def _fermi_dirac(n: np.ndarray, x: Any) -> Any:
    """F_n(x), the integral of t^n / n! / (1 + exp(t - x)) over t > 0 (DLMF 25.12.14).

    For x < 0 it is the sum of (-1)^(k+1) exp(kx) / k^(n+1). Sommerfeld's polynomial,
    F_n(x) - (-1)^n F_n(-x), gives the other sign. The last axis of `x` is 1, and becomes that of n.
    """
    k = np.arange(1.0, len(_ALTERNATING) + 1)
    series = np.e ** (-abs(x) * k) @ (_ALTERNATING[:, None] / k[:, None] ** (n + 1))
    sommerfeld = 0.0
    for coefficients in _SOMMERFELD[n].T[::-1]:
        sommerfeld = sommerfeld * x + coefficients
    return either(x < 0, series, sommerfeld + (-1.0) ** n * series)


def thomas_term(r: Array, **parameters: Any) -> Array:
    """(Vso + i Wso) 2 fm^2 (1 / r) df/dr. At r = 0, which only l = 0 reaches, it is given as 0."""
    diffuseness = parameters[_shape_names("Vso", parameters)[1]]
    slope = -_surface(r, "Vso", parameters) / diffuseness
    form = _PION_LENGTH_SQUARED * slope * (1 / jnp.where(r > 0, r, jnp.inf))
    real = parameters.get("Vso", 0.0) * form
    return jax.lax.complex(real, parameters["Wso"] * form) if "Wso" in parameters else real


def spin_orbit_formula(names: Any) -> Formula | None:
    """The `spin_orbit` of a Woods-Saxon potential that has these parameters."""
    return thomas_term if {"Vso", "Wso"} & set(names) else None


def woods_saxon_parameters(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, in the usual order, if they make sense as numbers or as ranges."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() - WOODS_SAXON_NAMES:
        raise InputError(f"Woods-Saxon has no {name!r:.40}, only {', '.join(WOODS_SAXON_NAMES)}.")
    for name in sorted({"V", "R", "a"} - given.keys()):
        raise InputError(f"Woods-Saxon needs V, R and a; give {name} too.")
    for name, value in given.items():
        array = positive(name, value) if name[0] == "a" else finite(name, value)
        if name not in _SIGNED:
            require(array >= 0, name + " must not be negative, but holds {:g}.", array)
        depths = _SHAPED.get(name[1:], ()) if name[0] in "Ra" else ()
        if depths and not given.keys() & depths:
            term = "a spin-orbit term" if name.endswith("so") else "an absorption"
            raise InputError(f"{name} shapes {term} that is absent; give {depths[0]} too.")
    return {name: given[name] for name in WOODS_SAXON_NAMES if name in given}


@pytree
class WoodsSaxon(Smooth):
    """The usual optical potential. With f(R, a) = 1 / (1 + exp((r - R) / a)),

        U = -V f(R, a) - i W f(Rw, aw) - 4i Wd f(Rd, ad) (1 - f(Rd, ad))
            + (Vso + i Wso) 2 fm^2 (1 / r) df(Rso, aso)/dr [j(j + 1) - l(l + 1) - s(s + 1)].

    A term without its depth is absent. `Rw`, `aw`, `Rso` and `aso` follow `R` and `a` unless given,
    and `Rd` and `ad` follow `Rw` and `aw`.
    """

    def __init__(
        self,
        V: Numbers,
        R: Numbers,
        a: Numbers,
        W: Numbers | None = None,
        Rw: Numbers | None = None,
        aw: Numbers | None = None,
        Wd: Numbers | None = None,
        Rd: Numbers | None = None,
        ad: Numbers | None = None,
        Vso: Numbers | None = None,
        Wso: Numbers | None = None,
        Rso: Numbers | None = None,
        aso: Numbers | None = None,
    ) -> None:
        values = (V, R, a, W, Rw, aw, Wd, Rd, ad, Vso, Wso, Rso, aso)
        parameters = woods_saxon_parameters(dict(zip(WOODS_SAXON_NAMES, values, strict=True)))
        Smooth.__init__(self, woods_saxon, parameters)
        assign(self, spin_orbit=spin_orbit_formula(parameters))

    def parts_moved_by(self, name: str) -> tuple[Part, ...]:
        return parts_moved_by(name, self.parameters)
