"""The searches of one inversion: those of the data alone, and then one with any prior."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from stabjax.base.checks import InputError, is_traced, require
from stabjax.base.programs import namespace
from stabjax.base.pytree import pytree, replace, static
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.attempts import Attempt, Course, Ended, Row
from stabjax.inversion.data.base import fits_of
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.added import FIRST_LEVEL, stating, widened, with_added_error
from stabjax.inversion.errors.fitted import under, usual_misses, with_fitted_errors
from stabjax.inversion.errors.model import ErrorModel, Errors, SetErrors, Size, weighted
from stabjax.inversion.errors.sizes import guessed
from stabjax.inversion.experiments import disagreements
from stabjax.inversion.findings import Findings
from stabjax.inversion.presentation import as_result
from stabjax.inversion.priors.alone import beside, only_the_prior_excludes
from stabjax.inversion.priors.choice import GivenPrior, check_prior, prior_for
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.priors.systematics import usual_points
from stabjax.inversion.result import Result
from stabjax.inversion.solution import family_leaders, solution_of
from stabjax.inversion.spaces.base import Space
from stabjax.search.domain import Points
from stabjax.search.memory import Outset
from stabjax.search.objective import PriorTerms
from stabjax.search.settings import IRRS

GivenErrors = str | Sequence[SetErrors] | None


@pytree
class Statistics:
    """The `Options` for some data, as arrays."""

    adds_error: bool = static()
    fits_errors: bool = static()
    errors: tuple[Errors, ...] | None  # that were given
    prior: PriorTerms | None
    usual: Points | None  # likely fits
    # From the global potential and all that the data allows, there is no more to wait for.
    knows_enough: bool = static()

    def first_data(self, data: Row) -> Row:
        """As the first search takes it. The later ones differ only in the size of the errors."""
        if self.adds_error:
            return widened(data, FIRST_LEVEL)
        return weighted(data, guessed(data) if self.fits_errors else self.errors)


class Options(NamedTuple):
    """The arguments of `invert` that say what its errors and its prior are."""

    adds_error: bool
    error_model: str | ErrorModel | None
    prior: GivenPrior

    @classmethod
    def of(cls, add_error: object, error_model: GivenErrors, prior: GivenPrior) -> Self:
        require(
            add_error is None or (isinstance(add_error, str) and add_error == "auto"),
            'add_error is "auto" or None here; for a stated level, use '
            "data.add_error(relative=0.05).",
        )
        if isinstance(error_model, tuple | list) and error_model:
            is_known = all(isinstance(one, SetErrors) for one in error_model)
        else:
            is_known = error_model is None or (
                isinstance(error_model, str) and error_model in ("auto", "none")
            )
        if not is_known:
            raise InputError(
                f'error_model is "auto", None or that of a result, not {error_model!r:.60}.'
            )
        model = tuple(error_model) if isinstance(error_model, tuple | list) else error_model
        model = None if model == "none" else model
        require(
            add_error is None or model is None,
            "an added error and an error model both account for what the stated errors leave; "
            "give one of them.",
        )
        check_prior(prior)
        return cls(add_error is not None, model, prior)  # type: ignore[arg-type]

    def check(self, data: Row) -> None:
        """Refuse data that cannot be inverted with these."""
        for one in data:
            needs_no_errors = self.error_model is not None or self.adds_error
            is_scaled = needs_no_errors and isinstance(one, NormalizedData)
            (replace(one, normalization_error=None) if is_scaled else one).check()
        if not self.adds_error and not isinstance(self.error_model, str):
            _check_errors(data, self.error_model, has_prior=self.prior not in (None, "none", {}))

    def resolved(self, data: Row, space: Space) -> tuple[Prior | None, Statistics]:
        self.check(data)
        prior, usual, errors, model = None, None, None, self.error_model
        if self.prior is not None:
            require(
                not is_traced((space.lower, space.upper)),
                "a prior is tabulated between the bounds of the space, so those cannot be traced; "
                "close over the space, and do not pass it through jit.",
            )
            domain = space.adapted(data) if space.is_smooth else space
            with untraced():
                prior = prior_for(self.prior, data, domain)
        if prior or model:
            usual = usual_points(data, space)
        if isinstance(model, tuple):
            errors = tuple(
                own.as_arrays(len(one.observed)) for own, one in zip(model, data, strict=True)
            )
        knows_enough = usual is not None and bool(prior and prior.source)
        terms = prior.terms(space) if prior else None
        return prior, Statistics(
            self.adds_error, model == "auto", errors, terms, usual, knows_enough
        )


def course_of(data: Row, unknowns: int, statistics: Statistics) -> Course[Findings]:
    level, errors, prior, usual = None, statistics.errors, statistics.prior, statistics.usual
    if statistics.adds_error:
        level, alone = yield from with_added_error(data, unknowns)
    elif statistics.fits_errors:
        errors, alone = yield from with_fitted_errors(data, prior, usual)
    else:
        alone = yield Attempt(weighted(data, errors), Outset(usual))
    fitted = as_fitted(data, errors, level)

    def findings_of(ended: Ended) -> Findings:
        found = replace(Findings.of(ended), errors=errors, added_error=level)
        if errors is None:
            return found
        fits = fits_of(fitted, ended.objective.likelihood, found.verdict.residuals)
        return replace(found, misses=usual_misses(data, fits))

    if prior is None:
        return findings_of(alone)
    known = alone.distinct if usual is None else namespace(alone).vstack([usual, alone.distinct])
    ended = yield Attempt(
        fitted, Outset(known, waits=not statistics.knows_enough), heeds_prior=True
    )
    without, found = findings_of(alone), findings_of(ended)
    is_excluded = only_the_prior_excludes(without.verdict, found.verdict, ended.objective)
    return replace(found, alone=without, is_excluded=is_excluded)


def as_fitted(data: Row, errors: tuple[Errors, ...] | None, added_error: Size | None) -> Row:
    return weighted(data, errors) if added_error is None else widened(data, added_error)


def result_of(
    findings: Findings,
    data: Row,
    space: Space,
    settings: IRRS,
    prior: Prior | None,
    key: tuple[int, ...],
) -> Result:
    """From NumPy arrays, and without solving anything. `space` is adapted to the data."""
    verdict, errors = findings.verdict, findings.errors
    level = None if findings.added_error is None else float(f"{findings.added_error:.3g}")
    fitted, domain = as_fitted(data, errors, level), prior.confining(space) if prior else space
    history = findings.history[: int(findings.rounds)]
    solution = solution_of(verdict, domain, settings, history, findings.minimizers, key)
    result = as_result(solution, verdict, fitted, space, findings.warnings)
    if level is not None:
        result = stating(level, result)
    if errors is not None and findings.misses is not None:
        result = under(errors, findings.misses, data, result)
    result = replace(result, warnings=(*result.warnings, *disagreements(result)))
    if prior is None or findings.alone is None or findings.is_excluded is None:
        return result
    alone = result_of(findings.alone, data, space, settings, None, key)
    return beside(
        alone, result, prior, findings.is_excluded[family_leaders(findings.alone.verdict)]
    )


def _check_errors(data: Row, model: ErrorModel | None, *, has_prior: bool) -> None:
    require(
        model is not None or not has_prior or all(one.error is not None for one in data),
        "a prior is weighed against the data's errors; give it some, or let them be found with "
        'error_model="auto" (--error-model auto).',
    )
    require(
        model is None
        or (
            len(model) == len(data)
            and all(
                n < len(one.observed)
                for own, one in zip(model, data, strict=True)
                for n in own.outliers
            )
        ),
        'this error model is that of other data; give error_model="auto".',
    )
