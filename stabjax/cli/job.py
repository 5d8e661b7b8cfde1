"""From the flags of `invert` and `batch` to the library's calls."""

import dataclasses
import inspect
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax

from stabjax.analysis.comparison import compare_with_global
from stabjax.analysis.posterior.sampling import MOST_DRAWS, require_samplers, sample
from stabjax.base.checks import InputError, require, whole
from stabjax.batches.invert import invert_batch
from stabjax.cli import options
from stabjax.cli.options import Flags, spell_parameters
from stabjax.files.reader import Item, contents, read
from stabjax.inversion.data.base import Data
from stabjax.inversion.errors.added import stating
from stabjax.inversion.invert import invert
from stabjax.inversion.model_choice import choose_layers, shape_free
from stabjax.inversion.priors.marginals import Marginal
from stabjax.inversion.result import Result
from stabjax.inversion.spaces import LayerSpace, TabulatedSpace, WoodsSaxonSpace
from stabjax.inversion.spaces.optical import optical_space
from stabjax.inversion.spaces.spline import FEWEST_KNOTS, MOST_KNOTS, require_a_base
from stabjax.report.brief import BOX_NOTE
from stabjax.scattering.collision import NUCLEAR
from stabjax.scattering.potentials.global_sets import systematics
from stabjax.scattering.potentials.tabulated import Tabulated
from stabjax.search.settings import IRRS

_SETTINGS = ("tolerance", "samples", "starts", "minimizers", "spread", "reduction", "max_rounds")
_LAYER_BOX = ("layers", "radius", "values")
_LAYER_FLAGS = (*_LAYER_BOX, "absorption", "spin_orbit", "max_layers")
_WITH_SPIN = "cross_section,analyzing_power"


