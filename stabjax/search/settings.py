"""Every setting of the search, and the four named methods."""

import dataclasses
from typing import Any

from stabjax.base.checks import (
    MAX_ROUNDS,
    MAX_SAMPLES,
    MAX_STARTS,
    InputError,
    finite,
    is_traced,
    positive,
    require,
    whole,
)
from stabjax.base.pytree import assign, pytree, static
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.powell import Powell
from stabjax.search.local.stepwise import LocalMethod


@pytree
class IRRS:
    """Settings of the Iterative Reduced Random Search. `IRRS()` is the `powell` method.

    Attributes:
        samples: Uniform points drawn in each round (the paper's L).
        starts: Local searches in each round (gamma L).
        minimizers: The size of the minimising set (nu gamma L).
        spread: The costs of the minimising set are level if within this factor (beta).
        tolerance: The largest index, and uncertainty, that is stable (epsilon).
        reduction: The share by which Reduction may change the cost (epsilon_r); 0 turns it off.
        max_rounds: The most rounds (j_max).
        local: The local method.
        refine: A second local method, which starts where the first ended.
        offspring: The share of later starts that are variations of the best distinct minimisers.
        patience: Rounds without progress before a fit that is neither exact nor within its errors
            is accepted. By default it grows with the number of parameters, and the search also
            goes on until enough random starts have confirmed the best fit.
        periodic: Whether differences of phases are taken modulo pi.
        paper_rule: Stop and judge by the index alone, as the paper does.
    """

    samples: int = static(default=5000)
    starts: int = static(default=50)
    minimizers: int = static(default=8)
    spread: float = 1.1
    tolerance: float = 0.02
    reduction: float = 0.1
    max_rounds: int = static(default=30)
    local: LocalMethod = static(default=Powell())
    refine: LocalMethod | None = static(default=None)
    offspring: float = static(default=0.8)
    patience: int | None = static(default=None)
    periodic: bool = static(default=True)
    paper_rule: bool = static(default=False)

    def __post_init__(self) -> None:
        whole("samples", self.samples, 2, MAX_SAMPLES)
        whole("starts", self.starts, 2, MAX_STARTS)
        whole("max_rounds", self.max_rounds, 1, MAX_ROUNDS)
        require(
            whole("minimizers", self.minimizers, 0, MAX_STARTS) >= 2,
            "the index is a distance between minimisers, so minimizers must be at least 2.",
        )
        require(
            self.minimizers <= self.starts <= self.samples,
            f"{self.minimizers} minimizers cannot come from {self.starts} starts among "
            f"{self.samples} samples; keep minimizers <= starts <= samples.",
        )
        if self.patience is not None:
            whole("patience", self.patience, 0, MAX_ROUNDS)
        positive("tolerance", self.tolerance)
        require(finite("spread", self.spread) >= 1, "spread is a ratio of costs; give 1 or more.")
        require(finite("reduction", self.reduction) >= 0, "reduction must not be negative.")
        require(0 <= self.offspring <= 1, "offspring is a share of the starts; give 0 to 1.")
        for name, method in (("local", self.local), ("refine", self.refine or self.local)):
            require(
                callable(method) and not isinstance(method, type) and method.__hash__ is not None,
                f"{name} must be a hashable local method, such as sj.Powell(), "
                "sj.LevenbergMarquardt() or sj.Optax(optax.adam(0.01)).",
            )
        # An int and a float would compile separately.
        numbers = {name: getattr(self, name) for name in ("spread", "tolerance", "reduction")}
        assign(self, **{name: float(x) for name, x in numbers.items() if not is_traced(x)})

    @classmethod
    def named(cls, name: str, **changes: Any) -> "IRRS":
        """The method `hybrid`, `powell`, `gradient` or `paper`, with any settings changed."""
        if name not in METHODS:
            raise InputError(f"there is no method {name!r}; choose from {', '.join(METHODS)}.")
        return cls(**{**METHODS[name], **changes})


# Levenberg-Marquardt needs few evaluations, so its rounds are small and quick, and may be many.
_WITH_DERIVATIVES = {
    "samples": 1024,
    "starts": 32,
    "minimizers": 5,
    "offspring": 0.625,
    "max_rounds": 200,
}
_SWEEP = Powell(sweeps=1, reach=0.5, points=12, zooms=0, reorder=False)
METHODS: dict[str, dict[str, Any]] = {
    "hybrid": {
        **_WITH_DERIVATIVES,
        "local": _SWEEP,
        "refine": LevenbergMarquardt(),
    },
    "powell": {},
    "gradient": {**_WITH_DERIVATIVES, "local": LevenbergMarquardt()},
    # The paper's line search may span the box. One that stays near needs twice the rounds.
    "paper": {
        "local": Powell(reach=1.0, points=24),
        "offspring": 0.0,
        "periodic": False,
        "paper_rule": True,
    },
}

# A smooth potential has fewer and wider valleys than layers, and costs more to evaluate.
_CAUTIOUS = LevenbergMarquardt(damping=0.03)
_FOR_WIDE_VALLEYS: dict[str, dict[str, Any]] = {
    "hybrid": {"samples": 512, "local": dataclasses.replace(_SWEEP, points=4), "refine": _CAUTIOUS},
    "gradient": {"samples": 512, "local": _CAUTIOUS},
}


# With five layers or more, some searches find the truth only after hundreds of rounds.
FOR_MANY_LAYERS = {name: IRRS.named(name, max_rounds=600) for name in ("hybrid", "gradient")}

# A spline starts from the families that are known, so it needs few starts and little patience.
FOR_SPLINES = IRRS.named("gradient", starts=16, minimizers=4, offspring=0.5, patience=2)


# One evaluation of a global fit takes up to a second, and so much data leaves it few valleys.
_FOR_A_LARGE_FIT = IRRS.named(
    "gradient",
    samples=32,
    starts=4,
    minimizers=2,
    offspring=0.0,
    patience=0,
    max_rounds=30,
    local=LevenbergMarquardt(steps=8, damping=1e-4),
)


def for_a_large_fit(method: "str | IRRS") -> "str | IRRS":
    return _FOR_A_LARGE_FIT if method in ("hybrid", "gradient") else method


def for_wide_valleys(method: "str | IRRS") -> "str | IRRS":
    """A named method, suited to smooth potentials. Settings that the user gave stay as they are."""
    if isinstance(method, str) and method in _FOR_WIDE_VALLEYS:
        return IRRS.named(method, **_FOR_WIDE_VALLEYS[method])
    return method


def settings_for(method: "str | IRRS", tolerance: float | None = None) -> IRRS:
    if not isinstance(method, str | IRRS):
        raise InputError(
            "method must be a name or an IRRS; a local method goes in IRRS(local=...)."
        )
    settings = IRRS.named(method) if isinstance(method, str) else method
    return settings if tolerance is None else dataclasses.replace(settings, tolerance=tolerance)
