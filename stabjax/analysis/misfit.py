"""How well any potential fits some data, whether or not a search found it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.base.checks import require_x64
from stabjax.base.pytree import Array
from stabjax.inversion.data.base import Row, likelihood_of
from stabjax.inversion.scattering_problem import DataSets, as_data_sets
from stabjax.scattering.observables.functions import observe
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Tails


def misfit(
    potential: Potential, data: DataSets, *, tail: Tails = None, periodic: bool = False
) -> Float[Array, "*batch"]:
    """The paper's Phi: the sum of the squared differences from the data, over that of the data.

    It takes no account of errors. With `periodic`, phase shifts are compared modulo pi, as in the
    `misfit` of a result from any method but `paper`. A batch of potentials gives an array.

    Example:
        >>> data = sj.PhaseShifts(sj.phase_shifts(sj.Layers([8.0], [-10.0]), 2.5, 30), k=2.5)
        >>> bool(sj.misfit(sj.Layers([8.0], [-10.0]), data) < 1e-20)
        True
    """
    require_x64()
    sets = as_data_sets(data)
    for one in sets:
        one.check()
    predictions = predictions_of(potential, sets, tail)
    likelihood = likelihood_of(sets, periodic, predictions.shape[-1])
    return likelihood.misfit(jnp.vectorize(likelihood.residuals, signature="(n)->(n)")(predictions))


def predictions_of(
    potential: Potential, sets: Row, tail: Tails
) -> Float[Array, "*batch residuals"]:
    """As a likelihood takes them. The potential is solved on a grid of its own."""
    parts = []
    for one in sets:
        k, spin = (None, None) if one.collision else (one.k, one.spin)
        values = observe(one.quantity(), potential, k, one.collision, tail, None, spin)
        values = jnp.reshape(values, (*potential.batch_shape, -1))
        row = jnp.concatenate([values.real, values.imag, np.ones((*values.shape[:-1], 1))], axis=-1)
        parts.append(row[..., one.places_among(len(one.observed))])
    return jnp.concatenate(parts, axis=-1)
