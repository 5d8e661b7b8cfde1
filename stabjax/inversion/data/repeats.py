"""Data that is given twice, which would pass for two measurements that agree."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np

from stabjax.base.checks import is_traced
from stabjax.inversion.data.base import Data, Row, name_of_set


def without_repeats(sets: Sequence[Data]) -> Row:
    """Points that repeat earlier ones are left out, unless so few do that it may be chance."""
    kept: list[Data] = []
    earlier: dict[Hashable, list[set[Hashable]]] = {}  # by what was measured
    for number, one in enumerate(sets):
        is_repeat = _are_repeats(
            sets, number, earlier.setdefault((one.observable, one.collision), [])
        )
        if is_repeat.any():
            warnings.warn(
                f"{is_repeat.sum()} of the {len(is_repeat)} points of {name_of_set(sets, number)} "
                "are given twice, and are counted once.",
                stacklevel=4,
            )
        if not is_repeat.all():
            kept.append(one._taking(~is_repeat) if is_repeat.any() else one)
    return tuple(kept)


def _are_repeats(sets: Sequence[Data], number: int, earlier: list[set[Hashable]]) -> np.ndarray:
    """`earlier` has the points of the like sets before this one, and gets its own."""
    data, count = sets[number], sets[number].observed.shape[-1]
    if is_traced(data):  # whose values are not known
        return np.full(count, any(data is other for other in sets[:number]))
    if len(sets) == 1 and (data.lmax is not None or len(np.unique(data.abscissa)) == count):
        return np.zeros(count, bool)

    points, first_places = _points(data), dict[Hashable, int]()
    is_repeat = np.array([first_places.setdefault(x, n) < n for n, x in enumerate(points)])
    is_repeat &= 2 * is_repeat.sum() >= count
    # Two experiments may well agree that a wave is not scattered at all.
    is_telling = (np.reshape(data.signal, (-1, count)) != 0).any(axis=0)
    for theirs in earlier:
        is_shared = np.array([point in theirs for point in points])
        if is_shared.all() or 2 * np.sum(is_shared & is_telling) > min(count, len(theirs)):
            is_repeat |= is_shared
    earlier.append(set(first_places))
    return is_repeat


def _points(data: Data) -> list[Hashable]:
    """What was measured, where, and the value in each row of a batch."""
    what = data.observable, data.collision, hash(np.asarray(data.k).tobytes())
    places = [getattr(data, name) for name in data._by_point if getattr(data, name) is not None]
    values = np.reshape(data.observed, (-1, data.observed.shape[-1])).T
    return [
        (what, *(array[n] for array in places), hash(column.tobytes()))
        for n, column in enumerate(values)
    ]
