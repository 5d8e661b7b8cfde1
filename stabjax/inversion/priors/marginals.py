"""What is known of a potential before its data: priors on its parameters and derived values."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

import numpy as np
from jaxtyping import Float

from stabjax.base.checks import InputError, require
from stabjax.base.pytree import pytree, replace, static
from stabjax.search.domain import Domain
from stabjax.search.likelihood import Deviates
from stabjax.search.objective import PriorTerms

D = TypeVar("D", bound=Domain)
Range = tuple[float, float]
Table = Float[np.ndarray, " nodes"]

# The values of `Space.derived`, in its order.
MOMENTS = ("Jv", "Jw", "rms_v", "rms_w")
EXAMPLE = "{'V': scipy.stats.norm(120, 20)}"
# A density is first seen at this many even nodes, and as many again at its quantiles, three times.
_NODES, _REFINEMENTS = 1024, 3
# Nodes are kept where a straight line would miss a deviate by this, or by this share of it.
_ACCURACY = 3e-4
# The deviate where the density is 0 between two places where it is not.
_NEVER = 40.0
# A fit cannot feel a sheer edge, so past one the deviate rises by 1 in this share of the width.
_EDGE = 0.01
# A distribution is tabulated between the quantiles of this chance, and over the box.
_REMOTE = 1e-9


@pytree
class Marginal:
    """The prior of one value, as the deviate z at some of its values; see `Deviates`.

    Attributes:
        support: Outside it the density is 0. Its ends may be infinite.
    """

    values: Table
    deviates: Table
    support: Float[np.ndarray, " 2"]

    @classmethod
    def normal(cls, mean: float, width: float) -> Self:
        sides = np.array([-1.0, 1.0])
        return cls(mean + width * sides, sides, np.inf * sides)

    def deviate(self, value: float | np.ndarray) -> np.ndarray:
        left = np.searchsorted(self.values[1:-1], value, side="right")
        slopes = np.diff(self.deviates) / np.diff(self.values)
        return self.deviates[left] + slopes[left] * (value - self.values[left])

    def quantiles(self, within: Range = (-np.inf, np.inf)) -> Table:
        """Values of equal probability apart."""
        ends = self.values[[0, -1]] + _NEVER * np.diff(self.values[[0, -1]]) * np.array([-1, 1])
        low, high = np.clip(np.clip(ends, *self.support), *within)
        nodes = np.union1d(np.linspace(low, high, _NODES), np.clip(self.values, low, high))
        for _ in range(_REFINEMENTS):
            quantiles = _quantiles(nodes, -(self.deviate(nodes) ** 2) / 2)
            nodes = np.union1d(nodes, quantiles)
        return quantiles

    @property
    def is_normal(self) -> bool:
        return len(self.values) == 2 and self.deviates[1] > self.deviates[0]

    @property
    def mean_and_width(self) -> tuple[float, float]:
        """Its mean and its standard deviation."""
        if not self.is_normal:
            quantiles = self.quantiles()
            return float(quantiles.mean()), float(quantiles.std())
        width = float(np.diff(self.values)[0] / np.diff(self.deviates)[0])
        return float(self.values[0] - width * self.deviates[0]), width


@pytree
class Prior:
    """Priors, by the name of a parameter or of a derived value.

    Attributes:
        source: The global potential on which they are centred; empty for a user's own.
        pairs: The pairs of nucleons that the volume integrals are divided by.
        correlations: Those of the deviates, in the alphabetical order of their names; or None.
    """

    marginals: dict[str, Marginal]
    source: str = static(default="")
    pairs: float = static(default=1.0)
    correlations: Float[np.ndarray, "values values"] | None = None

    @property
    def origin(self) -> str:
        return f"from systematics, centred on {self.source}" if self.source else "as given"

    def decorrelating(self, names: Sequence[str]) -> Float[np.ndarray, "names names"]:
        """The matrix that makes the deviates of these values independent."""
        if self.correlations is None:
            return np.eye(len(names))
        is_its_row = np.array(names)[:, None] == sorted(self.marginals)
        others = np.diag(~is_its_row.any(axis=1))
        matrix = is_its_row @ self.correlations @ is_its_row.T + others
        return np.linalg.inv(np.linalg.cholesky(matrix))

    def in_order(self, domain: Domain) -> dict[str, Marginal]:
        """The parameters' in their order, and then the derived values'."""
        return {n: self.marginals[n] for n in (*domain.names, *MOMENTS) if n in self.marginals}

    def rows(self, domain: Domain) -> list[Marginal | None]:
        """For each of `Deviates.values`, in its units."""
        rows = [self.marginals.get(name) for name in domain.names]
        derived = [None if n in domain.names else self.marginals.get(n) for n in MOMENTS]
        for place, one in enumerate(derived[:2]):
            if one is not None:
                derived[place] = Marginal(
                    self.pairs * one.values, one.deviates, self.pairs * one.support
                )
        return rows + derived * any(derived)

    def as_deviates(self, domain: Domain) -> Deviates:
        """Tables are padded to a power of two, so that other priors compile nothing."""
        rows = self.rows(domain)
        count = 2 ** (max(len(one.values) for one in rows if one) - 1).bit_length()
        nodes = np.tile(np.arange(float(count)), (len(rows), 1))
        deviates = np.zeros(nodes.shape)
        for place, one in enumerate(rows):
            if one is not None:
                further = np.ptp(one.values) * np.arange(1, 1 + count - len(one.values))
                nodes[place] = np.append(one.values, one.values[-1] + further)
                deviates[place] = one.deviate(nodes[place])
        if self.correlations is None:
            return Deviates(nodes, deviates)
        return Deviates(nodes, deviates, self.decorrelating((*domain.names, *MOMENTS)[: len(rows)]))

    def supports(self, domain: Domain) -> Float[np.ndarray, "2 values"]:
        everywhere = (-np.inf, np.inf)
        return np.array([everywhere if one is None else one.support for one in self.rows(domain)]).T

    def terms(self, domain: Domain) -> PriorTerms:
        confined = self.confining(domain)
        return PriorTerms(self.as_deviates(domain), confined.lower, confined.upper)

    def confining(self, domain: D) -> D:
        """Its box, without the parts where the prior is 0."""
        low, high = self.supports(domain)[:, : len(domain.names)]
        if np.isinf([low, high]).all():
            return domain
        return replace(domain, lower=domain.lower.clip(min=low), upper=domain.upper.clip(max=high))


def marginals_of(
    given: Mapping[str, object], ranges: Mapping[str, Range], parameters: Sequence[str]
) -> dict[str, Marginal]:
    """A user's distributions. `ranges` has the values that each name can take in the box."""
    for name in given:
        require(
            name != "reaction_cross_section" or name in ranges,
            "a known reaction cross section is data; add an IntegralCrossSection to the data sets.",
        )
        require(
            name in ranges,
            f"the prior names {name!r}, which is not searched; choose from {', '.join(ranges)}.",
        )
    return {
        name: _marginal(name, given[name], ranges[name], name in parameters)
        for name in ranges
        if name in given
    }


