"""Decide what each column of a table holds: by `columns`, by the header, or by the numbers."""

import re
from dataclasses import replace

import numpy as np

from stabjax.files import units
from stabjax.files.choices import OBSERVABLES
from stabjax.files.headings import Heading, has_unread_factor, understand
from stabjax.files.options import ReadOptions
from stabjax.files.tables.grid import CellGrid
from stabjax.files.text import listed, problem, to_number

_CURE = (
    "name the columns with --columns, such as l,delta,error or angle,cross_section,error "
    "or energy,delta0,error0,delta1,error1 (skip leaves one out)."
)
_SKIP = ("-", "", "_", "skip")
_REST = "..."
LOWER_ERROR = "lower error"
_EDGE = re.compile(r"(.+?)[ _-](?:low|high|min|max)", re.I)
_OTHER_OBSERVABLE = re.compile(r"t[23]\d|[akcd]_?[xyz]{2}\b|.*inel", re.I)

_UPPER = re.compile(r"\+(?!/)|plus|\b(?:up|upper|hi|high)\b")
_LOWER = re.compile(r"^-|-(?!\w)|minus|\b(?:down|lower|lo|low)\b")
_WAVE_VALUES = {"delta", "delta_im", "s_re", "s_im"}
_OF_WAVES = {"l", *_WAVE_VALUES}
_ANGLES = {"angle", "cosine"}
_BY_ANGLE = {"cross_section", "analyzing_power"}
_BY_ENERGY = {"reaction", "total", "elastic"}
_AREAS = {"cross_section", *_BY_ENERGY}


def observable_of(heading: Heading) -> str | None:
    """The observable that a column belongs to, or None for a variable that all of them share."""
    role = heading.of if heading.role in ("error", LOWER_ERROR) else heading.role
    return "phase_shift" if role in _WAVE_VALUES else role if role in OBSERVABLES else None


def assign_roles(
    name: str, grid: CellGrid, options: ReadOptions
) -> tuple[list[Heading], list[str]]:
    """A heading for every column, and notes for the report."""
    if options.columns is not None:
        headings, origin = _named(name, grid, options.columns), " (as named)"
    elif grid.header:
        headings, origin = [understand(text) for text in grid.header], ""
    else:
        headings, origin = _assumed(name, grid, options), " (assumed, as there is no header)"
    headings = _in_context(_with_energy(_without_bins(headings), grid))
    headings = _errors_of_waves(_errors_of_values(_own_errors(_sigmas(headings)), grid))
    headings = _one_error_each(_with_owners(_one_quantity(headings, options)))
    _refuse_factors(name, grid, headings, options)
    _check(name, grid, headings)

    notes = ["columns " + listed([_label(h) for h in headings if h.role]) + origin]
    unread = [h.text for i, h in enumerate(headings) if not h.role and any(r[i] for r in grid.rows)]
    if unread := [text for text in unread if text]:
        notes.append("not read: " + listed(unread))
    return headings, notes


def _label(heading: Heading) -> str:
    obvious = heading.role in heading.text.lower()
    return heading.text if obvious else f"{heading.text} as {heading.role}"


def _named(name: str, grid: CellGrid, names: tuple[str, ...]) -> list[Heading]:
    width = len(grid.rows[0])
    if names[-1] == _REST:
        names = names[:-1] + ("",) * (width - len(names) + 1)
    filled = max(index + 1 for row in grid.rows for index, cell in enumerate(row) if cell)
    if not filled <= len(names) <= width:
        message = f"--columns names {len(names)} columns, but the table has {filled}"
        raise problem(name, grid.lines[0], message + "; end with ... to skip the rest.")

    headings = []
    for text, above in zip(names, grid.header or [""] * width, strict=False):
        heading, stated = understand(text), understand(above)
        if text in _SKIP:
            headings.append(Heading(above, named=True))
            continue
        if not heading.role:
            raise problem(name, None, f"{text!r} is not a known column; {_CURE}")
        known = stated.unit if stated.unit in units.KNOWN else None
        for ours, theirs in ((heading.unit, known), (heading.frame, stated.frame)):
            if ours and theirs and ours != theirs:
                message = f"--columns says {text}, but the header says {above!r}; correct one."
                raise problem(name, grid.header_line, message)
        unit, frame = heading.unit or stated.unit, heading.frame or stated.frame
        factor = heading.factor or stated.factor
        text = above if has_unread_factor(stated) or (stated.unit and not heading.unit) else text
        role = "energy" if heading.role == "beam" else heading.role
        headings.append(
            replace(
                heading, text=text, role=role, unit=unit, frame=frame, factor=factor, named=True
            )
        )
    return headings


