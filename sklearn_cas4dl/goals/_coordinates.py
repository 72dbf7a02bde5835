"""The coordinates in which a goal measures distances between points."""

import copy

import numpy as np

from .._core.typing import Array
from ..surrogate import Scaling
from ..tables import Columns
from ..transforms import allows_logarithm, common_sign, suits_logarithm

# This share of a sample, at either end, has no say in whether an input suits a logarithm. With its
# tails, even a mildly skewed load would, and a response that is linear in it would be bent.
IGNORED_TAIL = 0.05
# A logarithm is held constant below this share of the least size in the sample.
ROOM_BELOW = 1e-6


class Coordinates:
    """Coordinates in which distances mean something: logarithms, one-hot, and unit spread.

    ``sample`` sets the scales. An input that it holds fixed takes its scale from the ``runs``.
    An input that ``is_share`` of a total is skewed by the others alone, and keeps its own scale.
    """

    def __init__(
        self,
        sample: Array,
        columns: Columns,
        runs: Array | None = None,
        is_share: Array | bool = False,
    ) -> None:
        if runs is not None and len(runs):
            rows = np.linspace(0, len(runs) - 1, len(sample)).round().astype(int)
            sample = np.where(np.ptp(sample, axis=0) > 0, sample, runs[rows])
        self.sample = sample
        self.columns = columns
        is_float = np.array(columns.kinds) == "float"
        is_skewed = is_float & [_bulk_suits_logarithm(column) for column in sample.T]
        self._take_logarithms(is_skewed & np.logical_not(is_share))

    def with_all_logarithms(self, extremes: Array) -> "Coordinates":
        """Also take the logarithm of every number that stays clear of 0, as a power law needs.

        ``extremes`` are points that reach as far as any that will be mapped.
        """
        is_number = np.isin(self.columns.kinds, ("float", "integer"))
        points = np.vstack([self.sample, extremes])
        is_allowed = is_number & [allows_logarithm(column) for column in points.T]
        new = copy.copy(self)
        new._take_logarithms(self.logged | is_allowed)
        return new

    def _take_logarithms(self, logged: Array) -> None:
        self.logged = logged
        self.signs = np.sign(self.sample[0, logged])
        self.floors = ROOM_BELOW * abs(self.sample[:, logged]).min(0)
        self.scaling = Scaling.of(self._unscaled(self.sample))

    def _unscaled(self, points: Array) -> Array:
        sizes = np.maximum(self.signs * points[:, self.logged], self.floors)
        points = points.copy()
        points[:, self.logged] = np.log(sizes)
        return self.columns.one_hot(points)

    def __call__(self, points: Array) -> Array:
        return self.scaling.apply(self._unscaled(points))


def _bulk_suits_logarithm(column: Array) -> bool:
    n_ignored = int(IGNORED_TAIL * len(column))
    bulk = np.sort(column)[n_ignored : len(column) - n_ignored]
    return bool(common_sign(column)) and suits_logarithm(bulk)
