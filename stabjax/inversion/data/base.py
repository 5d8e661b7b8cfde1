"""What every kind of scattering data offers to an inversion."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from stabjax.base.checks import (
    MAX_ROWS,
    InputError,
    Numbers,
    as_numbers,
    finite,
    is_traced,
    positive,
    require,
)
from stabjax.base.compiled import on_the_host
from stabjax.base.pytree import Array, assign, joined, magnitude, pytree, replace, static
from stabjax.base.tuning.batching import in_turn
from stabjax.scattering.collision import Collision
from stabjax.scattering.solvers.grid.preparation import k_or_collision
from stabjax.scattering.solvers.grid.trials import Quantity
from stabjax.search.likelihood import Likelihood
from stabjax.search.objective import Objective

# Of a matrix of correlations: the asymmetry of rounding, and an eigenvalue that is lost in it.
_ASYMMETRY, _SINGULAR = 1e-6, 1e-12


MANY = 20  # data sets or collisions, from which on they share their grids and their error model
BY_ROW = ("observed", "error", "k", "covariance")  # the fields that have a batch's leading axis

# A data set's prediction, and its normalisation if it has one.
Fitted = tuple[np.ndarray, float | None]


class Labels(NamedTuple):
    """The axes of a figure of one data set."""

    abscissa: str
    quantity: str
    unit: str  # empty for a pure number
    logarithmic: bool


@pytree
class Data:
    """Measurements at one energy. Leading axes of `observed` make a batch of data sets.

    Values may be NaN, and so may anything in a batch, until `check` is asked about one set.
    A new kind of data is a subclass, and a line in `KINDS`.
    """

    observed: Inexact[Array, "*rows points"]
    error: Float[Array, "*rows points"] | None
    k: Float[Array, "*rows"]
    collision: Collision | None = static()
    source: str = static()
    # Where errors are correlated. `error` is then the root of its diagonal.
    covariance: Float[Array, "*rows points points"] | None = dataclasses.field(
        default=None, kw_only=True
    )

    tag: ClassVar[str]  # its name in a saved result
    offset: ClassVar[float] = 0.0  # added to what its quantity reads, to give what is observed
    # Fields with an entry for each point, beside `observed` and `error`.
    _by_point: ClassVar[tuple[str, ...]] = ()

    def _store(
        self,
        observed: Array,
        error: Numbers | None,
        k: Numbers | Collision | None,
        collision: Collision | None,
        source: str,
        covariance: Numbers | None = None,
    ) -> None:
        """The shared part of the constructors; `observed` is already an array."""
        if not observed.ndim or not observed.shape[-1]:
            raise InputError(
                f"the data has shape {observed.shape}; give a list of values, or one row of "
                "values for each data set."
            )
        k, collision = k_or_collision(k, collision)
        k = as_numbers("k", k)
        if not _broadcasts(k.shape, observed.shape[:-1]):
            raise InputError(
                f"k has shape {k.shape} and the data {observed.shape}; give one k for each data "
                "set, and several energies of one potential as a list of data sets."
            )
        if covariance is not None:
            require(error is None, "covariance holds the errors too; leave out error.")
            covariance = _covariance_of(observed, covariance)
            variances = covariance.diagonal(axis1=-2, axis2=-1)
            error = variances.clip(min=0.0) ** 0.5
        assign(self, covariance=covariance)
        if error is not None:
            error = as_numbers("error", error)
            is_square = error.ndim == 1 and observed.shape[-1] == len(error) in observed.shape[:-1]
            require(
                not is_square or is_traced(error) or len(np.unique(error)) == 1,
                f"there are {observed.shape[-1]} rows of as many values, so error could be "
                "either's; give error[:, None] for one in each row, or error[None, :] for one at "
                "each point.",
            )
            if not _broadcasts(error.shape, observed.shape):
                raise InputError(
                    f"error has shape {error.shape} and the data {observed.shape}; give one "
                    "error for each value."
                )
            error = _spread(error, observed.shape)
        k = k + np.zeros(observed.shape[:-1])
        assign(self, observed=observed, error=error, k=k, collision=collision, source=source)
        if observed.ndim == 1:
            self._check_conditions()

    def _check_conditions(self) -> None:
        positive("k", self.k)
        if self.covariance is not None and not is_traced(self.covariance):
            _check_covariance(np.asarray(self.covariance))
        if self.error is not None:
            positive("error", self.error)

    def check(self) -> None:
        """Refuse a data set that cannot be inverted."""
        if self.observed.ndim != 1:
            raise InputError(
                f"the data has {math.prod(self.batch_shape)} rows; use invert_batch for one "
                "result a row, or give a list of data sets to fit one potential to them all."
            )
        self._check_conditions()
        if not is_traced(self.observed):
            bad = ~np.isfinite(self.observed)
            if bad.any():
                raise InputError(
                    f"value {np.argmax(bad)} of the data (counting from 0) is "
                    f"{self.observed[bad][0]}; leave that point out, since data must be finite."
                )
            require(
                np.any(self.signal != 0),
                "the data is all zero, so it shows no scattering; check the column that was read.",
            )

    @property
    def is_sound(self) -> Any:
        """Whether traced data meets the conditions of `check` that its likelihood does not show."""
        is_sound = (self.k > 0) & (self.k < np.inf) & (self.signal != 0).any()
        if self.error is not None:
            is_sound &= ((self.error > 0) & (self.error < np.inf)).all()
        if self.covariance is not None:
            correlations = self.correlations
            is_sound &= (magnitude(correlations - correlations.T) < _ASYMMETRY).all()
            is_sound &= in_turn(jnp.linalg.eigvalsh, correlations)[0] > _SINGULAR
        return is_sound

    @property
    def signal(self) -> Array:
        """The part of `observed` that is due to the potential."""
        return self.observed

    # What it is.

    @property
    def observable(self) -> str:
        """The name of the function that predicts it."""
        raise NotImplementedError

    @property
    def abscissa(self) -> np.ndarray:
        raise NotImplementedError

    @property
    def labels(self) -> Labels:
        raise NotImplementedError

    @property
    def lmax(self) -> int | None:
        """The highest partial wave that is needed, or None for as many as converge."""
        return None

    @property
    def spin(self) -> float | None:
        """The projectile's, where the data itself shows it."""
        return None

    @property
    def shared_scale(self) -> Hashable | None:
        """The same for the data sets that have one fitted scale between them."""
        return None

    # How it is saved.

    def arguments(self) -> dict[str, Any]:
        """All that `restored` needs."""
        shared = {"source": self.source, "collision": self.collision, "k": self.k}
        if self.covariance is not None:
            return shared | {"values": self.observed, "covariance": self.covariance}
        return shared | {"values": self.observed, "error": self.error}

    @classmethod
    def restored(cls, arguments: dict[str, Any]) -> Self:
        """Made as a batch of one, so that the data of a failed row is not refused."""
        given = dict(arguments)
        given["values"] = np.asarray(given["values"])[None]
        given["k"] = None if given["collision"] else given["k"]
        return cls._from_arguments(**given).row(0)

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    # How it is fitted.

    def check_space(self, *, absorbs: bool, has_spin_orbit: bool) -> None:
        """Refuse potentials that cannot give this data."""

    def quantity(self) -> Quantity:
        raise NotImplementedError

    def precision(self, predictions: np.ndarray) -> Any:
        """The errors that the points would have, for each row of what `quantity` reads.

        Where they are correlated, a point's is what is left of it once the others are known.
        """
        if self.covariance is None:
            return self.error
        return self.error / np.sqrt(np.diag(np.linalg.inv(self.correlations)))

    @property
    def correlations(self) -> Float[Array, "points points"]:
        assert self.covariance is not None and self.error is not None
        return self.covariance / self.error / self.error[:, None]

    def likelihood(self, periodic: bool = True) -> Likelihood:
        """As if its errors were independent. Unless `periodic`, phases are plain numbers."""
        raise NotImplementedError

    def places_among(self, points: int) -> np.ndarray:
        """For each residual, its place in `as_real` of the reading of so many padded points.

        The prior of a normalisation has the place -1.
        """
        own = np.arange(self.observed.shape[-1])
        return np.append(own, points + own) if np.iscomplexobj(self.observed) else own

    def by_point(self, residuals: np.ndarray) -> np.ndarray:
        """One of its residuals for each point, which is complex if the data is."""
        count = len(self.observed)
        if np.iscomplexobj(self.observed):
            return residuals[:count] + 1j * residuals[count:]
        return residuals[:count]

    def differences(self, fit: np.ndarray, normalization: float | None) -> np.ndarray:
        """Those of its `likelihood`, for a result's `fit` and `normalization`."""
        return np.asarray(as_real(fit - self.observed))

    def misses(self, fit: np.ndarray, normalization: float | None) -> np.ndarray:
        """For each point, the fit less the datum in its own error, whatever the correlations."""
        weights = np.asarray(self.likelihood().weights)
        return self.by_point(weights * self.differences(fit, normalization))

    @property
    def residual_count(self) -> int:
        return len(self.places_among(self.observed.shape[-1]))

    def padded(self, points: int) -> Self:
        """With its last point repeated. A kind that has only one point stays as it is."""
        if not self._by_point:
            return self
        return self._taking(np.minimum(np.arange(points), self.observed.shape[-1] - 1))

    def _taking(self, points: Array) -> Self:
        arrays = {name: getattr(self, name) for name in ("observed", "error", *self._by_point)}
        taken = {name: array[..., points] for name, array in arrays.items() if array is not None}
        if self.covariance is not None:
            taken["covariance"] = self.covariance[..., points, :][..., points]
        return replace(self, **taken)

    def fitted(self, differences: np.ndarray) -> Fitted:
        """A potential's prediction, and its normalisation if any, from its `differences`."""
        return np.asarray(self.observed) + self.by_point(differences), None

    def row(self, index: int | slice | np.ndarray) -> Self:
        """One data set of a batch, or several, not yet checked."""
        return replace(self, **{n: _rows(np.asarray(a), index) for n, a in self._by_row().items()})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.observed.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Part of a batch, as for an array of data sets."""
        if not self.batch_shape:
            raise TypeError("one data set cannot be indexed; use its arrays.")
        places, arrays = places_of_rows(self.batch_shape, index), self._by_row()
        return replace(self, **{name: array[places] for name, array in arrays.items()})

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("one data set has no length; use len(data.observed).")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def flattened(self) -> Self:
        """A batch with all its rows along one axis."""
        count, axes = math.prod(self.batch_shape), len(self.batch_shape)
        arrays = self._by_row().items()
        return replace(self, **{n: np.reshape(a, (count, *a.shape[axes:])) for n, a in arrays})

    def _by_row(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in BY_ROW if getattr(self, name) is not None}

    def add_error(self, relative: float = 0.0, absolute: float = 0.0) -> Self:
        """The same data with a stated noise level added to its errors in quadrature.

        Both levels are standard deviations; `relative` is a fraction of each value.
        """
        error = added_error(self._sizes(), self.error, relative, absolute)
        if self.observed.ndim == 1 and not is_traced(self) and np.isfinite(self.observed).all():
            require(error > 0, "a value of 0 has no relative error; add an absolute one.")
        if self.covariance is None:
            return replace(self, error=error)
        on_the_diagonal = np.eye(error.shape[-1], dtype=bool)
        covariance = on_the_diagonal * error[..., None] ** 2 + ~on_the_diagonal * self.covariance
        return replace(self, error=error, covariance=covariance)

    def with_added_level(self, level: Any) -> Self:
        """As `add_error="auto"` fits it, when it has found this relative error."""
        try:
            return self.add_error(relative=level)
        except InputError:  # the level is 0, or a value is 0 and has no error
            return self

    def _sizes(self) -> Array:
        """What a relative error is a fraction of."""
        return self.observed


Row = tuple[Data, ...]  # the data sets of one inversion


def places_of_rows(shape: tuple[int, ...], index: Any) -> tuple[Any, ...]:
    """An index of the rows, which leaves any further axes of an array alone."""
    if isinstance(index, int | slice) or is_traced(index):
        return np.index_exp[index]
    if not isinstance(index, tuple):
        index = np.asarray(index)
        is_a_mask = index.dtype == bool and index.shape == shape[: index.ndim]
        require(
            is_a_mask or index.dtype.kind in "iu" or not index.size,
            f"select rows by integers, or by a mask with an entry for each of the {shape[0]}.",
        )
        return (index if is_a_mask else index.astype(int),)
    return np.unravel_index(np.arange(math.prod(shape)).reshape(shape)[index], shape)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(own in (1, size) for own, size in pairs)


def _spread(array: Array, shape: tuple[int, ...]) -> Array:
    """What the rows of a batch share takes no room."""
    is_a_view = len(shape) > array.ndim and len(shape) > 1 and not is_traced(array)
    return np.broadcast_to(array, shape) if is_a_view else array + np.zeros(shape)


def _rows(array: np.ndarray, index: int | slice | np.ndarray) -> np.ndarray:
    """What all rows share, such as one covariance, is not copied for each."""
    if isinstance(index, np.ndarray) and array.strides[0] == 0:
        return np.broadcast_to(array[:1], (len(index), *array.shape[1:]))
    return array[index]


def _covariance_of(observed: Array, covariance: Numbers) -> Array:
    matrix, count = as_numbers("covariance", covariance), observed.shape[-1]
    if matrix.shape not in ((count, count), (*observed.shape, count)):
        raise InputError(
            f"covariance has shape {matrix.shape} and the data {observed.shape}; give a row and a "
            "column for each value, or give their standard errors as error."
        )
    shape = (*observed.shape, count)
    return matrix + np.zeros(shape) if is_traced(matrix) else np.broadcast_to(matrix, shape)


def _check_covariance(matrix: np.ndarray) -> None:
    variances = np.diag(finite("covariance", matrix))
    require(variances > 0, "covariance has {:g} on its diagonal; each must be positive.", variances)
    correlations = matrix / np.sqrt(np.outer(variances, variances))
    require(
        abs(correlations - correlations.T) < _ASYMMETRY,
        "covariance is not symmetric; if it holds one triangle, fill in the other.",
    )
    require(
        np.linalg.eigvalsh(correlations)[0] > _SINGULAR,
        "covariance is not positive definite, so some combination of the values would have no "
        "error; give it with more digits, and with each point's own variance on its diagonal.",
    )


def as_real(values: Inexact[Array, " points"]) -> Float[Array, " parts"]:
    """Complex values as their real parts followed by their imaginary parts."""
    if not np.iscomplexobj(values):
        return values
    return joined(values.real, values.imag)


def added_error(observed: Any, error: Any, relative: float, absolute: float) -> Array:
    """Errors in quadrature. `error` may be None, or hold zeros where it is not known."""
    levels = finite("the added error", [relative, absolute])
    require(levels >= 0, "the added error must not be negative, but is {:g}.", levels)
    require(levels.any(), "the added error is 0; give a relative or an absolute level.")
    known = 0.0 if error is None else error
    return (known**2 + (relative * abs(observed)) ** 2 + absolute**2) ** 0.5


def split(sets: Sequence[Data], rows: Array) -> list[np.ndarray]:
    """Each data set's own rows, without the padding."""
    ends = np.cumsum([one.residual_count for one in sets]).tolist()
    return np.split(np.asarray(rows), ends)[:-1]


