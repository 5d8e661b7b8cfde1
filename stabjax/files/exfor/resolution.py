"""An entry's angular resolution, as a full width at half maximum."""

import re

import numpy as np

from stabjax.files.exfor import x4
from stabjax.files.exfor.x4 import Field, Measurement, first_given
from stabjax.files.headings import Heading
from stabjax.files.sheet import Column
from stabjax.files.text import one_line

# The sign of one side, the variable, its frame, and the kind of width.
_HEADING = re.compile(r"([+-]?)(ANG|COS)(-CM)?-RSL(?:-([FH])W)?")
_FINITE_SIZE = r"(?:ang\w*\.? (?:resol|spread|accept)|finite (?:ang|geom|size|solid|detect|sampl))"
_DENIAL = r"\b(?:no|not|without|uncorrected|negligible|small)\b"
_HALF_WIDTH = r"half[- ]width|HWHM|\+/?-|±"
_FULL_WIDTH = r"full[- ]width|FWHM"


def resolution(found: Measurement, angle: Column) -> tuple[Column | None, list[str]]:
    """In degrees, with notes for the report. Where it is blank it is NaN."""
    named = [(one, parts) for one in found.fields if (parts := _HEADING.fullmatch(one.heading))]
    if not named:
        return None, []
    field, (side, variable, in_centre, kind) = named[0][0], named[0][1].groups()
    if _is_corrected(found):
        note = f"{field.heading} is not applied, since the entry says that the data is corrected"
        return None, [note + " for it (--resolution gives one)"]
    sizes = {"NO-DIM": 1.0} if variable == "COS" else x4.ANGLES
    if any(one.unit not in sizes for one, _ in named):
        return None, [f"note: {field.heading} in {field.unit} is not read (--resolution gives one)"]

    def under(heading: str) -> np.ndarray:
        fields = found.under(heading) or [field]  # one side alone stands for both
        return abs(first_given([found.converted(one, sizes) for one in fields]))

    if side:
        widths, how = under(f"+{field.heading[1:]}") + under(f"-{field.heading[1:]}"), "both sides"
    else:
        factor, how = _kind(found, field, kind)
        widths = factor * under(field.heading)
    if variable == "COS":
        cosines = (
            angle.values if angle.heading.role == "cosine" else np.cos(np.radians(angle.values))
        )
        ends = np.arccos(np.clip([cosines - widths / 2, cosines + widths / 2], -1, 1))
        widths = np.degrees(ends[0] - ends[1])
    # As with DATA, compilers write the plain heading for the frame of the angles.
    frame = "cm" if in_centre else angle.heading.frame
    return Column(Heading(f"{field.heading}, {how}", "resolution", "degrees", frame), widths), []


def _kind(found: Measurement, field: Field, coded: str | None) -> tuple[float, str]:
    """The factor that makes it a full width, and words for it."""
    texts = "\n".join(found.text(key) for key in ("ERR-ANALYS", "DETECTOR", "METHOD", "COMMENT"))
    about = re.search(rf"\({field.heading}\)(.*?)(?:\n\(|\Z)", texts, re.S)
    said = about[1] if about and not coded else ""
    is_full = coded == "F" or re.search(_FULL_WIDTH, said, re.I)
    if not is_full and (coded == "H" or re.search(_HALF_WIDTH, said, re.I)):
        return 2.0, "a half width"
    return 1.0, "a full width" + " (assumed)" * (not is_full)


def _is_corrected(found: Measurement) -> bool:
    sentences = re.split(
        r"(?<!ang)(?<!resol)[.;] ", one_line(found.text("CORRECTION"), 10**5), flags=re.I
    )
    return any(
        re.search(_FINITE_SIZE, one, re.I) and not re.search(_DENIAL, one, re.I)
        for one in sentences
    )