@dataclass(frozen=True)
class Job:
    """What `invert` and `batch` do to each data set."""

    flags: Flags
    space: Any  # None if each data set gets its own `optical_space`
    settings: IRRS
    add_error: str | None  # "auto" or None; a stated level is the reader's to add
    error_model: str | None
    prior: str | dict[str, tuple[float, float]] | None  # with the mean and width of each value
    table: Tabulated | None = None

    @classmethod
    def of(cls, flags: Flags) -> "Job":
        table = options.table_of(flags)
        space = _space(flags, table)
        require(flags["shape_free"] or flags["knots"] is None, "--knots goes with --shape-free.")
        if flags["knots"] not in (None, "auto"):
            whole("--knots", flags["knots"], FEWEST_KNOTS, MOST_KNOTS)
        require(flags["posterior"] or flags["draws"] is None, "--draws goes with --posterior.")
        if flags["draws"]:
            whole("--draws", flags["draws"], 1, MOST_DRAWS)
        if flags["posterior"]:
            _require_samplers()
        level = _error_level(flags)
        is_plain = space is None and not level
        error_model = flags["error_model"] or ("auto" if is_plain else "none")
        prior = flags["prior"] or ("systematics" if is_plain else "none")
        require(
            level != "auto" or error_model == "none",
            "--add-error auto and --error-model auto both find what the stated errors leave; give "
            "one of them.",
        )
        # On optical data a sweep of Powell's finds no more, and takes a tenth of the first run.
        flags = flags | {"method": flags["method"] or ("gradient" if is_plain else "hybrid")}
        settings = IRRS.named(flags["method"], **_changed_settings(flags))
        error_model, prior = (None if one == "none" else one for one in (error_model, prior))
        added = "auto" if level == "auto" else None
        return cls(flags, space, settings, added, error_model, prior, table)

    @property
    def _statistics(self) -> dict[str, Any]:
        """The arguments of `invert` for its errors and its prior."""
        prior: Any = self.prior
        if isinstance(prior, dict):
            prior = {name: Marginal.normal(*normal) for name, normal in prior.items()}
        return {"error_model": self.error_model, "prior": prior}

    @property
    def chooses_layers(self) -> bool:
        return self.flags["layers"] == "auto"

    @property
    def takes_spin(self) -> bool:
        return self.space is None or self.space.has_spin_orbit

    def read(self, path: str) -> tuple[Data, ...]:
        """The sets of one entry, or of one other file, are one experiment and share a scale."""
        *preferred, last = self._readings()
        for arguments in preferred:
            try:
                return read(path, **arguments, experiment=True)
            except InputError:
                continue  # the plain reading names what it leaves, or gives the reason
        return read(path, **last, experiment=True)

    def contents(self, path: str) -> list[Item]:
        for arguments in self._readings():
            items = contents(path, **arguments)
            if any(item.data for item in items):
                break
        return items

    def space_for(self, data: Sequence[Data]) -> Any:
        """The space to search. What the data cannot give is refused now, before the search."""
        is_nuclear = all(one.collision and one.collision.units == NUCLEAR for one in data)
        if self.space is None and not is_nuclear:
            raise _no_space(_LAYER_BOX)
        if self.flags["compare"]:
            require(is_nuclear, "--compare is for nuclear data; name the collision.")
            for collision in filter(None, (one.collision for one in data)):
                systematics(collision, self._compared_set)
        space = self.space or optical_space(
            data,
            **options.solver_choices(self.flags),
            corrections=False if self.flags["shape_free"] else "auto",
            table=self.table,
        )
        for doubt in space.doubts(data) if self.table else ():  # a wrong unit wastes the search
            warnings.warn(doubt, stacklevel=1)
        if self.flags["shape_free"]:
            require_a_base(space.adapted(data), data)
        if self.flags["posterior"] and not (
            self.add_error or self.error_model or self.chooses_layers
        ):
            require(
                all(one.error is not None for one in data)
                or sum(one.residual_count for one in data) > len(space.names),
                "--posterior needs the noise, and there are too few data to estimate it; give "
                "errors, or a level with --add-error.",
            )
        return space

    def search(self, data: Sequence[Data], progress: bool = False) -> Result:
        """The result is yet to have its `sequels`."""
        space, key = self.space_for(data), self._key
        method = self._method(space, data)
        more: dict[str, Any] = {**self._statistics, "progress": progress}
        if not self.chooses_layers:
            result = invert(key, data, space, method, add_error=self.add_error, **more)
        elif not self.add_error:
            result = choose_layers(key, data, space, method, **more)
        else:  # the error of too few layers is not the data's, so find it with the most
            richest = invert(key, data, space, method, add_error="auto", **more)
            chosen = choose_layers(key, richest.data, space, method, **more)
            result = stating(richest.added_error, chosen)
        return self._with_box_notes(result)

    def search_rows(
        self, rows: Sequence[Sequence[Data]], spaces: Sequence[Any], chunk_size: int
    ) -> Sequence[Result]:
        """Every row has the key of `invert`. The results are yet to have their `sequels`."""
        results = invert_batch(
            [self._key] * len(rows),  # type: ignore[arg-type]
            rows,
            list(spaces) if self.space is None else self.space,
            self._method(spaces[0], rows[0]),
            add_error=self.add_error,
            chunk_size=chunk_size,
            **self._statistics,
        )
        return [self._with_box_notes(result) for result in results]

    @property
    def has_sequels(self) -> bool:
        return any(self.flags[name] for name in ("shape_free", "compare", "posterior"))

    def sequels(self, result: Result, progress: bool = False) -> Iterator[Result]:
        """A search's result after each further step that the flags ask for, to be kept in turn."""
        flags = self.flags
        if flags["shape_free"]:
            key, knots = jax.random.fold_in(self._key, 2), flags["knots"]
            knots = options.KNOTS if knots is None else knots
            search = {name: flags[name] for name in ("method", "tolerance")}
            free = shape_free(key, result, knots, **search, progress=progress)
            yield (result := dataclasses.replace(free, notes=result.notes))
        if flags["compare"]:
            lines = compare_with_global(result, self._compared_set).lines()
            yield (result := dataclasses.replace(result, notes=(*result.notes, *lines)))
        if flags["posterior"]:
            key, draws = jax.random.fold_in(self._key, 1), flags["draws"] or options.DRAWS
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # in the report
                posterior = sample(key, result, draws, progress=progress)
            yield dataclasses.replace(result, posterior=posterior)

    @property
    def _key(self) -> Any:
        return jax.random.key(self.flags["seed"])

    def _method(self, space: Any, data: Sequence[Data]) -> IRRS:
        """The named method as the space suits it to itself, with what the flags change."""
        suited = space.settings_on(data, self.flags["method"], None)
        return dataclasses.replace(suited, **_changed_settings(self.flags))

    @property
    def _compared_set(self) -> str | None:
        return None if self.flags["compare"] == "auto" else self.flags["compare"]

    def _readings(self) -> list[Flags]:
        """The keywords of `read`, in the order in which to try them."""
        flags = self.flags
        plain = {name: flags[name] for name in inspect.signature(read).parameters if name in flags}
        plain["identical"] = False if flags["distinguishable"] else None
        if flags["relativistic"] is None:
            plain["relativistic"] = "auto" if self.space is None else False
        if _error_level(flags) in ("auto", "none"):
            plain["add_error"] = None
        if flags["observables"] is not None:
            return [plain | {"companions": True}]
        with_spin = plain | {"observables": _WITH_SPIN, "companions": True}
        return [with_spin, plain] if self.takes_spin else [plain]

    def _with_box_notes(self, result: Result) -> Result:
        if self.space is not None:
            return result
        if result.space.is_global:
            note = (
                f"The parameters are {result.space.description}: N multiplies a depth, and d is "
                "added to a reduced radius or a diffuseness."
            )
            return dataclasses.replace(result, notes=(note,))
        words = ["--woods-saxon", spell_parameters(result.space.parameters)]  # type: ignore[attr-defined]
        words += ["--add-error auto"] * bool(self.add_error)
        words += ["--method gradient"] * (self.flags["method"] == "gradient")
        words += ["--error-model auto"] * bool(self.error_model)
        words += ["--prior systematics"] * (self.prior == "systematics")
        words += ["--relativistic"] * any(
            d.collision and d.collision.relativistic for d in result.data
        )
        return dataclasses.replace(result, notes=(BOX_NOTE, "  " + " ".join(words)))


