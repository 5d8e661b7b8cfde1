"""The data of a result in panels: one for each observable, with a series for each line."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stabjax.analysis.conditions import beam_of, describe
from stabjax.analysis.curves import Curve
from stabjax.analysis.observables import Observable, observable_named, observable_of
from stabjax.base.checks import require
from stabjax.inversion.result import Result


class Series(NamedTuple):
    """Real values. A data set gives several if it is complex or has spin: they share a `group`."""

    label: str
    group: int
    branch: int
    x: np.ndarray
    observed: np.ndarray
    error: np.ndarray | None
    residuals: np.ndarray  # the data less the fit, as the likelihood has it
    curve: Curve


class Panel(NamedTuple):
    kind: Observable
    labels: Any  # of the axes, as the data gives them
    title: str  # what all series have in common
    series: list[Series]


def places_of(result: Result, observable: str | None = None) -> list[int]:
    """The places in `result.data` of one observable, or of all."""
    kinds = [observable_of(data) for data in result.data]
    wanted = None if observable is None else observable_named(observable)
    present = ", ".join(dict.fromkeys(kind.name for kind in kinds))
    require(wanted is None or wanted in kinds, f"the data has no {observable}, only {present}.")
    return [place for place, kind in enumerate(kinds) if wanted in (None, kind)]


def panels(result: Result, places: Sequence[int], curves: Sequence[Curve]) -> list[Panel]:
    members: dict[Observable, dict[int, Curve]] = {}
    for place, curve in zip(places, curves, strict=True):
        members.setdefault(observable_of(result.data[place]), {})[place] = curve
    return [_panel(result, kind, own) for kind, own in members.items()]


def _panel(result: Result, kind: Observable, curves: dict[int, Curve]) -> Panel:
    sets = [result.data[place] for place in curves]
    title, names = _names(sets, with_energy=kind.across != "energy")
    series: list[Series] = []
    for group, (place, curve) in enumerate(curves.items()):
        data, factor = result.data[place], result.normalization[place]
        name = names[group] + (f", fit × {factor:.3g}" if factor else "")
        error = None if data.error is None else np.ravel(data.error)
        observed, residuals = np.ravel(data.observed), -data.residuals(result.fit[place], factor)
        whole = Series(name, group, 0, np.ravel(data.abscissa), observed, error, residuals, curve)
        series += _branches(whole, data)
    if kind.across == "energy":  # each data set is one point of a line
        lines = [
            [one for one in series if names[one.group] == name] for name in dict.fromkeys(names)
        ]
        series = [_joined(line, n) for n, line in enumerate(lines)]
    if len(sets) == 1 < len(series):  # its name need not be repeated for each branch
        title = names[0]
        series = [one._replace(label=one.label.removeprefix(f"{title}, ")) for one in series]
    return Panel(kind, sets[0].labels, title, series)


def _names(sets: Sequence[Any], *, with_energy: bool) -> tuple[str, list[str]]:
    """A title and a name for each data set, which leaves out what all have in common."""
    if sets[0].collision is None:
        return "", [describe(beam_of(data)) if with_energy else "data" for data in sets]
    pairs, energies = zip(*(str(data.collision).rsplit(" at ", 1) for data in sets), strict=True)
    if not with_energy:
        return "", list(pairs)
    if len(set(pairs)) == 1 < len(sets):
        return pairs[0], list(energies)
    if len(set(energies)) == 1 < len(sets):
        return energies[0], list(pairs)
    return "", [str(data.collision) for data in sets]


def _branches(whole: Series, data: Any) -> Iterator[Series]:
    """One series for each j - l, and for the real and the imaginary part."""
    spins: dict[str, Any] = {"": slice(None)}
    if getattr(data, "j", None) is not None:
        steps = data.j - data.l
        spins = {f", j = l{_signed(step)}": steps == step for step in np.unique(steps)[::-1]}
    parts = {", real": np.real, ", imaginary": np.imag}
    parts = parts if np.iscomplexobj(whole.residuals) else {"": np.real}
    choices = [
        (spin + part, kept, take) for spin, kept in spins.items() for part, take in parts.items()
    ]
    for branch, (suffix, kept, take) in enumerate(choices):
        x, best, low, high, others = whole.curve
        low, high = (None if end is None else take(end[kept]) for end in (low, high))
        yield whole._replace(
            label=whole.label + suffix,
            branch=branch,
            x=whole.x[kept],
            observed=take(whole.observed[kept]),
            error=None if whole.error is None else whole.error[kept],
            residuals=take(whole.residuals[kept]),
            curve=Curve(x[kept], take(best[kept]), low, high, [take(one[kept]) for one in others]),
        )


def _signed(step: float) -> str:
    size = "½" if abs(step) == 0.5 else f"{abs(step):g}"
    return f" {'+' if step > 0 else '−'} {size}" if step else ""


def _joined(points: list[Series], group: int) -> Series:
    def column(rows: Sequence[Any]) -> Any:
        return None if rows[0] is None else np.concatenate(rows)

    measured = zip(
        *((one.x, one.observed, one.error, one.residuals) for one in points), strict=True
    )
    x, observed, error, residuals = map(column, measured)
    curve = Curve(*map(column, zip(*(one.curve[:4] for one in points), strict=True)))
    label = "; ".join(dict.fromkeys(one.label for one in points))  # normalisations may differ
    return Series(label, group, 0, x, observed, error, residuals, curve)