def _refuse_factors(
    name: str, grid: CellGrid, headings: list[Heading], options: ReadOptions
) -> None:
    for heading in headings:
        is_settled = options.unit_factor and observable_of(heading) in _AREAS
        if (heading.role or not heading.named) and has_unread_factor(heading) and not is_settled:
            words = re.sub(r"\S*\d\S*|[×*]|\bx\b", " ", heading.text)
            if heading.role or understand(words).role in _BY_ANGLE | _BY_ENERGY | {"sigma"}:
                raise problem(
                    name,
                    grid.header_line,
                    f"{heading.text!r} has a factor, and does not say which way it goes; put it "
                    "into the unit, as in --columns 'angle,cross_section(1e-3 mb/sr),error'.",
                )


def _numbers_in(grid: CellGrid, index: int) -> np.ndarray:
    return np.array([to_number(row[index]) for row in grid.rows], float)


def _without_bins(headings: list[Heading]) -> list[Heading]:
    """The edges of a bin, as in `THETA LOW`, are not read beside its middle."""
    texts = {heading.text for heading in headings}
    return [
        replace(h, role="", named=True)
        if h.role != "error" and (edge := _EDGE.fullmatch(h.text)) and edge[1] in texts
        else h
        for h in headings
    ]


def _with_energy(headings: list[Heading], grid: CellGrid) -> list[Heading]:
    """`Ep` is the beam's energy, unless it is the ejectile's, which is another at each angle."""
    angles = [i for i, h in enumerate(headings) if h.role in _ANGLES]
    is_settled, result = any(h.role in ("energy", "k") for h in headings), list(headings)
    for index, heading in enumerate(headings):
        if heading.role == "beam":
            own = [row[index] for row in grid.rows]
            pairs = {(row[index], row[i]) for row in grid.rows for i in angles[:1]}
            follows = len(set(own)) == len(pairs) == len({a for _, a in pairs}) > 1
            result[index] = replace(heading, role="" if is_settled or follows else "energy")
            is_settled = is_settled or not follows
    return result


def _in_context(headings: list[Heading]) -> list[Heading]:
    """Beside an angle or a wave, an integrated cross section is not read. Beside an energy alone,
    `sigma_R` is the reaction cross section and no ratio to Rutherford's.
    """
    roles = {heading.role for heading in headings}
    unread = {"analyzing_power"} if roles & _WAVE_VALUES else {"j"}
    if roles & (_ANGLES | _WAVE_VALUES):
        unread |= _BY_ENERGY
    headings = [replace(h, role="") if h.role in unread else h for h in headings]
    if roles & (_ANGLES | _OF_WAVES) or "energy" not in roles:
        return headings

    def integrated(heading: Heading) -> Heading:
        unit, words = units.take_unit(units.plain(heading.text))
        if heading.role in ("cross_section", "sigma") and "/" not in heading.text:
            if heading.unit == units.RATIO and "ratio" not in words:
                return replace(heading, role="reaction", unit=unit)
            if re.search(r"\bel(?:astic)?\b", words):
                return replace(heading, role="elastic")
        return heading

    return [integrated(heading) for heading in headings]


def _sigmas(headings: list[Heading]) -> list[Heading]:
    """`sigma` is an error beside a shift, and a cross section beside an angle."""
    roles = {heading.role for heading in headings}
    beside_angle = bool(roles & {"angle", "cosine"})
    meaning = {
        "sigma": "cross_section" if beside_angle else "error",
        "dsigma": "error" if roles & {"sigma", "cross_section"} else "cross_section",
    }
    return [replace(heading, role=meaning.get(heading.role, heading.role)) for heading in headings]


def _own_errors(headings: list[Heading]) -> list[Heading]:
    """`T20_err` beside an unread `T20` is not the error of the data."""
    unread = [h.text.lower().partition("(")[0].strip() for h in headings if not h.role]

    def is_foreign(heading: Heading) -> bool:
        rests = (heading.text.lower().replace(name, "", 1) for name in unread if name)
        return any(rest != heading.text.lower() and understand(rest).role for rest in rests)

    return [replace(h, role="") if h.role == "error" and is_foreign(h) else h for h in headings]


