"""Phase shifts and S-matrix of one layered potential, with derivatives in closed form."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from stabjax.base.tuning.lanes import along_lanes, in_lanes
from stabjax.scattering.solvers.elementary import arctan_of_ratio, divide
from stabjax.scattering.solvers.transfer import passage, sensitivities

# Ratios have poles at the zeros of Bessel functions. Values and first derivatives pass through
# them unharmed, but second derivatives cancel there, so those are taken this far aside.
_ASIDE = 2.0**-32


def scatter_layers(
    radii: ArrayLike, values: ArrayLike, k: ArrayLike, lmax: int
) -> Inexact[Array, " waves"]:
    """For l = 0..lmax, the phase shifts of real values, or S - 1 of complex ones.

    Both keep their relative precision where they are tiny, which S itself would not.
    """
    radii, k = jnp.asarray(radii, float), jnp.asarray(k, float)
    values = jnp.asarray(values, complex if jnp.iscomplexobj(values) else float)
    if not len(radii):
        radii, values = jnp.zeros(1), jnp.zeros(1, values.dtype)
    return _scatter(radii, values, k, lmax)


@dataclass(frozen=True)
class _Kernel:
    """The phase shifts of a real potential, or S - 1 of a complex one."""

    lmax: int
    derivatives: bool

    def __call__(self, radii: Array, values: Array, k: Array) -> tuple[Array, ...]:
        wave = passage(radii, values, k, self.lmax)
        if jnp.iscomplexobj(values):
            incoming = divide(1.0, wave.cosine - 1j * wave.sine)
            result, scale = 2j * wave.sine * incoming, 2j * incoming**2
        else:
            result = arctan_of_ratio(wave.sine, wave.cosine)
            scale = 1 / (wave.sine**2 + wave.cosine**2)
        if not self.derivatives:
            return (result,)
        return result, *(scale[:, None] * part for part in sensitivities(wave, values, k))

    def run(self, radii: Array, values: Array, k: Array) -> tuple[Array, ...]:
        return in_lanes(self, along_lanes(2 * len(radii) * (self.lmax + 1)), radii, values, k)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _scatter(radii: Array, values: Array, k: Array, lmax: int) -> Array:
    return _Kernel(lmax, derivatives=False).run(radii, values, k)[0]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _with_derivatives(radii: Array, values: Array, k: Array, lmax: int) -> tuple[Array, ...]:
    return _Kernel(lmax, derivatives=True).run(radii, values, k)


@_scatter.defjvp
def _first_derivatives(lmax: int, point: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    (radii, values, k), (d_radii, d_values, d_k) = point, tangents
    result, by_radius, by_value = _with_derivatives(radii, values, k, lmax)
    # Scaling r by c, k by 1 / c and q by 1 / c^2 changes nothing, which gives the derivative in k.
    d_radii, d_values = d_radii + radii * (d_k / k), d_values - 2 * values * (d_k / k)
    return result, by_radius @ d_radii + by_value @ d_values


@_with_derivatives.defjvp
def _higher_derivatives(lmax: int, point: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    radii, values, k = point
    aside = (radii + lax.stop_gradient(radii) * _ASIDE, values, k)
    _, changes = jax.jvp(_Kernel(lmax, derivatives=True).run, aside, tangents)
    return _with_derivatives(radii, values, k, lmax), changes
