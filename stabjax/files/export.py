"""A result in the forms that the next step needs: a Frescox input, a curve, a table for a paper."""

import contextlib
import csv
import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from stabjax.analysis.chain import by_collision
from stabjax.analysis.observables import given_beams
from stabjax.base.checks import InputError, require, whole
from stabjax.base.page import PLUS_MINUS, counted, rounded
from stabjax.inversion.data.base import MANY, Data
from stabjax.inversion.errors.pooled import are_pooled
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.provenance import derived_again, require_same_functions
from stabjax.inversion.result import Derived, PotentialFamily, Result, units_of_derived
from stabjax.report.knowledge import errors_in_words, prior_in_words
from stabjax.scattering.collision import HEAVIEST_LIGHT_ION, NUCLEAR, Collision
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.tails import Tail, charge_radius
from stabjax.scattering.potentials.woods_saxon import thomas_term, woods_saxon
from stabjax.uncertainty.valley import UNDETERMINED
from stabjax.uncertainty.verdict import POOR_FIT, Status


def export(
    result: Result,
    to: str,
    *,
    family: int | None = None,
    data_set: int = 1,
    collision: Collision | None = None,
    draw: int | None = None,
) -> str:
    """The text of a file that hands a result on.

    Args:
        to: "fresco" for an input of Frescox, "fort.4" for the table that it reads if the potential
            is not Woods-Saxon, "csv" for the potential with its band, "latex" for the table of
            parameters, or "draws" for those of the result's `posterior`, as CSV.
        family: Which one, counting from 1 as the report does. By default the best, and in the
            table of parameters all.
        data_set: Whose collision is exported, with its derived values, counting from 1.
        collision: Any other, in place of a data set's.
        draw: One draw of the result's `posterior` in place of the best fit, counting from 1.
    """
    require(isinstance(result, Result), "export takes the Result of an inversion.")
    if not isinstance(to, str) or to not in WRITERS:
        raise InputError(f"there is no format {to!r:.40}; choose from {', '.join(WRITERS)}.")
    if not result.families:
        raise InputError(f"the result holds no potential to export: it is {result.verdict}.")
    if family is not None:
        family = whole("family", family, 1, len(result.families))
    if collision is not None:
        (collision,) = given_beams(result, [collision], None)  # type: ignore[assignment]
    if draw is not None:
        draw = whole("draw", draw, 1, len(_posterior_of(result).family))
    choice = Choice(
        result, family, whole("data_set", data_set, 1, len(result.data)), collision, draw
    )
    require(
        to not in ("latex", "draws") or (collision, draw) == (None, None),
        f"{to} is a table of the whole fit; leave out the collision and the draw.",
    )
    if POOR_FIT in result.caveats:
        warnings.warn("this potential is a poor fit to its data.", stacklevel=2)
    elif result.caveats or result.status == Status.EXHAUSTED:
        warnings.warn(f"the verdict on this potential is {result.verdict}.", stacklevel=2)
    if choice.family.excluded_by_prior:
        warnings.warn(
            "only the prior excludes this family; it was fitted without it.", stacklevel=2
        )
    if family is draw is None and len(result.families) > 1 and to not in ("latex", "draws"):
        warnings.warn(
            f"{len(result.families)} families of potentials fit the data, and this is the first; "
            "choose another with --family.",
            stacklevel=2,
        )
    require_same_functions(result, where_present=True)
    with jax.enable_x64(True):
        return WRITERS[to](choice)


