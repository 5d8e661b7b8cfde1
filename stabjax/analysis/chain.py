"""The Woods-Saxon parameters that a global model gives each of the collisions that were fitted."""

import jax
import numpy as np

from stabjax.inversion.data.base import MANY
from stabjax.inversion.result import Result
from stabjax.scattering.collision import NUCLEAR, Collision
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII

_QUOTED = ("V", "r0", "a", "W", "Wd")
_STEP = 1e-6  # of differences, in widths of the box

WithError = tuple[float, float | None]


def by_collision(result: Result, family: int = 0) -> dict[Collision, dict[str, WithError]]:
    """Each with its standard error, if the noise is known. It is empty for any other space, and for
    many collisions.
    """
    collisions = dict.fromkeys(one.collision for one in result.data if one.collision)
    if (
        not getattr(result.space, "terms", None)
        or result.units != NUCLEAR
        or len(collisions) >= MANY
    ):
        return {}
    fit, steps = result.families[family], _STEP * result.space.width
    points = np.vstack([fit.point, fit.point + np.diag(steps)])

    def with_error(values: np.ndarray) -> WithError:
        slopes = (values[1:] - values[0]) / steps
        return float(values[0]), fit.valley and fit.valley.slope_error(slopes)[0]

    table = {}
    for collision in collisions:
        with jax.enable_x64(True):
            values = jax.device_get(result.space.potential_for(points, collision).parameters)  # type: ignore[union-attr]
        values["r0"] = values[REDUCED_RADII["r0"]] / collision.radius_scale
        table[collision] = {name: with_error(values[name]) for name in _QUOTED if name in values}
    return table
