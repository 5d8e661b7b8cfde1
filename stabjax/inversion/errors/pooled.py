"""The error model of many data sets, which is fitted once for each observable.

The sets of one observable share their scatter, their defect and the error of their scale, and each
experiment has one scale. The misses follow Student's distribution, set by set, so that a few wrong
sets do not decide those sizes. A set that misses by far more than the others then loses weight.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import replace
from stabjax.inversion.data.base import MANY, Data, by_scale
from stabjax.inversion.data.measured import AngularData, NormalizedData
from stabjax.inversion.errors.hyperparameters import (
    BOX,
    FARTHEST,
    MEDIAN_DEVIATE,
    Linearization,
    covariance_slopes,
)
from stabjax.inversion.errors.model import Errors, SetErrors, Vector, angles_of, stated_variances
from stabjax.inversion.errors.usual import (
    errors_with,
    expected_scale_errors,
    prior_of,
    to_three_digits,
)

_MOST_LEVERAGE = 0.95  # beyond which a miss is too small to be restored
_FREEDOM = 4.0  # of Student's distribution
# The hyperparameters are fitted to so many sets of an observable at most, and points of each.
_MOST_SETS, _MOST_POINTS = 250, 32
_MOST_STEPS, _SETTLED = 20, 0.01
# In standard deviations: the typical miss from which a set loses weight, and that of an outlier.
_TYPICAL_MISS, _OUTLYING = 2.0, 5.0
WRONG_WEIGHT = 0.25  # under which a set is named
_USUAL_INTEGRAL, _ITS_SPREAD = 0.03, 1.0  # the prior of their defect, and of its logarithm


def are_pooled(data: Sequence[Data]) -> bool:
    return len(data) >= MANY and all(isinstance(one, NormalizedData) for one in data)


def observable_of(data: Data) -> str:
    """A ratio to Rutherford's misses the fit by the same factor as its cross section does."""
    return data.observable.replace("rutherford_ratio", "cross_section")