@dataclass(frozen=True)
class Choice:
    """The family and the data set of a result that are exported."""

    result: Result
    number: int | None  # of the family, if the user chose one
    data_set: int
    other: Collision | None = None
    draw: int | None = None

    @property
    def family(self) -> PotentialFamily:
        return self.result.families[(self.number or 1) - 1]

    @property
    def data(self) -> Data:
        return self.result.data[self.data_set - 1]

    @property
    def collision(self) -> Collision | None:
        return self.other or self.data.collision

    @property
    def charge_radius(self) -> float:
        return charge_radius(self.result.space.tail_for(self.collision), self.collision)

    @property
    def is_saved(self) -> bool:
        """Whether the result holds this potential and its curves."""
        return self.draw is None and self.collision == self.result.data[0].collision

    @property
    def potential(self) -> Any:
        if self.is_saved:
            return self.family.potential
        point = _posterior_of(self.result).points[self.draw - 1] if self.draw else self.family.point
        return self.result.space.potential_for(point, self.collision)

    def likelihood(self) -> str:
        """What the potential was fitted by, in a sentence."""
        result = self.result
        if result.error_model and are_pooled(result.data):
            return "The likelihood has an error model, which was fitted for each observable."
        if result.error_model:
            pairs = enumerate(zip(result.data, result.error_model, strict=True), 1)
            sizes = [
                f"set {number}: " * (len(result.data) > 1)
                + errors_in_words(one, errors)
                + f", {counted(len(errors.outliers), 'outlier')}" * bool(errors.outliers)
                for number, (one, errors) in pairs
            ]
            return f"The likelihood has a fitted error model ({'; '.join(sizes)})."
        if result.added_error:
            return f"An error of {100 * result.added_error:.2g}% was added to the data's own."
        if result.chi2 is None:
            return "The data has no errors, so its points weigh alike."
        is_correlated = any(one.covariance is not None for one in result.data)
        return f"The likelihood has the data's {'covariance' if is_correlated else 'errors'}."

    def prior(self) -> str:
        if self.result.prior is None:
            return "There is no prior but the box."
        if self.result.is_large:
            return f"The prior is {self.result.prior.origin}."
        return prior_in_words(self.result).replace(PLUS_MINUS, " +- ")

    def provenance(self) -> list[str]:
        """Which fit, likelihood and prior an export holds, as plain sentences."""
        result, number = self.result, self.number or 1
        family = self.family
        fit = f"misfit {family.misfit:.2g}" if family.chi2 is None else f"chi2 {family.chi2:.4g}"
        excluded = ", which only the prior excludes, fitted without it" * family.excluded_by_prior
        which = f"Family {number} of {len(result.families)}{excluded}, with {fit}"
        which = f"Draw {self.draw} of the posterior" if self.draw else which
        return [f"{which}; the verdict is {result.verdict}.", self.likelihood(), self.prior()]

    def derived(self) -> list[Derived]:
        """Of each family, at the energy and target of the data set."""
        if self.is_saved and self.data.k == self.result.data[0].k:
            return [family.derived or {} for family in self.result.families]
        return derived_again(self.result, self.data_set - 1)

    def curve(self, *, spin_orbit: bool) -> np.ndarray:
        """The central or spin-orbit part on the result's radii. It needs no user's function."""
        potential = self.family.potential
        if not isinstance(potential, Layers):
            return np.asarray(self.family.spin_orbit_curve if spin_orbit else self.family.curve)
        values = potential.spin_orbit if spin_orbit else potential.values
        layer = np.searchsorted(potential.radii, np.asarray(self.result.radii), side="right")
        return np.append(np.asarray(values), 0.0)[layer]


# An input of Frescox for the elastic scattering of a potential, as its input manual defines it.
#
# Its Woods-Saxon shapes are ours: positive depths attract or absorb, the surface term peaks at its
# depth, and the spin-orbit term has the factor 2 fm^2 and multiplies
# j(j + 1) - l(l + 1) - s(s + 1). Its radii are reduced, by ap^(1/3) + at^(1/3). Any other shape is
# a table in the file fort.4.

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