def _errors_of_values(headings: list[Heading], grid: CellGrid) -> list[Heading]:
    """An error on the right of an angle, an energy or another observable is that column's.

    But it is the values' if its name or its unit says so, or if it rises and falls with them.
    """
    values = [i for i, h in enumerate(headings) if h.role in _BY_ANGLE | _BY_ENERGY]
    result, left = list(headings), Heading("")
    for index, heading in enumerate(headings):
        if heading.role != "error":
            left = heading
            continue
        is_foreign = left.role in {*_ANGLES, "energy", "k"} or (
            not left.role and not left.named and _OTHER_OBSERVABLE.match(left.text)
        )
        if not values or heading.named or heading.of or heading.unit in units.MILLIBARNS:
            continue
        if heading.unit in units.RADIANS or (
            is_foreign and not _rises_with(_numbers_in(grid, index), _numbers_in(grid, values[0]))
        ):
            result[index] = replace(heading, role="", text=f"{heading.text} (of {left.text})")
    return result


def _rises_with(errors: np.ndarray, values: np.ndarray) -> bool:
    known = (errors > 0) & (values > 0)
    errors, values = np.log(errors[known]), np.log(values[known])
    if known.sum() < 2 or min(np.ptp(errors), np.ptp(values)) == 0:
        return False
    return bool(np.corrcoef(errors, values)[0, 1] > 0.8 and np.ptp(errors) > np.ptp(values) / 3)


def _errors_of_waves(headings: list[Heading]) -> list[Heading]:
    """An error without a number belongs to the wave on its left."""
    wave, result = None, []
    for heading in headings:
        if heading.role == "error" and heading.wave is None:
            heading = replace(heading, wave=wave)
        elif heading.role:
            wave = heading.wave
        result.append(heading)
    return result


def _one_quantity(headings: list[Heading], options: ReadOptions) -> list[Heading]:
    """Of two forms of the same data, keep one, with the errors on its right."""
    roles = {heading.role for heading in headings}
    ratios = {h.unit == units.RATIO for h in headings if h.role == "cross_section"}
    want_ratio = options.unit == units.RATIO

    def is_spare(heading: Heading) -> bool:
        if heading.role == "cross_section":
            return len(ratios) == 2 and (heading.unit == units.RATIO) != want_ratio
        pairs = (("s_re", "delta"), ("s_im", "delta"), ("cosine", "angle"))
        return any(heading.role == spare and kept in roles for spare, kept in pairs)

    spare, result = False, []
    for heading in headings:
        spare = is_spare(heading) or (spare and heading.role == "error")
        result.append(replace(heading, role="") if spare else heading)
    return result


def _with_owners(headings: list[Heading]) -> list[Heading]:
    """An error belongs to the observable that it names, or else to the column on its left."""
    values = [h.role for h in headings if h.role != "error" and observable_of(h)]
    owner, follows_unread = next(iter(values), None), False
    result: list[Heading] = []
    for heading in headings:
        if heading.role != "error":
            owner = heading.role if observable_of(heading) else owner
            follows_unread = bool(heading.text) and not heading.role
        elif heading.of == "analyzing_power" and heading.of not in values:
            heading = replace(heading, role="")
        elif heading.of not in values:
            has_one = any(h.role == "error" and h.of == owner for h in result)
            heading = replace(heading, of=owner, role="" if follows_unread and has_one else "error")
        result.append(heading)
    return result


def _one_error_each(headings: list[Heading]) -> list[Heading]:
    """A total error holds the others, and an upper and a lower one are to be averaged."""
    result = list(headings)
    for owner in {(h.of, h.wave) for h in headings if h.role == "error"}:
        places = [
            i for i, h in enumerate(headings) if h.role == "error" and (h.of, h.wave) == owner
        ]
        texts = {i: units.plain(headings[i].text) for i in places}
        totals = [i for i in places if "tot" in texts[i]]
        if totals:
            for i in set(places) - set(totals):
                result[i] = replace(headings[i], role="")
            places = totals
        upper, lower = ([i for i in places if side.search(texts[i])] for side in (_UPPER, _LOWER))
        same_unit = len({headings[i].unit for i in places}) == 1
        if len(places) == 2 and len(upper) == len(lower) == 1 and upper != lower and same_unit:
            result[lower[0]] = replace(headings[lower[0]], role=LOWER_ERROR)
    return result


