"""Whether a nucleus could give these cross sections, in the unit and at the angles assumed."""

from dataclasses import replace

import numpy as np

from stabjax.files import units
from stabjax.files.sheet import Sheet
from stabjax.scattering.collision import NUCLEAR, Collision

UNIT_CURE = "pass --unit, such as mb/sr, b/sr or ratio (to Rutherford)"

_USUAL_RADIUS, _LARGEST_RADIUS, _TAIL = 1.2, 1.5, 2.0  # in fm; the first two times A^(1/3)
_FIRST_LOBE = 3.0  # of q R; a black disc has its first minimum at 3.83
# Light nuclei at 200 MeV, the most transparent, give a tenth of a black disc's forward peak.
_TRANSPARENT = 0.02
_LEEWAY = 10.0  # the factor by which a nucleus may differ from a rough estimate
_SMALLEST = 1e-9  # in the assumed unit; numbers in cm^2 or m^2 are far below
# Above this energy for each nucleon, in MeV, only the lightest pairs give 10 mb/sr backward.
_FAST, _LARGEST_BACKWARD = 30.0, 10.0


def rutherford(collision: Collision, angles: np.ndarray) -> np.ndarray:
    amplitude = collision.eta / (2 * collision.k * np.sin(np.radians(angles) / 2) ** 2)
    return collision.area_scale * amplitude**2


def with_checked_ratios(sheet: Sheet, collision: Collision, angles: np.ndarray) -> Sheet:
    """Files that call cross sections in mb/sr a ratio exist, even in EXFOR."""
    values = sheet["cross_section"] * rutherford(collision, angles)
    if collision.units != NUCLEAR or (values <= _largest(collision, angles)).all():
        return sheet
    return sheet.doubting(
        f"values of up to {sheet['cross_section'].max():g} are too large for ratios to "
        "Rutherford; if they are cross sections, pass --unit mb/sr"
    )


def with_checked_unit(sheet: Sheet, collision: Collision, angles: np.ndarray) -> Sheet:
    """For cross sections that have no unit, and are taken to be in the collision's own."""
    values, own = sheet["cross_section"], collision.units.cross_section
    first = f"the cross section has no unit, and {values[0]:g} {own}"
    if collision.eta and _is_far_below_rutherford(values, collision, angles):
        cause = f"{first} would be far below Rutherford's"
        raise sheet.problem(f"{cause}; {UNIT_CURE}.", int(sheet.lines[0]))
    is_unnamed = sheet.header_line is None and not sheet.heading("cross_section").named
    if is_unnamed and collision.eta and _may_be_ratios(values, collision, angles):
        cause = f"there is no header, and {values[0]:g} may be a ratio to Rutherford or in {own}"
        raise sheet.problem(f"{cause}; {UNIT_CURE}.", int(sheet.lines[0]))
    excess = (values / _largest(collision, angles)).max() if collision.units == NUCLEAR else 0.0
    if values.max() < _SMALLEST or excess > 10:
        raise sheet.problem(f"{first} is out of all range; {UNIT_CURE}.", int(sheet.lines[0]))
    if excess > 1:
        return sheet.doubting(f"no nucleus gives as much as {values.max():g} {own}; {UNIT_CURE}")
    if collision.units == NUCLEAR and _is_far_below_a_disc(values, collision, angles):
        return sheet.doubting(f"{first} is far too little for this nucleus; {UNIT_CURE}")
    return sheet


def with_checked_integral(sheet: Sheet, kind: str, collision: Collision) -> Sheet:
    """Likewise for reaction, total and elastic cross sections."""
    value, own = sheet[kind].max(), collision.units.cross_section.removesuffix("/sr")
    is_possible = value > _SMALLEST
    if collision.units == NUCLEAR:
        radius = _radius(collision)
        least = _TRANSPARENT * collision.area_scale * np.pi * radius**2
        # Under the Coulomb barrier, or for slow neutrons, it can be as small as it likes.
        is_open = collision.k * radius > max(2 * collision.eta, 1.0) + 1
        most = 4 * np.pi * collision.area_scale * (_waves(collision) / collision.k) ** 2
        is_possible = is_possible and value < most and (value > least or not is_open)
    if is_possible:
        return sheet
    return sheet.doubting(
        f"the {kind} cross section has no unit, and {value:g} {own} is out of all range for "
        f"{collision}; pass --unit"
    )