def _frescox_input(choice: Choice) -> str:
    collision = _nuclear_collision(choice)
    step, radius = _frescox_mesh(choice)
    has_spin_orbit = choice.result.space.has_spin_orbit
    settings = [
        f" &FRESCO hcm={step:g} rmatch={radius:g}",
        f"   jtmin=0 jtmax={math.ceil(collision.k * radius) + 10} absend=-1",
        # 'a' takes the exact momentum, and 'r' the reduced mass of the total energies.
        *["   rela='ar'"] * collision.relativistic,
        f"   thmin=1 thmax=180 thinc=1 kqmax={int(has_spin_orbit)}",
        # fort.16 gets the tensor ranks below xstabl, and the analysing power has rank 1.
        f"   iter=0 ips=0 iblock=0 chans=1 smats=2 xstabl={1 + has_spin_orbit}",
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
        *_frescox_potential(choice, collision),
        " &pot /",
        " &overlap /",
        " &coupling /",
        # Frescox stops reading before these.
        *(f"! {line}" for text in choice.provenance() for line in textwrap.wrap(text, _COMMENT)),
    ]
    return "\n".join([*lines, ""])


def _nuclear_collision(choice: Choice) -> Collision:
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


def _frescox_potential(choice: Choice, collision: Collision) -> list[str]:
    scale = collision.radius_scale
    heavy = collision.projectile_A * (collision.projectile_A > HEAVIEST_LIGHT_ION)
    # Frescox wants a sphere even where it holds no charge, and a small one is as good as a point.
    charge = choice.charge_radius if collision.eta else 1.25 * scale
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


def _frescox_table(choice: Choice) -> str:
    """For each part a comment, the number of points, their step and start, and Re, Im in MeV."""
    _nuclear_collision(choice)
    require(needs_table(choice), f"a Woods-Saxon input needs no {TABLE}; export it --to fresco.")
    step, radius = _frescox_mesh(choice)
    r, lines = step * np.arange(round(radius / step) + 1), []
    for spin_orbit in (False, True)[: 1 + choice.result.space.has_spin_orbit]:
        values = _values_on_mesh(choice, r, step, spin_orbit=spin_orbit)
        lines += [f"{SIGNATURE} the {'spin-orbit' if spin_orbit else 'central'} potential in MeV"]
        lines += [f"{len(r)} {step:g} 0", *(f"{u.real:.8e} {u.imag:.8e}" for u in values)]
    return "\n".join([*lines, ""])


def _values_on_mesh(choice: Choice, r: np.ndarray, step: float, *, spin_orbit: bool) -> np.ndarray:
    potential = choice.potential.spin_orbit_part() if spin_orbit else choice.potential
    inner = np.maximum(r, step / 2)  # as Frescox does, since a shape may be infinite at 0
    if isinstance(potential, Layers):
        values = _cell_means(potential, r, step)
    else:
        try:
            values = np.asarray(potential(inner))
        except InputError:  # a user's function is not saved, but its curve is
            if not choice.is_saved:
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


def _frescox_mesh(choice: Choice) -> tuple[float, float]:
    """A step that resolves the wave inside the potential, and a radius beyond its end."""
    collision, probe = _nuclear_collision(choice), 0.1
    r = np.arange(probe, _FARTHEST, probe)
    sizes = abs(_values_on_mesh(choice, r, probe, spin_orbit=False))
    if choice.result.space.has_spin_orbit:
        sizes += abs(_values_on_mesh(choice, r, probe, spin_orbit=True))
    end = max(r[sizes > _NEGLIGIBLE].max(initial=0.0), choice.charge_radius)
    fastest = math.sqrt(collision.k**2 + sizes[r >= 1].max() / collision.energy_scale)
    longest = _STEP_AT_AN_EDGE if isinstance(choice.potential, Layers) else _LONGEST_STEP
    waves = collision.k * r[sizes >= sizes[r >= 1].max() / 2].max()
    phase = np.clip(_PHASE_OF_A_STEP * _FEW_WAVES / waves, _LEAST_PHASE, _PHASE_OF_A_STEP)
    steps = (0.05, 0.04, 0.025, 0.02, 0.01, 0.005, 0.004, 0.002, 0.001)
    step = next((h for h in steps if h <= min(longest, phase / fastest)), steps[-1])
    return step, 5.0 * math.ceil(end / 5 + 0.5)


