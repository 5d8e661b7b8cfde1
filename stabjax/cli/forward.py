"""`stabjax forward`."""

import dataclasses
import warnings
from typing import Any

import click
import jax
import numpy as np

from stabjax.base.checks import InputError, finite, require
from stabjax.cli import options
from stabjax.cli.options import Flags
from stabjax.cli.runtime import set_up_jax
from stabjax.files.results.node import write_array
from stabjax.files.results.storage import to_json
from stabjax.inversion.spaces.tabulated import scaled
from stabjax.scattering.collision import NUCLEAR, REDUCED, Collision
from stabjax.scattering.observables import functions as observables
from stabjax.scattering.potentials.global_sets import systematics
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Coulomb, charge_radius
from stabjax.scattering.potentials.woods_saxon import (
    REDUCED_RADII,
    WoodsSaxon,
    woods_saxon_parameters,
)

_Arrays = dict[str, Any]  # arrays, by their names in the JSON


@click.command()
@click.option(
    "--layer",
    type=options.LAYER,
    multiple=True,
    help="Repeat, from the inside. 8:-10-2i absorbs, and 8:-10:0.5 has a spin-orbit value.",
)
@click.option("--woods-saxon", type=options.PARAMETERS, help=options.WOODS_SAXON_HELP)
@options.global_set(
    "--global",
    "--global-potential",
    "published",
    help="A global potential; --woods-saxon edits it.",
)
@options.table
@click.option("--energy", type=float, help="Laboratory, in MeV (eV for electrons).")
@options.physics
@click.option("--angles", type=options.ANGLES, help="Give cross sections at these c.m. degrees.")
@click.option("--resolution", type=float, metavar="DEGREES", help="A full width to average over.")
@click.option("--integrals", is_flag=True, help="Give reaction, elastic and total cross sections.")
@click.option("--paper-noise", type=float, metavar="H", help="Multiply by 1 + (0.5 - z) H.")
@click.option("--seed", type=options.SEED, default=0, metavar="INTEGER", help="Of the noise.")
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
def forward(as_json: bool, **flags: Any) -> None:
    """Print the phase shifts, cross sections or analysing powers of a potential.

    \b
    Examples:
      stabjax forward --layer 8:-10 --k 2.5 --lmax 30 > shifts.csv
      stabjax forward --projectile n --target 40Ca --energy 14 \\
          --woods-saxon V=48,r0=1.2,a=0.65,W=6,Vso=6 --angles 10:170:10
      stabjax forward --projectile p --target 208Pb --energy 30 --global KD03 --json
    """
    set_up_jax()
    collision, angles, integrals = _collision(flags), flags["angles"], flags["integrals"]
    wants_shifts = angles is None and not integrals
    require(
        flags["paper_noise"] is None or wants_shifts,
        "--paper-noise is for phase shifts; leave out --angles and --integrals.",
    )
    require(
        as_json or angles is None or not integrals,
        "--angles and --integrals are two tables; give one of them, or --json for both.",
    )
    require(angles is not None or flags["resolution"] is None, "--resolution goes with --angles.")
    shared = {"k": flags["k"], "collision": collision, **options.solver_choices(flags)}
    potential, tail = _potential(flags, collision)
    shared["tail"] = shared["tail"] or tail

    found: _Arrays = {}
    if wants_shifts or as_json:
        found |= _waves(potential, shared, flags)
    if angles is not None:
        detector = shared | {"resolution": flags["resolution"]}
        found |= _distributions(potential, angles, detector, with_ratio=as_json)
    # Under --lmax alone the sums would be cut short, which was asked only of the shifts.
    if integrals or (as_json and (angles is not None or (collision and flags["lmax"] is None))):
        found |= _integrals(potential, shared)

    if as_json:
        arrays = {name: write_array(array) for name, array in found.items()}
        click.echo(to_json(_conditions(potential, shared) | arrays), nl=False)
    else:
        columns = _columns(found, collision)
        rows = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
        click.echo("\n".join([",".join(columns), *(",".join(map(repr, row)) for row in rows)]))


def _waves(potential: Any, shared: Flags, flags: Flags) -> _Arrays:
    delta = np.asarray(observables.phase_shifts(potential, lmax=flags["lmax"], **shared))
    if (level := flags["paper_noise"]) is not None:
        require(finite("--paper-noise", level) >= 0, "--paper-noise must not be negative.")
        z = np.asarray(jax.random.uniform(jax.random.key(flags["seed"]), delta.shape))
        delta = delta * (1 + (0.5 - z) * level)
    channels = {"l": np.arange(len(delta))}
    if delta.ndim == 2:  # a flat list of the j that exist: from |l - s| to l + s
        l, column = np.meshgrid(*map(np.arange, delta.shape), indexing="ij")
        spin = (delta.shape[1] - 1) / 2
        j = l - spin + column
        exists = j >= abs(l - spin)
        channels, delta = {"l": l[exists], "j": j[exists]}, delta[exists]
    return channels | {"delta": delta, "s_matrix": np.exp(2j * delta)}