def _check(name: str, grid: CellGrid, headings: list[Heading]) -> None:
    seen: dict[tuple[str, int | None, str | None], Heading] = {}
    for heading in headings:
        first = seen.setdefault((heading.role, heading.wave, observable_of(heading)), heading)
        if heading.role and first is not heading:
            message = f"both {first.text!r} and {heading.text!r} could be the {heading.role}"
            raise problem(name, grid.header_line, f"{message}; {_CURE}")

    roles = {heading.role for heading in headings}
    numbered = {h.wave is not None for h in headings if h.role in _OF_WAVES | {"error"}}
    if roles & (_ANGLES | _BY_ANGLE):
        complete = bool(roles & _BY_ANGLE) and len(roles & _ANGLES) == 1
        complete = complete and not roles & _OF_WAVES and True not in numbered
    elif roles & _BY_ENERGY:
        complete = "energy" in roles and not roles & _OF_WAVES and True not in numbered
    else:
        complete = ("delta" in roles or roles >= {"s_re", "s_im"}) and len(numbered) == 1
        # Row numbers may stand for l only if no other column could be it.
        unknown = any(h.text and not h.role for h in headings)
        complete = complete and ("l" in roles or True in numbered or not unknown)
    if complete:
        return
    texts = listed([repr(heading.text) for heading in headings if heading.text])
    said = f"{texts} {grid.remarks}"
    if re.match(r"'(?:r|radius)\b.*'(?:re |im )?(?:[vuwq]\b|pot|real|imag)", texts, re.I):
        message = "the table is a potential by radius, and no scattering data."
    elif re.search(r"legendre|coefficient", said, re.I) and not roles & _ANGLES:
        message = "the table holds Legendre coefficients or the like; give values by angle."
    elif "energy" in roles and not roles & _ANGLES and re.search(r"sig|σ|xs|cross", texts, re.I):
        message = (
            f"the columns {texts} are a cross section by energy, but of which kind is not said; "
            "name them with --columns, such as energy,total,error or energy,reaction,error."
        )
    else:
        message = (
            f"the columns {texts} are neither shifts by l nor cross sections by angle; {_CURE}"
        )
    raise problem(name, grid.header_line, message)


# What the columns of a table without a header are, where its numbers leave no doubt.

_INTEGRAL = re.compile(
    r"\b(total|reaction|non-?elastic|integrated)[ -](?:cross.section|xs|sig)", re.I
)
_AGAINST_ENERGY = re.compile(
    r"excitation function|\b(?:against|versus|vs\.?|function of|by)(?: \w+){0,2} energy"
    r"|^\W*(?:e|en|e_?lab|energy)\W+[kmg]?ev\b[^\d\n]*$",
    re.I | re.M,
)


def _assumed(name: str, grid: CellGrid, options: ReadOptions) -> list[Heading]:
    """The usual columns, where the numbers leave no doubt of them."""
    _refuse_energies(name, grid)
    if re.search(r"analy[sz]ing power|\ba_?y\b|it11", grid.remarks, re.I):
        raise problem(
            name,
            grid.lines[0],
            "a comment speaks of analysing powers, and the columns have no names; name them with "
            "--columns, such as angle,Ay,error or angle,cross_section,error.",
        )
    table = np.array([_numbers_in(grid, index) for index in range(len(grid.rows[0]))])
    names = _usual_names(table, options) if len(table) <= 3 else None
    if not names:
        message = f"there is no header, and the columns are not evident; {_CURE}"
        raise problem(name, grid.lines[0], message)
    return [understand(text) for text in names[: len(table)]]


def _refuse_energies(name: str, grid: CellGrid) -> None:
    """Energies look just like angles, and only a comment can tell."""
    if re.search(r"angle|angular|theta|θ|/ ?sr|shift|delta|δ", grid.remarks, re.I):
        return
    integral = _INTEGRAL.search(grid.remarks)
    if integral or _AGAINST_ENERGY.search(grid.remarks):
        kind = "total" if integral and integral[1].lower() == "total" else "reaction"
        what = f"{integral[1].lower()} cross section" if integral else "quantity"
        raise problem(
            name,
            grid.lines[0],
            f"a comment speaks of a {what} by energy, and the columns have no names; name them "
            f"with --columns, such as energy,{kind},error (or angle,cross_section,error if the "
            "first holds angles).",
        )


def _usual_names(table: np.ndarray, options: ReadOptions) -> list[str] | None:
    if len(table) == 1:
        return ["delta"]
    table = table[:, ~np.isnan(table[:2]).any(axis=0)]  # bad cells get their own message later
    if not table.size:
        return None
    first, second = table[:2]
    if len(table) == 3 and ((table[2] < 0).any() or np.mean(table[2] > abs(second)) > 0.9):
        return None  # hardly errors
    whole, positive = (first % 1 == 0).all(), (second > 0).all()
    in_steps = (np.diff(np.sort(first)) == 1).any()
    if whole and not options.of_cross_sections():
        if in_steps and (second % 1 == 0).all() and second.any():
            return None  # an index before l
        if not (positive or in_steps) and first.min() >= 5:
            return None  # analysing powers by angle, rather than shifts without the low waves
        if not positive or (in_steps and first.min() <= 1 and first.max() < 60):
            return ["l", "delta", "error"]
        if in_steps:
            return None
    if positive and 0 <= first.min() <= first.max() <= 180:
        return ["angle", "cross_section", "error"]
    return None