# The potential at each radius, with the least and greatest value that fits, as CSV.


def _csv(choice: Choice) -> str:
    result, units = choice.result, choice.result.units
    is_asked_for = choice.other is not None or choice.draw is not None
    require(
        choice.is_saved or is_asked_for,
        "the band is that of the first data set; leave out --data-set.",
    )
    r = np.asarray(result.radii)
    if choice.other:  # whose target may be larger
        r = r * max(choice.other.radius_scale / result.data[0].collision.radius_scale, 1.0)  # type: ignore[union-attr]
    length, energy = (f" ({units.length})", f" ({units.energy})") if units else ("", "")
    columns = {"r" + length: r}
    bands = {"": result.band}
    if result.space.has_spin_orbit:
        bands["spin_orbit_"] = result.spin_orbit_band
    parts = {"real": np.real, "imaginary": np.imag} if result.space.absorbs else {"real": np.real}
    for prefix, band in bands.items():
        best = choice.curve(spin_orbit=bool(prefix))
        if not choice.is_saved:
            best, band = (
                (choice.potential.spin_orbit_part() if prefix else choice.potential)(r),
                None,
            )
        for name, part in parts.items():
            columns[f"{prefix}{name}{energy}"] = part(best)
            if band is not None:  # there is none without an estimate of the noise
                columns[f"{prefix}{name}_low{energy}"] = part(band.low)
                columns[f"{prefix}{name}_high{energy}"] = part(band.high)
    if result.error_model or result.prior:
        # As a heading, since a line of comment would stop most programs that read CSV.
        said = " ".join(choice.provenance()).replace(",", ";")
        columns[f"family ({said})"] = np.full(len(best), choice.number or 1)
    # All digits, since the two sides of a layer's edge differ only in the last ones.
    table = np.column_stack([*columns.values()]) + 0.0
    rows = (",".join(map(repr, row)) for row in table.tolist())
    return "\n".join([",".join(columns), *rows, ""])


def _posterior_of(result: Result) -> Posterior:
    if result.posterior is None:
        raise InputError(
            "this result has no draws; give it some with "
            "dataclasses.replace(result, posterior=sj.sample(key, result))."
        )
    return result.posterior


def _draws(choice: Choice) -> str:
    posterior, text = _posterior_of(choice.result), io.StringIO()
    columns = posterior.samples | posterior.derived
    rows = np.column_stack([*columns.values()]).tolist()
    table = csv.writer(text, lineterminator="\n")
    # A spreadsheet would take a name that begins with a sign for a formula.
    table.writerow(["draw", "family", *("'" * (not name[:1].isalpha()) + name for name in columns)])
    table.writerows([n + 1, posterior.family[n] + 1, *row] for n, row in enumerate(rows))
    return text.getvalue()


# The parameters with their standard errors, as a table that plain LaTeX sets.

_Cells = list[str]

_MOST_FAMILIES = 6  # that fit across a page
_ESCAPES = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {"α": r"$\alpha$", "\n": " ", "\r": " "}
)
_SYMBOL = re.compile(r"([VWRraqUw])(\d+|w|d|so)?")
_DERIVED = {
    "Jv": "$J_V$",
    "Jw": "$J_W$",
    "rms_v": r"$\langle r^2 \rangle_V^{1/2}$",
    "rms_w": r"$\langle r^2 \rangle_W^{1/2}$",
    "reaction_cross_section": r"$\sigma_R$",
}
_DAGGER = r"^\dagger"


