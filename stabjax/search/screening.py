"""One large random sample for all the rows of a batch that have the same model.

The predictions of a sample do not depend on the data, so they are computed once. The costs of all
its points for many rows are then one matrix product: of features of the predictions, with weights
that come from each row's data. They are rough costs, which leave out correlations, fitted scales
and priors, and only choose where local searches start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import Array, replace
from stabjax.base.rows import map_rows
from stabjax.base.tuning.keys import light_key
from stabjax.search.descent import KeyWords
from stabjax.search.domain import Point, Points
from stabjax.search.irrs import Screened, random_batch
from stabjax.search.likelihood import Likelihood
from stabjax.search.objective import Objective

ROUNDS = 8  # that one sample serves

Features = Float[Array, "*points features"]


class Sample(NamedTuple):
    """In groups, each of which gives a row one start."""

    points: Float[Array, "groups members parameters"]
    features: Float[Array, "groups members features"]


def shared_sample(objective: Objective, number: int, starts: int, members: int) -> Sample:
    """That of the rounds from `number` times `ROUNDS` on. It is the same for every key."""
    size, key = ROUNDS * starts * members, np.zeros(2, np.uint32)
    points = random_batch(key, number, objective.domain, size=size)
    plain = replace(objective, quantities=None)
    features = map_rows(_features, plain, points, objective.blocks.values)
    return Sample(*(np.reshape(a, (ROUNDS * starts, members, -1)) for a in (points, features)))


def _features(objective: Objective, point: Point) -> Features:
    predictions = objective.model.read(objective.model.solve(objective.domain.realize(point)))
    likelihood = objective.likelihood
    if likelihood.is_logarithmic is not None:
        predictions = jnp.where(likelihood.is_logarithmic, jnp.log(predictions), predictions)
    is_periodic, frequencies = _frequencies(likelihood)
    phases = (frequencies * predictions).astype(jnp.float32)
    first = jnp.where(is_periodic, jnp.cos(phases), predictions)
    second = jnp.where(is_periodic, jnp.sin(phases), predictions**2)
    return jnp.concatenate([first, second]).astype(jnp.float32)


def _frequencies(likelihood: Likelihood) -> tuple[Array, Array]:
    periods = 0 * likelihood.weights if likelihood.periods is None else likelihood.periods
    return periods > 0, 2 * np.pi / jnp.where(periods > 0, periods, np.inf)


def _weights(likelihood: Likelihood) -> Features:
    """Their product with the features is the cost, less a constant.

    With a period, the squared difference x^2 is replaced by 2 (1 - cos(f x)) / f^2.
    """
    scale, observed = likelihood.scale, likelihood.observed
    if likelihood.is_logarithmic is not None:
        observed = jnp.where(likelihood.is_logarithmic, observed - jnp.log(scale), observed)
        scale = jnp.where(likelihood.is_logarithmic, 1.0, scale)
    weights = jnp.where(likelihood.is_datum, likelihood.weights, 0.0)
    weights = (weights / weights.max()) ** 2
    is_periodic, f = _frequencies(likelihood)
    first = jnp.where(is_periodic, -2 * jnp.cos(f * observed) / f**2, -2 * scale * observed)
    second = jnp.where(is_periodic, -2 * jnp.sin(f * observed) / f**2, scale**2)
    return jnp.concatenate([weights * first, weights * second]).astype(jnp.float32)


def screened(sample: Sample, row: tuple[KeyWords, Likelihood]) -> Screened:
    """The best member of each group. The better ones tend to serve the earlier rounds, and the
    row's key decides the rest."""
    key, likelihood = row
    groups = np.arange(len(sample.points))
    costs = jnp.matmul(sample.features, _weights(likelihood), precision="highest")
    costs = jnp.where(jnp.isnan(costs), np.inf, costs)
    least = costs.min(axis=1)
    # XLA finds a least value far more quickly than its place.
    places = np.arange(costs.shape[1], dtype=np.float32)
    best = jnp.max((costs == least[:, None]) * places, axis=1).astype(int)
    excess = least - least.min()
    luck = jax.random.uniform(light_key(key), excess.shape, excess.dtype, 0.5, 1.0)
    order = jnp.argsort(excess * luck)
    points: Points = sample.points[groups, best][order]
    excess = excess[order].astype(float)
    return Screened(
        points.reshape(ROUNDS, len(groups) // ROUNDS, -1), 1 + excess.reshape(ROUNDS, -1)
    )
