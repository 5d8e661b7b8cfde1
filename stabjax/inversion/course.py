"""The searches of one inversion: those of the data alone, and then one with any prior."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.inversion.attempts import Attempt, Course, Ended, Row
from stabjax.inversion.errors.added import stating, with_added_error
from stabjax.inversion.errors.fitted import under, with_fitted_errors
from stabjax.inversion.errors.model import ErrorModel, SetErrors, weighted
from stabjax.inversion.priors.alone import beside
from stabjax.inversion.priors.choice import GivenPrior, check_prior, prior_for
from stabjax.inversion.priors.systematics import usual_points
from stabjax.inversion.result import Result
from stabjax.inversion.spaces.base import Space
from stabjax.search.memory import Outset

GivenErrors = str | Sequence[SetErrors] | None


class Statistics(NamedTuple):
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


def course_of(data: Row, space: Space, statistics: Statistics) -> Course[Result]:
    prior, usual, level, model = None, None, 0.0, statistics.error_model
    if statistics.prior is not None:
        prior = prior_for(statistics.prior, data, space.adapted(data))
    if prior or model:
        usual = usual_points(data, space)
    if statistics.adds_error:
        level, alone = yield from with_added_error(data, prior)
    elif isinstance(model, str):
        model, alone = yield from with_fitted_errors(data, prior, usual)
    else:
        _check_errors(data, model, has_prior=prior is not None)
        alone = yield Attempt(weighted(data, model), prior, Outset(usual))

    def result_of(ended: Ended) -> Result:
        if statistics.adds_error:
            return stating(level, ended.result())
        return under(model, data, ended.result()) if model else ended.result()  # type: ignore[arg-type]

    if prior is None:
        return result_of(alone)
    # From the global potential and all that the data allows, there is no more to wait for.
    known = alone.distinct if usual is None else np.vstack([usual, alone.distinct])
    outset = Outset(known, waits=usual is None or not prior.source)
    ended = yield Attempt(alone.search.problem.data, prior, outset, heeds_prior=True)  # type: ignore[attr-defined]
    return beside(result_of(alone), result_of(ended), prior, ended.search.objective)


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