def _latex_table(choice: Choice) -> str:
    result = choice.result
    numbers = [choice.number] if choice.number else range(1, len(result.families) + 1)
    numbers = numbers[:_MOST_FAMILIES]
    families = [result.families[number - 1] for number in numbers]
    headings = [f"Family {n}" for n in numbers] if len(result.families) > 1 else ["Value"]
    sections = [
        [["Parameter", *headings]],
        list(_parameter_rows(result, families)),
        list(_derived_rows(choice, numbers)),
        list(_quality_rows(result, families)),
    ]
    body = _tabular(sections)
    with contextlib.suppress(InputError):  # a loaded result may lack its model
        body += _chain_table(result, numbers[0])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_caption(choice, numbers, _DAGGER in ''.join(body))}}}",
        *body,
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


def _parameter_rows(result: Result, families: list[PotentialFamily]) -> Iterator[_Cells]:
    """A spline's knots only draw its curve, so they are not quoted."""
    if not result.space.parametric:
        return
    for name in result.parameters:
        yield [_latex_label(result, name), *(_parameter_cell(one, name) for one in families)]
    for name, value in result.space.fixed.items():
        yield [
            _latex_label(result, name),
            *[f"{_latex_value(value, None)} (fixed)"] * len(families),
        ]


def _parameter_cell(family: PotentialFamily, name: str) -> str:
    value, doubt = family.parameters[name], family.unreliable.get(name)
    if doubt == UNDETERMINED:
        return f"${_latex_number(f'{value:.3g}')}$ ({UNDETERMINED})"
    return _latex_value(value, (family.errors or {}).get(name), bool(doubt))


def _derived_rows(choice: Choice, numbers: Sequence[int]) -> Iterator[_Cells]:
    result, units, derived = choice.result, units_of_derived(choice.result.units), choice.derived()
    families = [result.families[number - 1] for number in numbers]
    for name, symbol in _DERIVED.items():
        estimates = [derived[number - 1].get(name) for number in numbers]
        if any(one and math.isfinite(one.value) and one.value for one in estimates):
            cells = [
                _latex_value(one.value, one.error if family.errors else None, not one.reliable)
                if one
                else "--"
                for one, family in zip(estimates, families, strict=True)
            ]
            yield [symbol + f" ({units[name].replace('^3', '$^3$')})" * bool(units[name]), *cells]


def _quality_rows(result: Result, families: list[PotentialFamily]) -> Iterator[_Cells]:
    if result.chi2 is None:
        yield ["Misfit", *(f"${_latex_number(f'{one.misfit:.3g}')}$" for one in families)]
    else:
        cells = (f"${_latex_number(f'{one.chi2:.4g}')}$ / {result.freedom}" for one in families)
        is_widened = result.error_model or result.added_error
        yield [r"$\chi^2$ / d.o.f." + ", fitted errors" * bool(is_widened), *cells]
    for number, chi2 in enumerate(result.chi2_stated if len(result.data) < MANY else (), 1):
        if chi2 is not None and families[0] is result.families[0]:  # only the best fit is kept
            label = r"$\chi^2$ per point, stated errors" + f", set {number}" * (
                len(result.data) > 1
            )
            yield [label, f"${_latex_number(f'{chi2:.3g}')}$", *["--"] * len(families[1:])]


def _chain_table(result: Result, number: int) -> list[str]:
    """The potential that a global model gives each collision."""
    potentials = by_collision(result, number - 1)
    if not potentials:
        return []
    names = [*next(iter(potentials.values()))]
    labels = [f"{_latex_label(result, n)} ({'MeV' if n[0] in 'VW' else 'fm'})" for n in names]
    rows = [
        [str(collision).translate(_ESCAPES), *(_latex_value(*values[name]) for name in names)]
        for collision, values in potentials.items()
    ]
    heading = f"Family {number}" if result.families[1:] else "Collision"
    return [r"\par\medskip", *_tabular([[[heading, *labels]], rows])]


def _tabular(sections: list[list[_Cells]]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{l{'c' * len(sections[0][0][1:])}}}", r"\hline"]
    for rows in filter(None, sections):
        lines += [" & ".join(row) + r" \\" for row in rows] + [r"\hline"]
    return [*lines, r"\end{tabular}"]


