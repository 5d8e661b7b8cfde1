"""How well any potential fits some data, whether or not a search found it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from stabjax.base.checks import require, require_x64
from stabjax.base.pytree import Array
from stabjax.inversion.data.base import Data, Row, likelihood_of
from stabjax.inversion.scattering_problem import DataSets, as_data_sets
from stabjax.scattering.observables.functions import observe
from stabjax.scattering.observables.partial import PartialWaves
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.solvers.mesh import Grid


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
        values = values_for(one, potential, tail)
        row = jnp.concatenate([values.real, values.imag, np.ones((*values.shape[:-1], 1))], axis=-1)
        parts.append(row[..., one.places_among(len(one.observed))])
    return jnp.concatenate(parts, axis=-1)


def values_for(
    data: Data, potential: Potential, tail: Tails, grid: Grid | None = None
) -> Inexact[Array, "*batch points"]:
    """What the data's quantity reads of a potential, at the data's own angles or waves."""
    k, spin = (None, None) if data.collision else (data.k, data.spin)
    quantity = data.quantity()
    if not isinstance(quantity, PartialWaves) or quantity.l is None:
        values = observe(quantity, potential, k, data.collision, tail, grid, spin)
        return jnp.reshape(values, (*potential.batch_shape, -1))
    every = observe(
        replace(quantity, l=None, j=None), potential, k, data.collision, tail, grid, spin
    )
    if every.ndim == len(potential.batch_shape) + 1:
        return every[..., quantity.l]
    require(quantity.j is not None, "with a spin-orbit term, the data must give each wave's j.")
    places = quantity.j - quantity.l + (every.shape[-1] - 1) / 2
    return every[..., quantity.l, places.round().astype(int)]