def by_observable(data: Sequence[Data]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, one in enumerate(data):
        places.setdefault(observable_of(one), []).append(place)
    return places


def pooled(sets: Sequence[Linearization], used: Sequence[Errors]) -> tuple[Errors, ...]:
    """The errors that suit a fit, which was made with those that were `used`."""
    data, sets = [one.data for one in sets], _as_if_unfitted(sets, used)
    model: dict[int, Errors] = {}
    scale_errors = expected_scale_errors(data)
    for places in by_observable(data).values():
        shared = _likeliest([sets[n] for n in places], scale_errors[places])
        for n in places:
            own = errors_with(data[n], np.zeros(4), scale_errors[n])
            own = replace(shared, scale_error=own.scale_error, is_free=own.is_free)
            model[n] = _doubting(sets[n], own)
    return _with_redundancy(sets, [model[n] for n in range(len(sets))])


def _as_if_unfitted(sets: Sequence[Linearization], used: Sequence[Errors]) -> list[Linearization]:
    """A fit to few sets follows each of them, and so hides some of its misses. They are restored as
    by Bell and McCaffrey (Survey Methodology 28, 169), along each direction of high leverage."""
    sizes = [_variances(one.data, errors) ** 0.5 for one, errors in zip(sets, used, strict=True)]
    rows = [one.slopes / size[:, None] for one, size in zip(sets, sizes, strict=True)]
    normal = sum(own.T @ own for own in rows) + BOX * np.eye(rows[0].shape[1])
    root, restored = np.linalg.inv(np.linalg.cholesky(normal)).T, []
    for one, size, own in zip(sets, sizes, rows, strict=True):
        directions, strengths, _ = np.linalg.svd(own @ root, full_matrices=False)
        gains = (1 - np.minimum(strengths**2, _MOST_LEVERAGE)) ** -0.5 - 1
        hidden = size * (directions * gains @ (directions.T @ (one.misses / size)))
        restored.append(one._replace(misses=one.misses + hidden))
    return restored


def _variances(data: Data, errors: Errors) -> Vector:
    return stated_variances(data) + errors.added_variances(data)


def deviations(errors: Errors | SetErrors, data: Data, along_scale: Vector) -> Vector:
    """One standard deviation of each point about the potential's curve, before its own error."""
    scale = errors.scale_width * along_scale
    return np.sqrt(errors.scatter**2 + errors.defects(angles_of(data)) ** 2 + scale**2)


def _doubting(one: Linearization, errors: Errors) -> Errors:
    """With the weight of this set, and its outliers."""
    sizes = np.sqrt(stated_variances(one.data) + deviations(errors, one.data, one.along_scale) ** 2)
    misses = abs(one.misses)
    typical = np.median(misses / sizes) / (MEDIAN_DEVIATE if len(misses) > 1 else 1.0)
    factor = max(typical / _TYPICAL_MISS, 1.0)
    outliers = np.where(misses > _OUTLYING * sizes * max(typical, 1.0), misses, 0.0)
    return replace(errors, weight=to_three_digits(factor**-2), misses=to_three_digits(outliers))


def _likeliest(sets: Sequence[Linearization], scale_errors: np.ndarray) -> Errors:
    """By Fisher scoring, whose information for Student's distribution is that of Lange, Little and
    Taylor (J. Am. Stat. Assoc. 84, 881)."""
    stride, first = -(-len(sets) // _MOST_SETS), sets[0].data
    samples = [one.taking(one.sample(0, _MOST_POINTS)) for one in sets[::stride]]
    has_angles = isinstance(first, AngularData)
    means, spreads = np.median([prior_of(one.data) for one in samples], axis=0)
    if not has_angles:
        means[1], spreads[1] = np.log(_USUAL_INTEGRAL), _ITS_SPREAD
    pivot = to_three_digits(np.median(np.concatenate([angles_of(one.data) for one in samples])))

    def errors_at(h: np.ndarray, points: int = 0) -> Errors:
        errors = replace(errors_with(first, h), pivot=pivot.clip(min=1.0), misses=np.zeros(points))
        return errors if has_angles else replace(errors, scatter=np.float64(0), defect=np.exp(h[1]))

    h = means
    for _ in range(_MOST_STEPS):
        score, information = (means - h) / spreads**2, np.diag(spreads**-2.0)
        for one, scale_error in zip(samples, scale_errors[::stride], strict=True):
            # One value cannot tell its scale from its defect, so the defect is taken to hold both.
            count, scale = len(one.misses), has_angles * min(scale_error, 3.0) * one.along_scale
            errors = errors_at(h, count)
            inverse = np.linalg.inv(errors.whole_covariance(one.data) + np.outer(scale, scale))
            slopes, pull = covariance_slopes(one, errors), inverse @ one.misses
            products = inverse @ slopes
            traces, total = np.trace(products, axis1=1, axis2=2), _FREEDOM + count
            score += (total / (_FREEDOM + one.misses @ pull) * slopes @ pull @ pull - traces) / 2
            pairs = products.reshape(4, -1) @ products.mT.reshape(4, -1).T
            information += (total * pairs - np.outer(traces, traces)) / (2 * (total + 2))
        step = np.linalg.solve(information, score)
        last, h = h, h + step / max(abs(step).max(), 1.0)
        h = np.clip(h, means - FARTHEST * spreads, means + FARTHEST * spreads)
        if abs(h - last).max() < _SETTLED:
            break
    errors = errors_at(h)
    names = ("scatter", "defect", "growth", "length")
    return replace(errors, **{name: to_three_digits(getattr(errors, name)) for name in names})


def _with_redundancy(sets: Sequence[Linearization], model: list[Errors]) -> tuple[Errors, ...]:
    """For each observable, the factor by which correlated misses raise a plain fit's variances.

    A potential misses one nucleus alike at neighbouring energies too. So the pulls of each target
    are summed before they are squared, as in a clustered sandwich estimator (Liang and Zeger,
    Biometrika 73, 13). With few targets the fit cancels those sums, and the defect's own
    correlations then give more.
    """
    data = [one.data for one in sets]
    weights = [1 / _variances(one, errors) for one, errors in zip(data, model, strict=True)]
    tables = _without_scales(sets, model, weights)
    pulls = [w[:, None] * table[:, 1:] for w, table in zip(weights, tables, strict=True)]
    normals = [table[:, 1:].T @ own for table, own in zip(tables, pulls, strict=True)]
    spread = np.linalg.inv(sum(normals) + BOX * np.eye(len(normals[0])))

    for places in by_observable(data).values():
        by_target: dict[object, np.ndarray] = {}
        modelled = np.zeros(spread.shape)
        for n in places:
            target = (pair := data[n].collision) and (pair.projectile, pair.A, pair.Z)
            by_target[target] = by_target.get(target, 0.0) + tables[n][:, 0] @ pulls[n]
            modelled += pulls[n].T @ model[n].whole_covariance(data[n]) @ pulls[n]
        measured = sum(np.outer(one, one) for one in by_target.values())
        plain = np.sum(spread * sum(normals[n] for n in places)) + 1e-300
        ratio = max(np.sum(spread * measured) / plain, np.sum(spread * modelled) / plain, 1.0)
        for n in places:
            model[n] = replace(model[n], redundancy=to_three_digits(ratio))
    return tuple(model)


def _without_scales(
    sets: Sequence[Linearization], model: Sequence[Errors], weights: Sequence[Vector]
) -> list[Float[np.ndarray, "points 1+parameters"]]:
    """The misses and their slopes, once each experiment's scale has been fitted."""
    tables = [np.column_stack([one.misses, one.slopes]) for one in sets]
    for members in by_scale([one.data for one in sets]):
        if width := model[members[0]].scale_width:
            along = {n: weights[n] * sets[n].along_scale for n in members}
            stiffness = width**-2 + sum(along[n] @ sets[n].along_scale for n in members)
            scale = sum(along[n] @ tables[n] for n in members) / stiffness
            for n in members:
                tables[n] = tables[n] - np.outer(sets[n].along_scale, scale)
    return tables