def _distributions(potential: Any, angles: np.ndarray, shared: Flags, with_ratio: bool) -> _Arrays:
    found: _Arrays = {"angles": angles}
    found["cross_section"] = observables.cross_section(potential, angles, **shared)
    if potential.spin_orbit_part() is not None:
        found["analyzing_power"] = observables.analyzing_power(potential, angles, **shared)
    if with_ratio and _is_charged(shared):
        without_k = {name: value for name, value in shared.items() if name != "k"}
        found["rutherford_ratio"] = observables.rutherford_ratio(potential, angles, **without_k)
    return found


def _integrals(potential: Potential, shared: Flags) -> _Arrays:
    kinds = ["reaction"] if _is_charged(shared) else ["reaction", "elastic", "total"]
    names = [f"{kind}_cross_section" for kind in kinds]
    return {name: getattr(observables, name)(potential, **shared) for name in names}


def _is_charged(shared: Flags) -> bool:
    return bool(shared["collision"] and shared["collision"].eta)


def _conditions(potential: Potential, shared: Flags) -> dict[str, Any]:
    collision = shared["collision"]
    head = {
        "k": collision.k if collision else shared["k"],
        "units": dataclasses.asdict(collision.units if collision else REDUCED),
        "eta": collision.eta if collision else 0.0,
    }
    if isinstance(potential, WoodsSaxon):
        head["parameters"] = {name: float(value) for name, value in potential.parameters.items()}
    if _is_charged(shared):
        head["coulomb_radius"] = charge_radius(shared["tail"], collision)
    return head


def _columns(found: _Arrays, collision: Collision | None) -> _Arrays:
    """The table of what was found, under headings that `read` understands."""
    unit = collision.units.cross_section if collision else ""
    if "angles" in found:
        heading = "cross_section_cm" + f" ({unit})" * bool(unit)
        columns = {"angle_cm (deg)": found["angles"], heading: found["cross_section"]}
        return columns | {name: found[name] for name in found.keys() & {"analyzing_power"}}
    if "delta" not in found:
        area = f" ({unit.removesuffix('/sr')})" * bool(unit)
        return {name + area: value for name, value in found.items()}
    columns, delta = {name: found[name] for name in ("l", "j") if name in found}, found["delta"]
    if np.iscomplexobj(delta):
        return columns | {"delta_re": delta.real, "delta_im": delta.imag}
    return columns | {"delta": delta}


def _potential(flags: Flags, collision: Collision | None) -> tuple[Any, Coulomb | None]:
    """The potential, and the Coulomb tail that belongs to it if it is a global one."""
    if table := options.table_of(flags):
        require(
            not (flags["layer"] or flags["published"]),
            "give --potential by itself, or with --woods-saxon for N and further terms.",
        )
        return scaled(table, _absolute(flags["woods_saxon"] or {}, collision)), None
    if bool(flags["layer"]) == bool(flags["woods_saxon"] or flags["published"]):
        raise InputError("give the potential either as --layer 8:-10, --woods-saxon or --global.")
    if flags["layer"]:
        radii, values, splits = zip(*flags["layer"], strict=True)
        has_spin = any(split is not None for split in splits)
        spin_orbit = [split or 0.0 for split in splits] if has_spin else None
        return Layers(radii, values, spin_orbit=spin_orbit), None

    given = _absolute(flags["woods_saxon"] or {}, collision)
    if not flags["published"]:
        return WoodsSaxon(**woods_saxon_parameters(given)), None
    if collision is None:
        raise InputError("a global potential needs --projectile, --target and --energy, not --k.")
    found = systematics(collision, None if flags["published"] == "auto" else flags["published"])
    for text in found.warnings:
        warnings.warn(text, stacklevel=1)
    spelt = options.spell_parameters(found.parameters)
    charge = f" --coulomb-radius {found.charge_radius:.6g}" * bool(collision.eta)
    click.echo(f"{found.name} is --woods-saxon {spelt}{charge}", err=True)
    potential = WoodsSaxon(**woods_saxon_parameters(found.parameters | given))
    return potential, Coulomb(found.charge_radius)


def _absolute(given: Flags, collision: Collision | None) -> Flags:
    """The parameters with every radius in fm."""
    require(
        not any(np.ndim(value) for value in given.values()),
        "forward takes one number for each Woods-Saxon parameter, not a range.",
    )
    parameters = {name: value for name, value in given.items() if name not in REDUCED_RADII}
    for name in sorted(given.keys() & REDUCED_RADII.keys()):
        radius = REDUCED_RADII[name]
        require(radius not in given, f"{name} and {radius} are the same radius; give one of them.")
        if collision is None or collision.units != NUCLEAR:
            raise InputError(f"{name} is reduced by A^(1/3); name two nuclei, or give {radius}.")
        parameters[radius] = given[name] * collision.radius_scale
    return parameters


def _collision(flags: Flags) -> Collision | None:
    projectile, target, energy = named = [flags[n] for n in ("projectile", "target", "energy")]
    if flags["k"] is not None and named == [None] * 3 and flags["masses"] is None:
        require(
            flags["spin"] is None and not flags["relativistic"],
            "--spin and --relativistic belong to a collision; give --projectile, --target and "
            "--energy in place of --k.",
        )
        return None
    require(
        flags["k"] is None and None not in named,
        "give either --k, or all of --projectile, --target and --energy.",
    )
    return Collision(
        projectile,
        target,
        energy,
        flags["masses"],
        relativistic=bool(flags["relativistic"]),
        identical=False if flags["distinguishable"] else None,
        spin=flags["spin"],
    )
