"""Moving a field along one axis of its grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ._piece import Piece, frozen

# Cubic convolution (Catmull-Rom): a row a power of the fraction, and a column a neighbour.
CUBIC = frozen(np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2)
N_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Shift(Piece):
    """Takes a field of ``shape``, flat, and then an offset; reads cell i of ``axis`` at i + offset.

    It interpolates by cubic convolution, as if the cells at the ends went on for ever.

    Parameters
    ----------
    shape : sequence of int
    axis : int
    length : int
        The result's cells along that axis.
    """

    shape: Sequence[int]
    axis: int
    length: int

    def __post_init__(self) -> None:
        self._keep(shape=tuple(map(int, self.shape)), axis=int(self.axis), length=int(self.length))
        fits = 0 <= self.axis < len(self.shape) and min(*self.shape, self.length) > 0
        self._require(fits, "an axis of its shape, and a cell or more along each")

    @property
    def blocks(self) -> tuple[int, int, int]:
        """The cells of all earlier axes, of its own, and of all later ones."""
        before, after = self.shape[: self.axis], self.shape[self.axis + 1 :]
        return math.prod(before), self.shape[self.axis], math.prod(after)

    @property
    def offset_range(self) -> tuple[float, float]:
        """Beyond these, every neighbour is the same end cell."""
        return -self.length - 1.0, self.shape[self.axis] + 1.0

    def _read(self, fields: Array, offsets: Array, slope: bool = False) -> Array:
        """Interpolate each row's fields, or differentiate that by the offset."""
        offsets = offsets.clip(*self.offset_range)
        whole = np.floor(np.nan_to_num(offsets))
        t, powers = (offsets - whole)[:, None], np.arange(N_NEIGHBOURS)
        weights = (powers * t ** (powers - 1).clip(0) if slope else t**powers) @ CUBIC
        _, size, after = self.blocks
        cells = whole.astype(np.intp)[:, None] + np.arange(-1, self.length + N_NEIGHBOURS - 2)
        lines = fields.reshape(len(fields), -1, size, after)
        window = lines[np.arange(len(fields))[:, None], :, cells.clip(0, size - 1)]
        total = sum(
            weights[:, k, None, None, None] * window[:, k : k + self.length] for k in powers
        )
        return np.swapaxes(total, 1, 2).reshape(*fields.shape[:-1], -1)

    def __call__(self, X: Array) -> Array:
        return self._read(X[:, :-1], X[:, -1])

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        moved = self._read(X[:, :-1], X[:, -1], slope=True)[:, None] * tangents[:, :, -1:]
        return self(X), self._read(tangents[:, :, :-1], X[:, -1]) + moved

    def width(self, n_inputs: int) -> int:
        before, size, after = self.blocks
        self._require_inputs(before * size * after + 1, n_inputs)
        return before * self.length * after
