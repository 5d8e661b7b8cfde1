"""The flags that several commands share, and how the text of a flag becomes a value."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import click
import numpy as np

from stabjax.base.checks import MAX_ROWS, InputError, require
from stabjax.files.potentials import read_potential
from stabjax.scattering.potentials.global_sets import NAMES
from stabjax.scattering.potentials.tabulated import Tabulated
from stabjax.scattering.potentials.tails import Coulomb
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.settings import METHODS


class Parsed(click.ParamType):
    """A flag that `parse` reads. If that fails, the message shows `example`."""

    def __init__(self, parse: Callable[[str], Any], name: str, example: str) -> None:
        self.parse, self.name, self.example = parse, name, example

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self.parse(value.replace("−", "-").replace(" ", ""))
        except InputError as error:
            self.fail(str(error), param, ctx)
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r:.60} is not {self.name}; write it as {self.example}.", param, ctx)


def _range(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high


def _complex(text: str) -> float | complex:
    number = complex(text[:-1] + "j" if text.endswith("i") else text)
    return number if number.imag else number.real


def _layer(text: str) -> tuple[float, float | complex, float | complex | None]:
    radius, value, *rest = text.split(":", 2)
    return float(radius), _complex(value), _complex(rest[0]) if rest else None


def _parameters(text: str) -> dict[str, Any]:
    pairs = [part.split("=") for part in text.split(",")]
    parameters = {name: _range(value) if ":" in value else float(value) for name, value in pairs}
    if len(parameters) < len(pairs):
        raise InputError("a parameter is given twice; keep one.")
    return parameters


def _prior(text: str) -> str | dict[str, tuple[float, float]]:
    if text.lower() in ("systematics", "none"):
        return text.lower()
    pairs = [part.split("=") for part in text.replace("±", "+-").replace("+/-", "+-").split(",")]
    normals = {name: _range(value.replace("+-", ":")) for name, value in pairs}
    if len(normals) < len(pairs):
        raise InputError("a value is given twice; keep one.")
    if any("+-" not in value for _, value in pairs):
        raise ValueError(text)
    for name, (mean, width) in normals.items():
        if not (np.isfinite([mean, width]).all() and mean - width < mean + width):
            raise InputError(f"the prior of {name} needs a finite mean and a positive width.")
    return normals


def spell_parameters(parameters: Mapping[str, Any], digits: int = 6) -> str:
    """Numbers and ranges, as `PARAMETERS` reads them."""
    return ",".join(
        f"{name}=" + ":".join(f"{number + 0.0:.{digits}g}" for number in np.ravel(value))
        for name, value in parameters.items()
    )


def _angles(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(part) for part in text.split(",")])
    first, last, step = map(float, text.split(":"))
    if not (step > 0 and 0 <= (last - first) / step < MAX_ROWS):
        raise InputError(f"angles must rise by a positive step, in under {MAX_ROWS:,} steps.")
    return np.round(first + step * np.arange(int((last - first) / step + 1e-9) + 1), 12)


RANGE = Parsed(_range, "LOW:HIGH", "-20:0")
PAIR = Parsed(lambda text: _range(text.replace(",", ":")), "M1,M2", "1,78")
LAYER = Parsed(_layer, "RADIUS:VALUE", "8:-10, 8:-10-2i to absorb, or 8:-10:0.5 with spin-orbit")
PARAMETERS = Parsed(_parameters, "NAME=VALUE,...", "V=20:300,R=4.5,a=0.65")
PRIOR = Parsed(_prior, "systematics|none|NAME=MEAN+-WIDTH,...", "V=50+-4,Jv=370+-20")
ANGLES = Parsed(_angles, "FIRST:LAST:STEP", "10:170:10, or as a list 10,20,45")
SPIN = Parsed(lambda text: float(Fraction(text)), "SPIN", "1/2, 0.5 or 1")
COUNT = Parsed(lambda text: text if text == "auto" else int(text), "N|auto", "3 or auto")
SHARE = Parsed(
    lambda text: float(text.removesuffix("%")) / (100 if "%" in text else 1), "SHARE", "5% or 0.05"
)
SEED = click.IntRange(0, 2**63 - 1)


# The flags, in groups that a command takes as one decorator.

Flags = dict[str, Any]
MOST_LAYERS, KNOTS, DRAWS = 6, 8, 4000
WOODS_SAXON_HELP = "V, R, a, W, Rw, aw, Wd, Rd, ad, Vso, Wso, Rso, aso; or reduced r0, rw, rd, rso."


def global_set(*names: str, help: str) -> Callable[[Any], Any]:
    """A flag that names a global potential. With no name, it goes by the collision."""
    choice = click.Choice([*NAMES, "auto"], case_sensitive=False)
    help = f"{help} NAME is one of {', '.join(NAMES)}. [default: by the collision]"
    return click.option(
        *names, type=choice, is_flag=False, flag_value="auto", metavar="[NAME]", help=help
    )


def _all_of(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


physics = _all_of(
    click.option("--k", type=float, help="The wave number, if no collision is named."),
    click.option("--projectile", help="n, p, d, t, alpha, a nuclide such as 16O, e or e+."),
    click.option("--target", help="A nuclide such as 40Ca, or for electrons Ar, Na+ or N2."),
    click.option("--masses", type=PAIR, help="Of projectile and target, in u."),
    click.option("--spin", type=SPIN, help="The projectile's. [default: by its name]"),
    click.option(
        "--relativistic/--no-relativistic",
        default=None,
        help="Kinematics. [default: off; with no space given, as the energy needs]",
    ),
    click.option("--distinguishable", is_flag=True, help="Leave out an identical pair's exchange."),
    click.option(
        "--coulomb-radius",
        type=float,
        help="Of the charged sphere, in fm. [default: by convention]",
    ),
    click.option("--step", type=float, help="The radial step. [default: converged]"),
    click.option("--matching-radius", type=float, help="[default: converged]"),
    click.option("--lmax", type=int, help="The highest partial wave. [default: converged]"),
)

table = _all_of(
    click.option(
        "--potential",
        metavar="FILE",
        help="A table, such as a folded potential. --woods-saxon then also takes N and Nw.",
    ),
    click.option("--potential-columns", metavar="NAME,...", help="Such as r,real,imaginary,skip."),
    click.option("--potential-scale", metavar="FACTOR", help="On the table; -1 changes its sign."),
)

inversion = _all_of(
    click.option("--layers", type=COUNT, help="How many; or with auto, the fewest that fit."),
    click.option("--max-layers", type=int, help=f"For --layers auto. [default: {MOST_LAYERS}]"),
    click.option("--radius", type=float, help="The largest radius of a layer."),
    click.option("--values", type=RANGE, help="The range of the layers' values."),
    click.option("--absorption", type=RANGE, help="The range of w, for layers q - iw."),
    click.option("--spin-orbit", type=RANGE, help="The range of the layers' U_so."),
    click.option(
        "--woods-saxon",
        type=PARAMETERS,
        help=f"In place of layers, each a number or LOW:HIGH: {WOODS_SAXON_HELP}",
    ),
    table,
    click.option("--shape-free", is_flag=True, help="Then fit any smooth shape around the result."),
    click.option("--knots", type=COUNT, help=f"For --shape-free. [default: {KNOTS}]"),
    click.option("--posterior", is_flag=True, help="Then sample the posterior of all families."),
    click.option("--draws", type=click.IntRange(1), help=f"For --posterior. [default: {DRAWS}]"),
    global_set("--compare", help="Give the chi2 of a global potential too."),
    click.option(
        "--energy", metavar="E,...|LOW:HIGH|all", help="Laboratory, in MeV (eV for electrons)."
    ),
    click.option("--thin", metavar="SHARE", help="Keep energies at least this far apart, as 10%."),
    physics,
    click.option("--columns", metavar="NAME,...", help="Names in place of a header."),
    click.option("--degrees/--radians", default=None, help="The unit of shifts or angles."),
    click.option(
        "--unit", help="Of cross sections, such as b/sr, arbitrary, or ratio (to Rutherford)."
    ),
    click.option("--frame", metavar="cm|lab", help="Of angles and cross sections."),
    click.option(
        "--subentry", metavar="N,...|all", help="Which part of an EXFOR file or workbook."
    ),
    click.option(
        "--observables",
        metavar="NAME,...|all",
        help="Of cross_section, analyzing_power, reaction, total, elastic. [default: by the space]",
    ),
    click.option("--min-angle", type=float, help="In centre-of-mass degrees."),
    click.option("--max-angle", type=float, help="In centre-of-mass degrees."),
    click.option(
        "--resolution",
        metavar="DEGREES|none",
        help="The detector's full width, in the frame of the angles. [default: EXFOR's ANG-RSL]",
    ),
    click.option(
        "--error-model",
        type=click.Choice(["auto", "none"], case_sensitive=False),
        help="Fit each set's scale, scatter and smooth defect. [default: auto with no space]",
    ),
    click.option(
        "--prior",
        type=PRIOR,
        help="On parameters, Jv, Jw, rms_v or rms_w. [default: systematics with no space]",
    ),
    click.option(
        "--add-error",
        metavar="LEVEL|auto|none",
        help="In quadrature: 10%, 0.02, 10%+0.02 or 5%,Ay=0.03. It turns those two defaults off.",
    ),
    click.option("--normalization-error", metavar="SHARE", help="Fit a factor known this well."),
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        help="[default: hybrid; gradient where the error model is the default]",
    ),
    click.option("--seed", type=SEED, default=0, metavar="INTEGER", help="[default: 0]"),
    click.option("--tolerance", type=SHARE, help="The most that is stable. [default: 2%]"),
    click.option("--samples", type=int, help="Uniform points in each round (L)."),
    click.option("--starts", type=int, help="Local searches in each round (gamma L)."),
    click.option("--minimizers", type=int, help="The size of the minimising set (nu gamma L)."),
    click.option("--spread", type=float, help="Misfits within this factor are level (beta)."),
    click.option("--reduction", type=float, help="Reduction's threshold (epsilon_r)."),
    click.option("--max-rounds", type=int, help="The most rounds (j_max)."),
)


def solver_choices(flags: Flags) -> dict[str, Any]:
    """The `tail` and `grid` arguments."""
    radius = flags["coulomb_radius"]
    return {
        "tail": None if radius is None else Coulomb(radius),
        "grid": Grid(flags["step"], flags["matching_radius"], flags["lmax"]),
    }


def table_of(flags: Flags) -> Tabulated | None:
    columns, scale = flags["potential_columns"], flags["potential_scale"]
    if flags["potential"] is not None:
        return read_potential(flags["potential"], columns=columns, scale=scale)
    require(
        columns is scale is None, "--potential-columns and --potential-scale go with --potential."
    )
    return None
