"""Pieces made of other pieces."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from .._core.typing import Array
from ._piece import Piece, frozen


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Piece):
    pieces: Sequence[Piece]

    def __post_init__(self) -> None:
        self._keep(pieces=tuple(self.pieces))
        only_pieces = all(isinstance(piece, Piece) for piece in self.pieces)
        self._require(self.pieces and only_pieces, "one piece or more")

    @property
    def parts(self) -> tuple[Piece, ...]:
        return tuple(self.pieces)


@dataclass(frozen=True, eq=False, repr=False)
class Chain(Combination):
    """Each of ``pieces`` applied to the result of the one before."""

    def __call__(self, X: Array) -> Array:
        for piece in self.pieces:
            X = piece(X)
        return X

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        for piece in self.pieces:
            X, tangents = piece.differentiate(X, tangents)
        return X, tangents

    def width(self, n_inputs: int) -> int:
        for piece in self.pieces:
            n_inputs = piece.width(n_inputs)
        return n_inputs


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sum(Combination):
    """The results of ``pieces``, all of one width, added with one of ``weights`` each."""

    weights: Array

    def __init__(self, pieces: Sequence[Piece], weights: ArrayLike) -> None:
        super().__init__(pieces)
        self._keep(weights=frozen(weights))
        self._require(self.weights.shape == (len(self.pieces),), "one weight a piece")

    @cached_property
    def _terms(self) -> list[tuple[Piece, Array]]:
        return [(piece, self.weights[i, ...]) for i, piece in enumerate(self.pieces)]

    def __call__(self, X: Array) -> Array:
        (piece, weight), *others = self._terms
        total = piece(X) * weight
        for piece, weight in others:
            total = total + piece(X) * weight
        return total

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        total, slopes = np.zeros(()), np.zeros(())
        for piece, weight in self._terms:
            values, derivatives = piece.differentiate(X, tangents)
            total, slopes = total + values * weight, slopes + derivatives * weight
        return total, slopes

    def width(self, n_inputs: int) -> int:
        widths = {piece.width(n_inputs) for piece in self.pieces}
        self._require(len(widths) == 1, "results of one width")
        return widths.pop()


@dataclass(frozen=True, eq=False, repr=False)
class Product(Combination):
    """The results of ``pieces``, multiplied. One of a single column multiplies every column."""

    def __call__(self, X: Array) -> Array:
        return reduce(np.multiply, (piece(X) for piece in self.pieces))

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        total, slopes = self.pieces[0].differentiate(X, tangents)
        for piece in self.pieces[1:]:
            values, derivatives = piece.differentiate(X, tangents)
            total, slopes = total * values, slopes * values[:, None] + total[:, None] * derivatives
        return total, slopes

    def width(self, n_inputs: int) -> int:
        widths = {piece.width(n_inputs) for piece in self.pieces}
        self._require(len(widths - {1}) <= 1, "results of one width, or of one column")
        return max(widths)


@dataclass(frozen=True, eq=False, repr=False)
class Join(Combination):
    """The results of ``pieces``, side by side."""

    def __call__(self, X: Array) -> Array:
        return np.concatenate([piece(X) for piece in self.pieces], 1)

    def differentiate(self, X: Array, tangents: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(p.differentiate(X, tangents) for p in self.pieces), strict=True)
        return np.concatenate(values, 1), np.concatenate(slopes, 2)

    def width(self, n_inputs: int) -> int:
        return sum(piece.width(n_inputs) for piece in self.pieces)
