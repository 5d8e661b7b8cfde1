"""The parameters with their standard errors, as a table that plain LaTeX sets."""

import math
import re
from collections.abc import Iterator, Sequence

from stabjax.files.export.choice import Choice
from stabjax.inversion.result import PotentialFamily, Result
from stabjax.report.numbers import rounded
from stabjax.report.result import units_of_derived
from stabjax.scattering.collision import NUCLEAR
from stabjax.scattering.potentials.tails import charge_radius
from stabjax.uncertainty.errors import UNDETERMINED

Row = list[str]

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


def as_table(choice: Choice) -> str:
    result = choice.result
    numbers = [choice.number] if choice.number else range(1, len(result.families) + 1)
    numbers = numbers[:_MOST_FAMILIES]
    families = [result.families[number - 1] for number in numbers]
    headings = [f"Family {n}" for n in numbers] if len(result.families) > 1 else ["Value"]
    sections = [
        [["Parameter", *headings]],
        list(_parameters(result, families)),
        list(_derived(choice, numbers)),
        list(_quality(result, families)),
    ]
    body = [r"\hline"]
    for rows in filter(None, sections):
        body += [" & ".join(row) + r" \\" for row in rows] + [r"\hline"]
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_caption(choice, numbers, _DAGGER in ''.join(body))}}}",
        rf"\begin{{tabular}}{{l{'c' * len(families)}}}",
        *body,
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


def _parameters(result: Result, families: list[PotentialFamily]) -> Iterator[Row]:
    """A spline's knots only draw its curve, so they are not quoted."""
    if not result.space.parametric:
        return
    for name in result.parameters:
        yield [_label(result, name), *(_parameter(one, name) for one in families)]
    for name, value in result.space.fixed.items():
        yield [_label(result, name), *[f"{_value(value, None)} (fixed)"] * len(families)]


def _parameter(family: PotentialFamily, name: str) -> str:
    value, doubt = family.parameters[name], family.unreliable.get(name)
    if doubt == UNDETERMINED:
        return f"${_number(f'{value:.3g}')}$ ({UNDETERMINED})"
    return _value(value, (family.errors or {}).get(name), bool(doubt))


def _derived(choice: Choice, numbers: Sequence[int]) -> Iterator[Row]:
    result, units, derived = choice.result, units_of_derived(choice.result.units), choice.derived()
    families = [result.families[number - 1] for number in numbers]
    for name, symbol in _DERIVED.items():
        estimates = [derived[number - 1].get(name) for number in numbers]
        if any(one and math.isfinite(one.value) and one.value for one in estimates):
            cells = [
                _value(one.value, one.error if family.errors else None, not one.reliable)
                if one
                else "--"
                for one, family in zip(estimates, families, strict=True)
            ]
            yield [symbol + f" ({units[name].replace('^3', '$^3$')})" * bool(units[name]), *cells]


def _quality(result: Result, families: list[PotentialFamily]) -> Iterator[Row]:
    if result.chi2 is None:
        yield ["Misfit", *(f"${_number(f'{one.misfit:.3g}')}$" for one in families)]
    else:
        cells = (f"${_number(f'{one.chi2:.4g}')}$ / {result.freedom}" for one in families)
        yield [r"$\chi^2$ / d.o.f.", *cells]


def _label(result: Result, name: str) -> str:
    symbol = _SYMBOL.fullmatch(name)
    text = name.translate(_ESCAPES)
    if symbol:
        text = f"${symbol[1]}" + rf"_\mathrm{{{symbol[2]}}}" * bool(symbol[2]) + "$"
    dimension = result.units and result.space.dimension(name)
    return f"{text} ({getattr(result.units, dimension)})" if dimension else text


def _value(value: float, error: float | None, unreliable: bool = False) -> str:
    if not math.isfinite(value):
        return "--"
    if error is None:
        return f"${_number(f'{value:.6g}')}$"
    mark = "{}" + _DAGGER if unreliable or not math.isfinite(error) else ""
    if not 0 < error < math.inf:
        return f"${_number(f'{value:.4g}')}{mark}$"
    value_text, error_text = map(_number, rounded(value, error))
    return rf"${value_text} \pm {error_text}{mark}$"


def _number(text: str) -> str:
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
            sentences.append(
                f"The Coulomb radius is {charge_radius(result.space.tail, first):.4g} fm."
            )
        if {"r0", "rw", "rd", "rso"} & {*result.parameters, *result.space.fixed}:
            heavy = r" + A_p^{1/3}" * (first.radius_scale > first.A ** (1 / 3))
            sentences.append(rf"Radii are $R = r\,(A^{{1/3}}{heavy})$.")
        sentences.append("Volume integrals are for each pair of nucleons.")
        sentences += ["The kinematics are relativistic."] * first.relativistic
    if has_dagger:
        sentences.append(rf"${_DAGGER}$At a bound or far from quadratic: the error may mislead.")
    return " ".join(sentences)
