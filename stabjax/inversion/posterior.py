"""Draws from a posterior, as a plain record. `stabjax.analysis.posterior` makes them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stabjax.base.checks import load_extra
from stabjax.base.page import element, rounded
from stabjax.base.pytree import same

# The share of a normal distribution within one standard deviation of its mean.
ONE_SIGMA = 0.6827
# With fewer, the ends of a 68% interval are uncertain by over a sixth of its width.
_FEW_DRAWS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws of equal weight from the posterior over all families.

    Attributes:
        samples: The draws of each parameter, by name, in random order.
        derived: For a potential, each draw's `Jv`, `Jw`, `rms_v`, `rms_w` and
            `reaction_cross_section`, where they vary.
        family: For each draw, the place of its family in the result's `families`.
        chi2: For each draw, its sum of squared residuals: chi-squared, if the data has errors.
        family_weights: The posterior probability of each of the result's `families`, in their
            order. They sum to 1.
        log_evidence: The natural logarithm of the mean of exp(-chi2 / 2) over the prior.
            It is NaN for the normal approximation.
        log_evidence_error: Its standard error.
        ess: How many independent draws these are worth.
        pareto_k: The shape of the tail of the importance weights, which are sound below 0.7.
            None if the draws were moved by Markov chains, and have no such weights.
        evaluations: How often the model was evaluated.
        method: How the draws were made, in words.
        prior: The prior, in words.
        doubts: Why the draws cannot be trusted; empty if they can.
        notes: What else a reader should know of them.
    """

    samples: dict[str, np.ndarray]
    derived: dict[str, np.ndarray] = field(default_factory=dict)
    family: np.ndarray
    chi2: np.ndarray
    family_weights: np.ndarray
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float | None = None
    evaluations: int = 0
    method: str = "importance sampling"
    prior: str = "flat in the box"
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    __eq__ = same
    __hash__ = None  # type: ignore[assignment]

    @property
    def trusted(self) -> bool:
        return not self.doubts

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts, and then the notes."""
        return self.doubts + self.notes

    @property
    def points(self) -> np.ndarray:
        """The draws as rows, with the parameters in the order of `samples`."""
        return np.stack(list(self.samples.values()), axis=1)

    def intervals(
        self, level: float = ONE_SIGMA, family: int | None = None, *, derived: bool = False
    ) -> dict[str, tuple[float, float, float]]:
        """The (low, median, high) of each parameter, over all draws or those of one family.

        From low to high is the central interval of probability `level`. A family that is too
        light to have a draw gives NaN. With `derived`, they are those of the derived values.
        """
        members = slice(None) if family is None else self.family == family
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        draws = {
            name: x[members] for name, x in (self.derived if derived else self.samples).items()
        }
        return {
            name: tuple(np.quantile(x, shares).tolist()) if len(x) else (np.nan,) * 3
            for name, x in draws.items()
        }

    def to_arviz(self) -> Any:
        """One chain, with each draw's `family`, `chi2` and derived values as `sample_stats`.

        It is an `InferenceData` under ArviZ 0.x, and a `DataTree` under ArviZ 1.x.
        """
        arviz = load_extra("arviz", "posterior")
        groups: dict[str, Any] = {
            "posterior": {name: values[None] for name, values in self.samples.items()},
            "sample_stats": {"family": self.family[None], "chi2": self.chi2[None]}
            | {name: values[None] for name, values in self.derived.items()},
        }
        old = arviz.__version__.startswith("0.")
        tree = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
        tree.posterior.attrs.update(log_evidence=self.log_evidence, ess=self.ess)
        return tree

    def lines(self) -> list[str]:
        """The report: every family has a line, however light it is."""
        worth = (
            f"worth {self.ess:,.0f}; log evidence {self.log_evidence:.2f} ± "
            f"{max(self.log_evidence_error, 0.01):.2f}"
        )
        how = f"from {self.method}" if np.isnan(self.log_evidence) else worth
        lines = [f"Posterior, with the prior {self.prior}: {len(self.family):,} draws {how}."]
        if self.doubts:
            lines.append(f"Warning: do not trust these draws. {' '.join(self.doubts)}")
        lines += [f"Note: {note}" for note in self.notes]
        several = len(self.family_weights) > 1
        lines.append(
            "The probability of each family, with its medians and central 68% intervals:"
            if several
            else "Medians and central 68% intervals:"
        )
        for place, weight in enumerate(self.family_weights):
            if len(np.unique(self.points[self.family == place], axis=0)) < _FEW_DRAWS:
                values = ["too few draws for intervals"]
            else:
                own = self.intervals(family=place), self.intervals(family=place, derived=True)
                intervals = [*own[0].items(), *own[1].items()]
                values = [f"{name} = {_rounded(*interval)}" for name, interval in intervals]
            if several:
                values = [f"family {place + 1}, {_probability(weight)}: {', '.join(values)}"]
            lines += [f"  {line}" for line in values]
        return lines

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_html_(self) -> str:
        return element("pre", repr(self))


def _probability(weight: float) -> str:
    if weight < 0.001:
        return "under 0.1%"
    return "over 99.9%" if weight > 0.999 else f"{weight:.{int(not 0.0995 <= weight < 0.99)}%}"


def _rounded(low: float, median: float, high: float) -> str:
    """A median with the distances to the ends of its interval, to two digits of the nearer."""
    nearer = min(median - low, high - median)
    value, above, below = (rounded(x, nearer)[0] for x in (median, high - median, median - low))
    return f"{value} +{above} -{below}"