def _changed_settings(flags: Flags) -> Flags:
    return {name: flags[name] for name in _SETTINGS if flags[name] is not None}


def _error_level(flags: Flags) -> str:
    return (flags["add_error"] or "").strip().lower()


def _require_samplers() -> None:
    try:
        require_samplers()
    except ImportError as error:
        raise InputError(str(error)) from None


def _space(flags: Flags, table: Tabulated | None) -> LayerSpace | WoodsSaxonSpace | None:
    given = [name for name in _LAYER_FLAGS if flags[name] is not None]
    other = "--potential" if table else "--woods-saxon"
    for name in given if table or flags["woods_saxon"] is not None else ():
        raise InputError(f"--{name.replace('_', '-')} is for layers; give it or {other}.")
    if flags["woods_saxon"] is not None:
        for name in flags["woods_saxon"].keys() & {"tail", "grid", "self", "potential"}:
            raise InputError(f"Woods-Saxon has no {name!r}, only {options.WOODS_SAXON_HELP}")
        space = partial(TabulatedSpace, table) if table else WoodsSaxonSpace
        return space(**flags["woods_saxon"], **options.solver_choices(flags))
    require(
        not table or flags["k"] is None,
        "with --k, say what to fit of the table, as in --woods-saxon N=0.5:2.",
    )
    if not given and flags["k"] is None:
        return None

    if missing := [name for name in _LAYER_BOX if flags[name] is None]:
        raise _no_space(missing)
    layers, most = flags["layers"], flags["max_layers"]
    require(layers == "auto" or most is None, "--max-layers goes with --layers auto.")
    if layers == "auto":
        layers = options.MOST_LAYERS if most is None else most
    bounds = {name: flags[name] for name in ("radius", "values", "absorption", "spin_orbit")}
    return LayerSpace(layers, **bounds, **options.solver_choices(flags))


def _no_space(missing: Sequence[str]) -> InputError:
    return InputError(
        f"say where to search: add {' and '.join('--' + name for name in missing)}, as in "
        "--layers 2 --radius 10 --values=-20:0, or give --woods-saxon. Only data that names two "
        "nuclei and an energy needs neither."
    )
