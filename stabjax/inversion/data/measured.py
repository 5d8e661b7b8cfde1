"""What experiments measure: cross sections and analysing powers, whose scale may be uncertain."""

import math
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from stabjax.base.checks import (
    InputError,
    Numbers,
    as_numbers,
    constant,
    is_traced,
    require,
)
from stabjax.base.pytree import (
    Array,
    assign,
    joined,
    magnitude,
    pytree,
    replace,
    static,
    static_if_known,
)
from stabjax.inversion.data.base import Data, Fitted, Labels
from stabjax.scattering.collision import SAME_ENERGY, Collision
from stabjax.scattering.observables.angular import (
    ANALYZING_POWER,
    CROSS_SECTION,
    Angular,
    Resolution,
    as_resolution,
    check_angles,
    require_spin,
)
from stabjax.scattering.observables.partial import HIGH_BARRIER, INTEGRALS, Integral, require_finite
from stabjax.search.likelihood import LENIENCE, Likelihood

# Stands for the infinite error of a free normalisation, whose weight must not be quite 0.
_UNBOUNDED = 1e60


@pytree
class NormalizedData(Data):
    """With a `normalization_error`, the prediction is multiplied by a fitted factor."""

    normalization_error: float | None = static_if_known()
    # A stated error of the scale that only an error model uses, such as EXFOR's ERR-SYS.
    systematic_error: float | None = static(default=None, kw_only=True)
    experiment: str | None = static(default=None, kw_only=True)
    # Whether logarithms are compared although there are errors, as they are in an error model.
    _takes_logarithms: bool = static(default=False, kw_only=True)
    # Whether a prediction may lie far under a point at little cost; see `LENIENCE`.
    _is_lenient: bool = static(default=False, kw_only=True)

    # Whether values are positive, and differences are shares of them so that no decade rules.
    _is_relative: ClassVar[bool] = True

    def _store_normalization(self, error: float | None, systematic: float | None = None) -> None:
        if error is not None and not (isinstance(error, float) and error == math.inf):
            error = constant("normalization_error", error)
            require(0 < error < 1, "normalization_error is a fraction; 5% is 0.05.")
        if systematic is not None:
            systematic = constant("systematic_error", systematic)
            require(0 < systematic < 1, "systematic_error is a fraction; 5% is 0.05.")
        assign(self, normalization_error=error, systematic_error=systematic)

    def _store_experiment(self, experiment: str | None) -> None:
        require(
            experiment is None or (isinstance(experiment, str) and bool(experiment)),
            f'experiment is a name, such as "guss", and not {experiment!r:.40}.',
        )
        assign(self, experiment=experiment)

    @property
    def shared_scale(self) -> Hashable | None:
        # A beam's polarisation is not the scale of its cross sections, nor is one kind's another's.
        kind = getattr(self, "kind", self.tag)
        return self.experiment and (self.experiment, kind, self.has_a_free_scale)

    @property
    def values(self) -> Float[Array, "*rows points"]:
        return self.observed

    def arguments(self) -> dict[str, Any]:
        stated = {n: x for n in ("systematic_error", "experiment") if (x := getattr(self, n))}
        return Data.arguments(self) | {"normalization_error": self.normalization_error} | stated

    def check(self) -> None:
        Data.check(self)
        if self._is_relative and not is_traced(self.observed):
            message = "a cross section is {:g}; leave that point out, since all must be positive."
            require(self.observed > 0, message, self.observed)
        require(
            self.error is not None or self.normalization_error is None or self.has_a_free_scale,
            "a normalisation is weighed against the points' errors; give them some, or add_error.",
        )

    @property
    def has_a_free_scale(self) -> bool:
        return isinstance(self.normalization_error, float) and self.normalization_error == math.inf

    @property
    def _units(self) -> Any:
        """What each difference is divided by."""
        return self.observed if self._is_relative else np.ones(self.observed.shape)

    @property
    def _is_logarithmic(self) -> bool:
        return self._is_relative and (self.error is None or self._takes_logarithms)

    def precision(self, predictions: np.ndarray) -> Any:
        error = Data.precision(self, predictions)
        if error is None or not self._is_relative:
            return error
        # A probe's deep minimum is far from the data, and need not be as sharp as it.
        return error / self.observed * np.maximum(predictions, np.median(predictions, axis=0))

    def likelihood(self, periodic: bool = True) -> Likelihood:
        count = len(self.observed)
        signal, scale = self.observed / self._units, 1 / self._units
        weights = np.ones(count) if self.error is None else self._units / self.error
        is_datum, normalized = np.ones(count, bool), None
        if self.normalization_error is not None:
            is_datum[0] = not self.has_a_free_scale  # which uses up one datum
            width, one = (
                _UNBOUNDED if self.has_a_free_scale else self.normalization_error,
                np.ones(1),
            )
            weights, signal, scale = joined((weights, signal, scale), (one / width, one, one))
            is_datum, normalized = np.append(is_datum, False), np.zeros(count + 1, int)
        return Likelihood(
            0 * signal if self._is_logarithmic else signal,
            scale,
            weights,
            is_datum,
            (is_datum * signal**2).sum(),
            signal,
            is_logarithmic=np.ones(len(is_datum), bool) if self._is_logarithmic else None,
            is_lenient=np.arange(len(is_datum)) < count if self._is_lenient else None,
            normalized=normalized,
        )

    def places_among(self, points: int) -> np.ndarray:
        own = np.arange(self.observed.shape[-1])
        return own if self.normalization_error is None else np.append(own, -1)

    def differences(self, fit: np.ndarray, normalization: float | None) -> np.ndarray:
        shares = np.asarray((fit - self.observed) / self._units)
        if self.normalization_error is not None:
            shares = np.append(shares, 0.0 if normalization is None else normalization - 1)
        differences = np.log1p(shares) if self._is_logarithmic else shares
        far = self._are_far_under(differences)
        differences[far] = -LENIENCE * (1 + np.log(-differences[far] / LENIENCE))
        return differences

    def _are_far_under(self, differences: np.ndarray) -> np.ndarray:
        is_a_point = np.arange(len(differences)) < len(self.observed)
        return self._is_lenient & is_a_point & (differences < -LENIENCE)

    def without_lenience(self, differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole differences for those of its likelihood, and their derivatives by these."""
        far = self._are_far_under(differences)
        slopes = np.exp(np.where(far, -differences / LENIENCE - 1, 0.0))
        return np.where(far, -LENIENCE * slopes, differences), slopes

    def fitted(self, differences: np.ndarray) -> Fitted:
        differences, _ = self.without_lenience(differences)
        shares = np.expm1(differences) if self._is_logarithmic else differences
        fit = np.asarray(self.observed + self._units * self.by_point(shares))
        return fit, None if self.normalization_error is None else float(1 + shares[-1])


@pytree
class AngularData(NormalizedData):
    angles: Float[Array, " points"] = static_if_known()
    resolution: Resolution = static_if_known(default=None, kw_only=True)

    _by_point = ("angles",)

    def _store_angles(
        self, angles: Numbers, resolution: Numbers | None, experiment: str | None
    ) -> None:
        collision = self.collision
        angles = check_angles(
            angles, bool(collision and collision.eta), bool(collision and collision.exchange)
        )
        if angles.shape != self.observed.shape[-1:]:
            raise InputError(
                f"angles has shape {angles.shape} and values {self.observed.shape}; give one angle "
                "for each value."
            )
        self._store_experiment(experiment)
        assign(self, angles=angles, resolution=as_resolution(resolution, angles))

    @property
    def is_sound(self) -> Any:
        angles, collision = self.angles, self.collision
        is_sound = super().is_sound & ((angles >= 0) & (angles <= 180)).all()
        return is_sound & ((angles > 0).all() | (not (collision and collision.eta)))

    def _taking(self, points: Array) -> Self:
        taken = NormalizedData._taking(self, points)
        is_one_width = np.ndim(self.resolution) == 0  # type: ignore[arg-type]
        return taken if is_one_width else replace(taken, resolution=self.resolution[points])  # type: ignore[index]

    def resolution_at(self, angles: np.ndarray) -> Resolution:
        """That of further points of the same experiment."""
        if not isinstance(self.resolution, np.ndarray):
            return self.resolution
        order = np.argsort(self.angles)
        return np.interp(angles, self.abscissa[order], self.resolution[order])

    @property
    def abscissa(self) -> np.ndarray:
        return np.asarray(self.angles)

    def arguments(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("angles", "resolution")}
        return NormalizedData.arguments(self) | {n: x for n, x in given.items() if x is not None}

    def between(self, low: float = 0.0, high: float = 180.0) -> Self:
        """The points from `low` to `high` degrees, ends included."""
        kept = (self.angles >= low) & (self.angles <= high)
        require(kept.any(), f"no angle lies from {low:g} to {high:g} degrees; widen the range.")
        note = f"; {kept.sum()} kept, {low:g} to {high:g} degrees"
        return replace(self._taking(kept), source=self.source and self.source + note)


def is_one_reaction(first: Data, second: Data) -> bool:
    """Whether both measure one observable, for one pair of particles at about one energy."""
    pairs = [
        c and (c.projectile_A, c.projectile_Z, c.A, c.Z)
        for c in (first.collision, second.collision)
    ]
    is_alike = first.tag == second.tag and pairs[0] == pairs[1]
    return is_alike and bool(abs(2 * np.log(first.k / second.k)) <= SAME_ENERGY)


ANGLE = "centre-of-mass angle (degrees)"


# Angular distributions as data.


@pytree
class CrossSections(AngularData):
    """Elastic differential cross sections at centre-of-mass `angles`, in degrees.

    They are in mb/sr for nuclei and else a square length per sr, or with `ratio` they are ratios
    to Rutherford's, which for identical particles is Mott's. With `normalization_error`, a
    fraction, the prediction is multiplied by a fitted factor that is 1 within that error; infinity
    leaves it free, as for arbitrary units. Without errors, logarithms are fitted, so that every
    decade counts alike.

    `covariance` is the whole matrix of the values' errors, in place of `error`. If much of it is
    common to the points, logarithms are fitted too. `systematic_error` is a fraction by which all
    values may be off together; only `error_model="auto"` uses it.

    `resolution` is the detector's: the full width at half maximum of a Gaussian, in centre-of-mass
    degrees, for all points or for each. Sets with one name for their `experiment` share one fitted
    scale.
    """

    ratio: bool = static()

    tag = "cross_sections"

    def __init__(
        self,
        angles: Numbers,
        values: Numbers,
        k: Any = None,
        *,
        error: Any = None,
        collision: Collision | None = None,
        ratio: bool = False,
        normalization_error: float | None = None,
        source: str = "",
        covariance: Numbers | None = None,
        systematic_error: float | None = None,
        resolution: Numbers | None = None,
        experiment: str | None = None,
    ) -> None:
        self._store(as_numbers("values", values), error, k, collision, source, covariance)
        self._store_angles(angles, resolution, experiment)
        charged = bool(self.collision and self.collision.eta)
        require(charged or not ratio, "a ratio to Rutherford needs a collision of two charges.")
        self._store_normalization(normalization_error, systematic_error)
        assign(self, ratio=bool(ratio), _takes_logarithms=self._has_a_common_error())

    def _has_a_common_error(self) -> bool:
        """Whether the covariance has a large error of the scale, or is traced and so may have.

        Such an error is a share of the measured values, so a plain fit would sink far under the
        data (Peelle's puzzle; D'Agostini, Nucl. Instrum. Meth. A 346, 306). One of logarithms does
        not. With n points and the error s, the bias is about n s times that error.
        """
        if self.covariance is None or is_traced((self.covariance, self.observed)):
            return self.covariance is not None
        count = self.observed.shape[-1]
        values, matrix = (a[(0,) * len(self.batch_shape)] for a in (self.observed, self.covariance))
        with np.errstate(all="ignore"):
            shared = (matrix / np.outer(values, values))[~np.eye(count, dtype=bool)]
        # An error that only groups of points share does less harm.
        return count > 1 and bool(count**2 * max(shared.min(), shared.mean() / 9) > 1)

    @property
    def observable(self) -> str:
        return "rutherford_ratio" if self.ratio else "cross_section"

    @property
    def labels(self) -> Labels:
        if self.ratio:
            reference = "Mott" if self.collision and self.collision.exchange else "Rutherford"
            return Labels(ANGLE, f"σ / σ({reference})", "", True)
        unit = self.collision.units.cross_section if self.collision else "length²/sr"
        return Labels(ANGLE, "dσ/dΩ", unit, True)

    def arguments(self) -> dict[str, Any]:
        return AngularData.arguments(self) | {"ratio": self.ratio}

    def quantity(self) -> Angular:
        return Angular(CROSS_SECTION, self.angles, self.ratio, resolution=self.resolution)


# Vector analysing powers as data.

# How far noise may carry a measured value past 1: a least margin, and one in standard errors.
_MARGIN, _ERRORS = 0.1, 3.0
# A_y passes through 0, where a purely relative error would claim endless precision.
_SMALLEST_RELATIVE_SIZE = 0.1


@pytree
class AnalyzingPowers(AngularData):
    """A_y at centre-of-mass `angles`, in the Madison convention; for spin 1 it is 2 iT11 / sqrt(3).

    `normalization_error` is that of the beam's polarisation, and a `resolution` weights each angle
    by its cross section; see `CrossSections`.
    """

    tag = "analyzing_powers"
    _is_relative = False

    def __init__(
        self,
        angles: Numbers,
        values: Numbers,
        k: Any = None,
        *,
        error: Any = None,
        collision: Collision | None = None,
        normalization_error: float | None = None,
        source: str = "",
        covariance: Numbers | None = None,
        systematic_error: float | None = None,
        resolution: Numbers | None = None,
        experiment: str | None = None,
    ) -> None:
        self._store(as_numbers("values", values), error, k, collision, source, covariance)
        self._store_angles(angles, resolution, experiment)
        self._store_normalization(normalization_error, systematic_error)
        require_spin(self.collision)

    def _check_conditions(self) -> None:
        AngularData._check_conditions(self)
        require(
            self._are_possible,
            "an analysing power is {:g}, far beyond 1; if the values are in percent, divide them "
            "and their errors by 100.",
            self.observed,
        )

    @property
    def _are_possible(self) -> Any:
        margin = _MARGIN if self.error is None else (_ERRORS * self.error).clip(min=_MARGIN)
        return ~(magnitude(self.observed) > 1 + margin)

    @property
    def is_sound(self) -> Any:
        return super().is_sound & self._are_possible.all()

    def check_space(self, *, absorbs: bool, has_spin_orbit: bool) -> None:
        require(
            has_spin_orbit,
            "analysing powers are 0 without a spin-orbit term; add one to the space, such as "
            "Vso, or leave them out.",
        )

    @property
    def observable(self) -> str:
        return "analyzing_power"

    @property
    def labels(self) -> Labels:
        return Labels(ANGLE, "analysing power", "", False)

    def quantity(self) -> Angular:
        return Angular(ANALYZING_POWER, self.angles, resolution=self.resolution)

    def with_added_level(self, level: Any) -> Self:
        """A_y = (up - down) / (up + down), so a relative error of each is at most this in A_y."""
        return self.add_error(absolute=0.5**0.5 * level) if is_traced(level) or level else self

    def _sizes(self) -> Array:
        sizes = magnitude(self.observed)
        return sizes.clip(min=_SMALLEST_RELATIVE_SIZE * sizes.max(axis=-1, keepdims=True))


# Reaction, total and angle-integrated elastic cross sections as data.


@pytree
class IntegralCrossSection(NormalizedData):
    """One "reaction", "total" or "elastic" cross section: mb for nuclei, else a square length.

    Several values make a batch. For `normalization_error`, see `CrossSections`.
    """

    kind: str = static()

    tag = "integral_cross_section"

    def __init__(
        self,
        value: object,
        k: Any = None,
        *,
        error: Any = None,
        kind: str = "reaction",
        collision: Collision | None = None,
        normalization_error: float | None = None,
        source: str = "",
        systematic_error: float | None = None,
        experiment: str | None = None,
    ) -> None:
        require(
            isinstance(kind, str) and kind in INTEGRALS,
            f'kind must be "reaction", "total" or "elastic", not {kind!r:.40}.',
        )
        value = as_numbers("value", value)
        has_its_axis = value.ndim > 1 and value.shape[-1] == 1
        value = value if has_its_axis or value.shape == (1,) else value[..., None]
        if error is not None and (error := as_numbers("error", error)).size == value.size:
            error = error.reshape(value.shape)
        self._store(value, error, k, collision, source)
        require_finite(kind, self.collision.eta if self.collision else 0.0)
        self._store_normalization(normalization_error, systematic_error)
        self._store_experiment(experiment)
        assign(self, kind=kind)

    @property
    def value(self) -> Array:
        return self.observed[..., 0]

    @property
    def observable(self) -> str:
        return f"{self.kind}_cross_section"

    @property
    def abscissa(self) -> np.ndarray:
        return np.array([self.collision.energy if self.collision else float(self.k)])

    @property
    def labels(self) -> Labels:
        if self.collision is None:
            return Labels("k (1/length)", f"{self.kind} cross section", "length²", False)
        units = self.collision.units
        area = units.cross_section.removesuffix("/sr")
        return Labels(
            f"laboratory energy ({units.energy})", f"{self.kind} cross section", area, False
        )

    def arguments(self) -> dict[str, Any]:
        return NormalizedData.arguments(self) | {"integral": self.kind}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(arguments.pop("values"), kind=arguments.pop("integral"), **arguments)

    def check_space(self, *, absorbs: bool, has_spin_orbit: bool) -> None:
        require(
            absorbs or self.kind != "reaction",
            "real potentials have no reaction cross section; allow absorption, or leave it out.",
        )

    def quantity(self) -> Integral:
        eta = self.collision.eta if self.collision else 0.0
        return Integral(self.kind, is_relative=eta > HIGH_BARRIER)
