"""Where a spherical optical potential does not describe measured scattering.

The limits are rules of thumb, so each gives a warning and none a refusal.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import HEAVIEST_LIGHT_ION, NUCLEAR
from stabjax.scattering.observables.angular import nears_the_beam

# MeV in the centre of mass, below which few channels compete with the compound nucleus's decay
# back into the elastic one. Protons escape its barrier only from the lighter targets.
_COMPOUND_ELASTIC, _HEAVIEST_COMPOUND_PROTON_TARGET = 8.0, 70
# Light compound nuclei have separate resonances up to about this energy in the centre of mass.
_RESONANT, _HEAVIEST_RESONANT_PAIR = 15.0, 30
_LIGHTEST_TARGET = 6
# MeV for each nucleon, above which the real potential is far from a Woods-Saxon shape.
_FASTEST = 250.0
# Protons and the least neutrons of the rare earths and the actinides with rotational bands.
_DEFORMED = ((range(60, 77), 90), (range(88, 119), 136))
# The Coulomb barrier lies near this times (A1^(1/3) + A2^(1/3)), in fm.
_BARRIER_RADIUS, _FAR_BELOW_BARRIER = 1.5, 0.7
# A real depth falls by about 0.3 MeV for each MeV, which data notices over this ratio of energies.
_ENERGY_RATIO = 1.25


def model_warnings(data: Sequence["Data"], space: "Space") -> tuple[str, ...]:
    """Sentences for the report."""
    beams = (text for one in data for text in _of_the_resolution(one))
    return tuple(dict.fromkeys((*space.doubts(data), *beams, *_of_an_optical_fit(data, space))))


def _of_the_resolution(data: "Data") -> Iterator[str]:
    widths, collision = getattr(data, "resolution", None), data.collision
    if widths is not None and collision and collision.eta:
        angles = data.abscissa[nears_the_beam(data.abscissa, widths, bool(collision.exchange))]
        if angles.size:
            yield (
                f"At {angles[np.argmin(abs(angles - 90))]:.3g} degrees and nearer to the beam, the "
                "resolution reaches towards it, where Rutherford's cross section has no mean. The "
                "Gaussian is cut off there, so those points may be biased; leave them out."
            )


def _of_an_optical_fit(data: Sequence["Data"], space: "Space") -> Iterable[str]:
    """Of an absorbing potential to nuclear data."""
    nuclear = [one for one in data if one.collision and one.collision.units == NUCLEAR]
    # Data by wave, fitted with layers or one's own formula, is seldom a measurement.
    is_optical = space.kind in ("woods_saxon", "spline") or any(one.lmax is None for one in data)
    if not (nuclear and is_optical and space.absorbs):
        return ()
    found = [text for one in nuclear for text in _doubts(one, space.kind == "woods_saxon")]
    energies = [one.collision.energy for one in nuclear if one.collision]
    if not space.is_global and max(energies) > _ENERGY_RATIO * min(energies):
        found.append(
            f"One potential is fitted to energies from {min(energies):g} to {max(energies):g} MeV, "
            "but its depths change with energy. Choose one with --energy, fit each with "
            "`stabjax batch`, or let them vary: optical_space(data, corrections=True)."
        )
    return found


def _doubts(data: "Data", is_woods_saxon: bool) -> Iterator[str]:
    collision, largest_angle = data.collision, np.max(getattr(data, "angles", 0.0))
    assert collision is not None
    (light, light_Z), (heavy, heavy_Z) = sorted(
        [(collision.projectile_A, collision.projectile_Z), (collision.A, collision.Z)]
    )
    masses = collision.projectile_mass, collision.target_mass
    energy = collision.energy * masses[1] / sum(masses)
    escapes = round(light) == 1 and (not light_Z or heavy <= _HEAVIEST_COMPOUND_PROTON_TARGET)

    if heavy < _LIGHTEST_TARGET:
        yield (
            f"{collision.projectile} + {collision.target} is a few-nucleon system, which an "
            "optical potential does not describe. Quote its parameters only as a summary."
        )
    elif escapes and energy < _COMPOUND_ELASTIC:
        yield (
            f"Below about {_COMPOUND_ELASTIC:g} MeV, compound-elastic scattering adds to what an "
            "optical potential describes, most of all in the minima and at large angles. Subtract "
            "it from the data, or the fit is biased."
        )
    elif light + heavy <= _HEAVIEST_RESONANT_PAIR and energy < _RESONANT:
        yield (
            f"A pair of {_HEAVIEST_RESONANT_PAIR} nucleons or fewer has separate resonances below "
            f"about {_RESONANT:g} MeV, and an optical potential describes only their average. "
            "Expect parameters that jump with the energy."
        )
    if is_woods_saxon and collision.energy / masses[0] > _FASTEST:
        yield (
            f"Above about {_FASTEST:g} MeV for each nucleon the real potential is far from a "
            "Woods-Saxon shape. Try --shape-free."
        )
    if any(heavy_Z in protons and heavy - heavy_Z >= least for protons, least in _DEFORMED):
        yield (
            "Nuclei of this mass are deformed. A spherical potential hides the coupling to their "
            "rotational states, and the data may include scattering to them. Check the fit with "
            "a coupled-channels code."
        )
    is_transfer = light > HEAVIEST_LIGHT_ION and 0 < heavy - light <= HEAVIEST_LIGHT_ION
    if is_transfer and largest_angle > 90 and heavy == round(heavy):
        yield (
            "The two nuclei differ by a few nucleons, whose transfer looks like elastic scattering "
            "to large angles. Try --max-angle 90."
        )
    # The barrier over the energy is 2 eta / (k R).
    radius = _BARRIER_RADIUS * (light ** (1 / 3) + heavy ** (1 / 3))
    if collision.k * radius < _FAR_BELOW_BARRIER * 2 * collision.eta:
        yield (
            "The energy is far below the Coulomb barrier, so the data is nearly Rutherford's and "
            "sees only the outermost tail of the potential. Quote only its value there."
        )
