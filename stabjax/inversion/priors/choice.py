"""From the argument `prior` to a `Prior`."""

from collections.abc import Mapping, Sequence

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.inversion.data.base import Data
from stabjax.inversion.model import bare
from stabjax.inversion.priors.marginals import EXAMPLE, MOMENTS, Prior, Range, marginals_of
from stabjax.inversion.priors.systematics import systematic_marginals
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.moments import moments, radii_of
from stabjax.search.domain import Domain
from stabjax.search.objective import projected

GivenPrior = str | Mapping[str, object] | Prior | None

_PROBES = 64  # points of the box, at which the derived values are looked at
_ROUNDING = 1e-9


def check_prior(given: object) -> None:
    """What can be said without the data."""
    if callable(given):
        raise InputError(
            f"a fit takes a prior for each value, as in {EXAMPLE}; a function of all the "
            "parameters is for `sample`."
        )
    if not isinstance(given, Mapping | Prior | None) and given not in ("systematics", "none"):
        raise InputError(
            f'prior is "systematics", None, or a dict such as {EXAMPLE}, not {given!r:.60}.'
        )


def prior_for(given: GivenPrior, data: Sequence[Data], domain: Domain) -> Prior | None:
    """`domain` is a space that is adapted to `data`, or any other with no data."""
    check_prior(given)
    if given is None or given == "none" or isinstance(given, Prior):
        return given if isinstance(given, Prior) else None
    collision = data[0].collision if data else None
    pairs, source = collision.pairs if collision else 1.0, ""
    ranges: dict[str, Range] = {
        name: (float(low), float(high))
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
    }
    if isinstance(domain, Space) and (isinstance(given, str) or given.keys() - ranges.keys()):
        ranges = ranges | {n: x for n, x in _derived(domain, pairs).items() if n not in ranges}
    if isinstance(given, str):
        require(isinstance(domain, Space), "only a potential has systematics; give your own prior.")
        source, usual = systematic_marginals(data, domain)  # type: ignore[arg-type]
        given = {name: one for name, one in usual.items() if name in ranges}
    marginals = marginals_of(given, ranges, domain.names)
    return Prior(marginals, source, pairs) if marginals else None


def _derived(space: Space, pairs: float) -> dict[str, Range]:
    """Roughly what the box allows, for those that are finite and that a free parameter moves."""
    shares = np.random.default_rng(0).uniform(size=(_PROBES, len(space.names)))
    points = space.lower + space.width * shares
    if not space.is_smooth:  # layers have their radii in order
        points = np.asarray(projected(bare(space), points))
    integrals = np.asarray(moments(space.potential(points)))
    integrals = np.pad(integrals, [(0, 0), (0, 0), (0, 2 - integrals.shape[-1])])
    ranges = {}
    for name, column in zip(
        MOMENTS, np.c_[-integrals[:, 0] / pairs, radii_of(integrals)].T, strict=True
    ):
        values = column[np.isfinite(column)]
        if values.size and (span := np.ptp(values)) > _ROUNDING * abs(values).max():
            ranges[name] = (float(values.min() - span), float(values.max() + span))
    return ranges