def scale_groups(sets: Sequence[Data]) -> list[int]:
    """For each data set, the place of the first that has the same scale."""
    firsts: dict[Hashable, int] = {}
    return [firsts.setdefault(one.shared_scale or place, place) for place, one in enumerate(sets)]


def by_scale(sets: Sequence[Data]) -> list[list[int]]:
    """The places of the data sets, gathered by the scale that they share."""
    members: dict[int, list[int]] = {}
    for place, first in enumerate(scale_groups(sets)):
        members.setdefault(first, []).append(place)
    return [*members.values()]


def with_common_scale_errors(sets: Sequence[Data]) -> tuple[Data, ...]:
    """The sets of one experiment all get the largest `normalization_error` that any has."""
    tied = list(sets)
    for members in (members for members in by_scale(sets) if members[1:]):
        stated = [getattr(sets[place], "normalization_error") for place in members]  # noqa: B009
        if not is_traced(stated):
            largest = max(filter(None, stated), default=None)
            for place in members:
                tied[place] = replace(sets[place], normalization_error=largest)
    return tuple(tied)


def likelihood_of(sets: Sequence[Data], periodic: bool, length: int) -> Likelihood:
    """That of all the data sets together, for a search. It is padded to `length` residuals."""
    likelihood, correlations = _independent(sets, periodic, length), _correlations(sets, length)
    return likelihood if correlations is None else likelihood.correlated(correlations)