def _marginal(name: str, distribution: object, box: Range, is_bounded: bool) -> Marginal:
    if isinstance(distribution, Marginal):
        return distribution
    function = getattr(distribution, "logpdf", getattr(distribution, "log_prob", distribution))
    if not callable(function):
        raise InputError(
            f"the prior of {name} must be a distribution, as in {EXAMPLE}, or a function that "
            f"gives the log density of an array of values; it is {distribution!r:.60}."
        )
    nodes, log_density = _tabulated(name, function, _quantile_function(distribution), box)
    inside = np.flatnonzero(log_density > -np.inf)
    is_open = (inside[0] == 0, inside[-1] == len(nodes) - 1)
    nodes, log_density = (a[inside[0] : inside[-1] + 1] for a in (nodes, log_density))
    support = np.where(is_open, [-np.inf, np.inf], nodes[[0, -1]])
    require(
        len(nodes) > 1 and (not is_bounded or (support[0] < box[1] and support[1] > box[0])),
        f"the prior of {name} is 0 from {box[0]:g} to {box[1]:g}, where it was searched; widen the "
        "prior, or search where it lies.",
    )
    sides = np.sign(np.arange(len(nodes)) - np.argmax(log_density))
    sizes = np.sqrt(2 * (log_density.max() - log_density))
    deviates = sides * np.where(sizes < np.inf, sizes, _NEVER)
    edge = _EDGE * _quantiles(nodes, log_density).std()
    kept = _telling(nodes, deviates)
    nodes, deviates = nodes[kept], deviates[kept]
    if not is_open[0]:
        nodes, deviates = np.append(nodes[0] - edge, nodes), np.append(deviates[0] - 1, deviates)
    if not is_open[1]:
        nodes, deviates = np.append(nodes, nodes[-1] + edge), np.append(deviates, deviates[-1] + 1)
    return Marginal(nodes, deviates, support)


