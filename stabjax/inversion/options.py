"""The arguments of an inversion that say what its errors and its prior are."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from stabjax.base.checks import MAX_MODELLED_POINTS, InputError, is_traced, require
from stabjax.base.compiled import call_host
from stabjax.base.pytree import pytree, replace, static
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Row
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.added import FIRST_LEVEL, widened
from stabjax.inversion.errors.model import ErrorModel, Errors, SetErrors, Size, weighted
from stabjax.inversion.errors.usual import guessed
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.priors.systematics import GivenPrior, check_prior, prior_for, usual_points
from stabjax.inversion.spaces.base import Space
from stabjax.search.domain import Points
from stabjax.search.objective import PriorTerms
from stabjax.search.settings import IRRS

GivenErrors = str | Sequence[SetErrors] | None


@pytree
class Plan:
    """The settings and the `Options` for some data, as a search takes them."""

    settings: IRRS
    adds_error: bool = static(default=False)
    fits_errors: bool = static(default=False)
    errors: tuple[Errors, ...] | None = None  # that were given
    prior: PriorTerms | None = None
    usual: Points | None = None  # likely fits
    # Skip the extra rounds: the search starts from a global potential and every fit of the data.
    knows_enough: bool = static(default=False)
    is_drafted: bool = static(default=False)  # whether the rounds run on a coarse grid
    is_rough: bool = static(default=False)  # whether they solve layers in single precision
    draws_a_band: bool = static(default=True)  # or else that is left to `Findings.with_its_band`

    def first_errors(self, data: Row) -> tuple[tuple[Errors, ...] | None, Size | None]:
        """The error model and the added error of the first search."""
        if not self.fits_errors:
            return self.errors, np.float64(FIRST_LEVEL) if self.adds_error else None
        stand_in = jax.tree.map(lambda a: np.ones(np.shape(a), np.result_type(a)), data)
        return call_host(guessed, data, like=guessed(stand_in) if is_traced(data) else None), None

    def first_data(self, data: Row) -> Row:
        return as_fitted(data, *self.first_errors(data))


class Options(NamedTuple):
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
            require(
                self.error_model is None or one.observed.shape[-1] <= MAX_MODELLED_POINTS,
                f"an error model takes {MAX_MODELLED_POINTS:,} points of a data set at most, and "
                f"this has {one.observed.shape[-1]:,}; average neighbouring points.",
            )
            needs_no_errors = self.error_model is not None or self.adds_error
            is_scaled = needs_no_errors and isinstance(one, NormalizedData)
            (replace(one, normalization_error=None) if is_scaled else one).check()
        if not self.adds_error and not isinstance(self.error_model, str):
            _check_errors(data, self.error_model, has_prior=self.prior not in (None, "none", {}))

    def resolved(self, data: Row, space: Space, settings: IRRS) -> tuple[Prior | None, Plan]:
        self.check(data)
        prior, usual, errors, model = None, None, None, self.error_model
        if self.prior is not None:
            require(
                not is_traced((space.lower, space.upper)),
                "a prior is tabulated between the bounds of the space, so those cannot be traced; "
                "close over the space, and do not pass it through jit.",
            )
            with untraced():
                prior = prior_for(self.prior, data, space)
        if prior or model:
            usual = usual_points(data, space)
        if isinstance(model, tuple):
            errors = tuple(
                own.as_arrays(len(one.observed)) for own, one in zip(model, data, strict=True)
            )
        knows_enough = usual is not None and bool(prior and prior.source)
        terms = prior.terms(space) if prior else None
        return prior, Plan(
            settings, self.adds_error, model == "auto", errors, terms, usual, knows_enough
        )


def as_fitted(data: Row, errors: tuple[Errors, ...] | None, added_error: Size | None) -> Row:
    return weighted(data, errors) if added_error is None else widened(data, added_error)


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