def for_data(objective: Objective, sets: Sequence[Data], periodic: bool) -> Objective:
    """The same objective for other values or errors of its data sets."""
    length = len(objective.likelihood.weights)
    return replace(objective, likelihood=likelihood_of(sets, periodic, length))


def _independent(sets: Sequence[Data], periodic: bool, length: int | None) -> Likelihood:
    """The sets of one experiment share their scale."""
    parts = [one.likelihood(periodic) for one in sets]
    scaled = ([n for n in members if parts[n].normalized is not None] for members in by_scale(sets))
    for factor, members in enumerate(filter(None, scaled)):
        for place in members:
            # Each has an equal share of the scale's prior, which is its last residual. A free scale
            # uses up a datum of the first alone.
            part, is_prior = parts[place], np.arange(-len(parts[place].weights), 0) == -1
            parts[place] = replace(
                part,
                weights=part.weights / np.where(is_prior, len(members) ** 0.5, 1.0),
                is_datum=part.is_datum if place == members[0] else ~is_prior,
                normalized=np.full(len(is_prior), factor),
                factors=factor + 1,
            )
    return Likelihood.of_independent(parts, length)


def _correlations(sets: Sequence[Data], length: int) -> Float[Array, "length length"] | None:
    """Among all residuals. The real and the imaginary parts of a set are each correlated alike."""
    if all(one.covariance is None for one in sets):
        return None
    require(
        length <= MAX_ROWS // 10,
        f"a fit with covariances takes {MAX_ROWS // 10:,} points at most, and this has {length:,}; "
        "give the sets plain errors, and a systematic_error for their scale.",
    )
    whole = np.eye(length)
    for one, own in zip(sets, split(sets, whole), strict=True):
        count = len(one.observed)
        for part in range(len(own) // count) if one.covariance is not None else ():
            places = own[part * count : (part + 1) * count]
            whole = whole + places.T @ (one.correlations - np.eye(count)) @ places
    return whole


# Between a result's numbers and whitened residuals, on the host.


def _whitening(sets: Sequence[Data]) -> Likelihood:
    likelihood = on_the_host(_independent(sets, True, None))
    correlations = _correlations(sets, len(likelihood.weights))
    if correlations is None:
        return likelihood
    root = np.linalg.cholesky(correlations)
    return replace(likelihood, correlating=root, decorrelating=np.linalg.inv(root))


def whitened(sets: Sequence[Data], differences: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each data set's residuals, whose squares sum to its share of chi2."""
    return split(sets, _whitening(sets).whitened(np.concatenate(differences)))


def unwhitened(sets: Sequence[Data], residuals: Array) -> list[np.ndarray]:
    """Each data set's differences, from a search's residuals or from its Jacobian."""
    return split(sets, _whitening(sets).unwhitened(residuals.T).T)


def fits_of(sets: Sequence[Data], residuals: Array) -> list[Fitted]:
    """For each data set, the prediction that has these residuals, and its normalisation."""
    return [one.fitted(own) for one, own in zip(sets, unwhitened(sets, residuals), strict=True)]


def assumptions(sets: Iterable[Data]) -> list[str]:
    """What the reader had to assume of their files, each once."""
    facts = (fact for one in sets for fact in one.source.partition(": ")[2].split("; "))
    return [*dict.fromkeys(fact for fact in facts if "(assumed" in fact)]


def name_of_set(data: Sequence["Data"], number: int) -> str:
    return f"data set {number + 1}{of_its_experiment(data[number])}" if data[1:] else "the data"


def of_its_experiment(data: "Data") -> str:
    name = getattr(data, "experiment", None)
    return f" ({name})" if name else ""