def _quantile_function(distribution: object) -> Callable[[np.ndarray], np.ndarray] | None:
    """By the names of SciPy's older and newer distributions, NumPyro's and TensorFlow's."""
    for name in ("ppf", "icdf", "quantile"):
        with contextlib.suppress(AttributeError, NotImplementedError):
            getattr(distribution, name)(np.array([0.5]))
            return getattr(distribution, name)
    return None


def _tabulated(
    name: str,
    function: Callable[[np.ndarray], np.ndarray],
    inverse: Callable[[np.ndarray], np.ndarray] | None,
    box: Range,
) -> tuple[Table, Table]:
    """A log density, on nodes that are dense where it is likely, at its peak and its edges."""
    with np.errstate(all="ignore"):
        ends = (
            np.array([-np.inf, np.inf])
            if inverse is None
            else np.asarray(inverse(np.array([0.0, 1.0])))
        )

    def log_density(nodes: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.asarray(function(nodes), float) + np.zeros(len(nodes))
        # Many a formula holds only for positive values, or within the ends of its distribution.
        is_outside = (~(values < np.inf) & (nodes <= 0)) | (nodes < ends[0]) | (nodes > ends[1])
        values = np.where(is_outside, -np.inf, values)
        require(
            values < np.inf,
            f"the prior of {name} is not a number at {{:g}}; its log density must be finite, or "
            "-inf where it is 0.",
            nodes,
        )
        return values

    # Just inside the bounds, where a density such as 1 / x may be infinite.
    nodes = box[0] + (box[1] - box[0]) * np.linspace(1e-12, 1 - 1e-12, _NODES)
    if inverse is not None:  # which finds a prior too narrow for even nodes, and one beside the box
        own = np.asarray(inverse(np.linspace(_REMOTE, 1 - _REMOTE, _NODES)))
        span = own[-1] - own[0]
        nodes = np.union1d(nodes, [own[0] - span, *own, own[-1] + span])
    for _ in range(_REFINEMENTS):
        values = log_density(nodes)
        require(
            values.max() > -np.inf,
            f"the prior of {name} is 0 from {box[0]:g} to {box[1]:g}, where it was searched; widen "
            "the prior, or search where it lies.",
        )
        edges = np.flatnonzero(np.diff(values > -np.inf))
        edges = np.append(edges, np.clip(values.argmax() + np.array([-1, 0]), 0, len(nodes) - 2))
        closer = np.linspace(nodes[edges], nodes[edges + 1], _NODES).ravel()
        nodes = np.union1d(nodes, np.append(_quantiles(nodes, values), closer))
    return nodes, log_density(nodes)


def _quantiles(nodes: Table, log_density: Table) -> Table:
    """Values of equal probability apart, by the trapezoidal rule."""
    density = np.exp(log_density - log_density.max())
    mass = np.append(0.0, np.cumsum(np.diff(nodes) * (density[1:] + density[:-1])))
    return np.interp((np.arange(_NODES) + 0.5) / _NODES * mass[-1], mass, nodes)


def _telling(nodes: Table, deviates: Table) -> list[int]:
    """The nodes that the rest lie in line with, by Douglas and Peucker's halving."""
    kept = [0, len(nodes) - 1]
    while True:
        misses = abs(np.interp(nodes, nodes[kept], deviates[kept]) - deviates)
        misses /= np.maximum(abs(deviates), 1.0)
        if misses.max() <= _ACCURACY or len(kept) == _NODES - 2:
            return kept
        kept = sorted([*kept, int(misses.argmax())])