def _latex_label(result: Result, name: str) -> str:
    symbol = _SYMBOL.fullmatch(name)
    text = name.translate(_ESCAPES)
    if symbol:
        text = f"${symbol[1]}" + rf"_\mathrm{{{symbol[2]}}}" * bool(symbol[2]) + "$"
    dimension = result.units and result.space.dimension(name)
    return f"{text} ({getattr(result.units, dimension)})" if dimension else text


def _latex_value(value: float, error: float | None, unreliable: bool = False) -> str:
    if not math.isfinite(value):
        return "--"
    if error is None:
        return f"${_latex_number(f'{value:.6g}')}$"
    mark = "{}" + _DAGGER if unreliable or not math.isfinite(error) else ""
    if not 0 < error < math.inf:
        return f"${_latex_number(f'{value:.4g}')}{mark}$"
    value_text, error_text = map(_latex_number, rounded(value, error))
    return rf"${value_text} \pm {error_text}{mark}$"


def _latex_number(text: str) -> str:
    return re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", text)


def _caption(choice: Choice, numbers: Sequence[int], has_dagger: bool) -> str:
    """What a reader needs in order to use the numbers, and not to trust them too far."""
    result, shown = choice.result, len(numbers)
    chosen_first = (choice.data, *result.data)
    collisions = list(dict.fromkeys(data.collision for data in chosen_first if data.collision))
    subject = "Best fit"
    if collisions:
        more = f" and {len(collisions) - 1} more" * (len(collisions) > 1)
        subject += f" to {collisions[0]}{more}"
    plain = [f"{subject} among {result.space.description}; the verdict is {result.verdict}."]
    if len({float(data.k) for data in result.data}) > 1 or len(collisions) > 1:
        beam = choice.collision or f"k = {float(choice.data.k):g}"
        plain.append(f"Derived values are those of {beam}.")
    if shown < len(result.families):
        plain.append(f"Of {len(result.families)} families that fit, the table has {shown}.")
    if excluded := [str(n) for n in numbers if result.families[n - 1].excluded_by_prior]:
        plain.append(f"Only the prior excludes family {', '.join(excluded)}, fitted without it.")
    plain += [choice.likelihood(), choice.prior()]
    if result.errors:
        level = result.noise.level if result.noise and result.noise.source == "errors" else 1.0
        scaled = f", scaled by {level:.3g} for the quality of the fit" * bool(level > 1.005)
        plain.append(f"Each error is one standard error{scaled}.")
    sentences = [sentence.translate(_ESCAPES).replace(" +- ", r" $\pm$ ") for sentence in plain]
    if result.units == NUCLEAR:
        first = collisions[0]
        if first.eta:
            sentences.append(f"The Coulomb radius is {choice.charge_radius:.4g} fm.")
        if {"r0", "rw", "rd", "rso"} & {*result.parameters, *result.space.fixed}:
            heavy = r" + A_p^{1/3}" * (first.radius_scale > first.A ** (1 / 3))
            sentences.append(rf"Radii are $R = r\,(A^{{1/3}}{heavy})$.")
        sentences.append("Volume integrals are for each pair of nucleons.")
        sentences += ["The kinematics are relativistic."] * first.relativistic
    if has_dagger:
        sentences.append(rf"${_DAGGER}$At a bound or far from quadratic: the error may mislead.")
    return " ".join(sentences)


WRITERS: dict[str, Callable[[Choice], str]] = {
    "fresco": _frescox_input,
    "fort.4": _frescox_table,
    "csv": _csv,
    "latex": _latex_table,
    "draws": _draws,
}
# How the text of each of them begins.
BEGINNINGS = (
    rb"\A(?:.*, from stabjax: |stabjax: |draw,family,|r(?: \(\w+\))?,real\b"
    rb"|\\begin\{table\}\s+\\centering\s+\\caption\{Best fit )"
)