def with_likely_side(sheet: Sheet, collision: Collision) -> Sheet:
    """Centre-of-mass angles that are coded as the recoil's are often the projectile's already."""
    unit = sheet.heading("cross_section").unit if "cross_section" in sheet else None
    as_written = mirrored = True
    if unit in units.MILLIBARNS and collision.units == NUCLEAR:
        values = sheet["cross_section"] * units.MILLIBARNS[unit or ""]
        as_written = _is_possible(values, collision, sheet["angle"])
        mirrored = _is_possible(values, collision, 180 - sheet["angle"])
    if mirrored and not as_written:
        return sheet
    if as_written and not mirrored:
        return replace(sheet, recoil=False).doubting(
            "the angles are coded as the recoil's, but are taken as the projectile's, since no "
            "nucleus scatters so much backward"
        )
    return sheet.doubting(
        "the angles are coded as the recoil's, so each is taken as 180 degrees less itself; check "
        "in the paper that they were not mirrored already"
    )


def _is_possible(values: np.ndarray, collision: Collision, angles: np.ndarray) -> bool:
    is_fast = collision.energy / collision.projectile_A > _FAST
    is_heavy = max(collision.A, collision.projectile_A) > 4 and not collision.identical
    if is_fast and is_heavy and (values[angles > 120] > _LARGEST_BACKWARD).any():
        return False
    forward = np.argsort(angles)[:5]
    is_low = (values < 0.01 * rutherford(collision, np.maximum(angles, 1e-3)))[forward].all()
    return not (is_low and angles.min() < 60)


def _is_far_below_rutherford(values: np.ndarray, collision: Collision, angles: np.ndarray) -> bool:
    """Charged particles approach Rutherford's cross section at forward angles, and ratios to it do
    not fall with the angle as it does.
    """
    ratios = values / rutherford(collision, angles)
    forward = ratios[:2].max()
    return bool((ratios[:5] < 0.01).all() or (angles[0] < 45 and forward < 0.1 < ratios.max() / 10))


def _may_be_ratios(values: np.ndarray, collision: Collision, angles: np.ndarray) -> bool:
    """Whether the forward values, taken as ratios, give no more than a nucleus does."""
    forward, coulomb = np.argsort(angles)[:5], rutherford(collision, angles)
    usual = coulomb
    if collision.units == NUCLEAR:  # with the envelope of a black disc's diffraction pattern
        radius = _radius(collision)
        x = 2 * collision.k * radius * np.sin(np.radians(angles) / 2)
        usual = usual + collision.area_scale * (collision.k * radius**2 / 2) ** 2 / (1 + x**3 / 2.5)
    as_they_stand, as_ratios = ((values * f / usual)[forward].max() for f in (1, coulomb))
    return bool(as_ratios < _LEEWAY and (as_ratios > as_they_stand / _LEEWAY or as_they_stand > 1))


def _is_far_below_a_disc(values: np.ndarray, collision: Collision, angles: np.ndarray) -> bool:
    """Fraunhofer's peak, with J1(x) / x as the Gaussian that it is in the first lobe."""
    radius = _radius(collision)
    x = 2 * collision.k * radius * np.sin(np.radians(angles) / 2)
    disc = collision.area_scale * (collision.k * radius**2 / 2) ** 2 * np.exp(-(x**2) / 3)
    forward = x < _FIRST_LOBE
    return bool(forward.any() and (values < _TRANSPARENT * disc)[forward].all())


def _largest(collision: Collision, angles: np.ndarray) -> np.ndarray:
    """No wave gives more than (2l + 1) / k to the amplitude, so L waves add L^2 / k at most."""
    nuclear = collision.area_scale * (_waves(collision) ** 2 / collision.k) ** 2
    coulomb = rutherford(collision, angles) if collision.eta else 0.0
    return (np.sqrt(nuclear) + np.sqrt(coulomb)) ** 2


def _waves(collision: Collision) -> float:
    sizes = collision.projectile_mass ** (1 / 3) + collision.target_mass ** (1 / 3)
    return collision.k * (_LARGEST_RADIUS * sizes + _TAIL) + 2


def _radius(collision: Collision) -> float:
    return _USUAL_RADIUS * max(collision.A, collision.projectile_A) ** (1 / 3)
