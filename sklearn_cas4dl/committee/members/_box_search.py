"""The search for a few axis-aligned boxes whose sum, beside a sparse polynomial, fits the runs.

A box is an array of shape (2, d): it holds the x with x > box[0] and -x > box[1] in each input.
An edge at -inf is absent. The polynomial keeps the boxes from tracing a smooth slope.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from ..._core.norms import TINY, squared_norms
from ..._core.typing import Array
from ...gp import Observations
from ...surrogate import Chain, Map, Piece, Polynomial

SIGNS = np.array([1.0, -1.0])  # of x, for the lower and the upper edges
# For speed, the search takes at most so many inputs, and polynomial terms of at most this degree.
MOST_INPUTS = 8
MOST_DEGREE = 5
# No single edge shows a small box, so one is also sought around so many of the worst runs.
N_SEEDS = 4
# A sum of squares below this share of the one that it was taken from is rounding.
ROUNDING = 1e-10
# A smaller fall of the criterion is not worth a move.
LEAST_GAIN = 1e-3


def find_boxes(runs: Observations, most_boxes: int) -> tuple[list[Map], Array, Piece]:
    """Return each box's ramps, with a column an edge; the heights (m, 1); and the polynomial."""
    columns = likeliest_inputs(runs)
    search = BoxSearch(runs.X[:, columns], runs.Y[:, 0], runs.weights)
    boxes, terms = search.run(most_boxes)
    ramps = []
    for k, box in enumerate(boxes):
        rest = search.beside(boxes[:k] + boxes[k + 1 :], terms)
        sides, inputs = np.nonzero(np.isfinite(box))
        edges = zip(sides.tolist(), inputs.tolist(), strict=True)
        starts, widths = SIGNS[sides] * np.transpose([rest.ramp(box, edge) for edge in edges])
        ramps.append(Map(columns=columns[inputs], center=starts, factor=1 / widths, low=0, high=1))
    roots = np.sqrt(runs.weights)[:, None]
    matrix = np.hstack([chances_of(ramps, runs.X), search.polynomials[:, terms]])
    heights, slopes = np.split(np.linalg.lstsq(matrix * roots, runs.Y * roots)[0], [len(ramps)])
    return ramps, heights, Chain([Map(columns=columns), Polynomial(search.degrees[terms], slopes)])


def chances_of(ramps: Sequence[Map], X: Array) -> Array:
    """Return each point's chance of being in each box, of shape (n_points, n_boxes)."""
    return np.reshape([each(X).prod(axis=1) for each in ramps], (len(ramps), len(X))).T


def likeliest_inputs(runs: Observations) -> Array:
    """Keep the inputs in which a single step explains most."""
    order = np.argsort(runs.X, axis=0)
    deviations = runs.standardised().Y[:, 0]
    sums = np.cumsum((runs.weights * deviations)[order], axis=0)[:-1]
    shares = np.cumsum(runs.weights[order], axis=0)[:-1] / runs.weights.sum()
    is_gap = np.diff(np.sort(runs.X, axis=0), axis=0) > 0
    gains = np.max(is_gap * sums**2 / (shares * (1 - shares) + TINY), axis=0, initial=0)
    return np.argsort(-gains)[:MOST_INPUTS]


@dataclass(frozen=True)
class BoxSearch:
    """It lowers ``deviance + (boxes + edges + terms) log(n d)``, after Schwarz (1978)."""

    X: Array  # (n, d)
    y: Array  # (n,)
    weights: Array  # (n,)

    def run(self, most_boxes: int) -> tuple[list[Array], list[int]]:
        """Grow boxes from nothing, and from any staircases, and return the better fit."""
        fits = [self._grow([], most_boxes)]
        terms = self._choose_terms([])
        stairs: list[Array] = []
        for column in range(self.X.shape[1]):
            stairs = self._with_stairs(column, stairs, terms, most_boxes)
        if stairs:
            fits.append(self._grow(stairs, most_boxes))
        return min(fits, key=lambda fit: self._criterion(*fit))

    def _criterion(self, boxes: list[Array], terms: list[int]) -> float:
        rest = self.beside(boxes, terms)
        square = max(float(rest.residuals @ rest.residuals), rest.least_square)
        n_choices = len(boxes) + np.isfinite(np.array(boxes)).sum() + len(terms)
        return len(self.y) * np.log(square) + self.price * n_choices

    def _grow(self, boxes: list[Array], most: int) -> tuple[list[Array], list[int]]:
        """Add the best box, and let the terms and the others adapt, until no new box pays."""
        terms = self._choose_terms(boxes)
        for _ in range(most - len(boxes)):
            rest = self.beside(boxes, terms)
            best = min(map(rest.refine, self._starts(rest.residuals)), key=rest.criterion)
            if not rest.gains_by(best):
                break
            terms = self._choose_terms([*boxes, best])
            boxes = self._settled([*boxes, best], terms)
        return self._settled(boxes, terms), terms

    def _with_stairs(
        self, column: int, boxes: list[Array], terms: list[int], most: int
    ) -> list[Array]:
        """Trade an input's own terms for steps. No one step of a staircase would beat a slope."""
        others = [k for k in terms if not 0 < self.degrees[k, column] == self.degrees[k].sum()]
        more = list(boxes)
        while len(more) < most:
            rest = self.beside(more, others)
            _, step = rest.move(self.whole_space, (0, column))
            if not rest.gains_by(step):
                break
            more.append(step)
        return more if self._criterion(more, others) < self._criterion(boxes, terms) else boxes

    def _settled(self, boxes: list[Array], terms: list[int]) -> list[Array]:
        """Refine each box beside the others, and drop it if it no longer pays."""
        kept: list[Array] = []
        for k, box in enumerate(boxes):
            rest = self.beside(kept + boxes[k + 1 :], terms)
            refined = rest.refine(box)
            if rest.gains_by(refined):
                kept.append(refined)
        return kept

    def _choose_terms(self, boxes: list[Array]) -> list[int]:
        """Add terms to the constant while they pay, by orthogonal least squares."""
        terms = [0]
        rest = self.beside(boxes, terms)
        candidates = self.polynomials * np.sqrt(self.weights)[:, None]
        least_norms = ROUNDING * squared_norms(candidates.T) + TINY
        candidates -= rest.basis @ (rest.basis.T @ candidates)
        square = rest.residuals @ rest.residuals
        for freedom in range(rest.freedom, len(self.y) // 2, -1):
            norms = np.maximum(squared_norms(candidates.T), least_norms)
            gains = (rest.residuals @ candidates) ** 2 / norms
            best = int(np.argmax(gains))
            if gains[best] <= max(-square * np.expm1(-self.price / freedom), rest.least_square):
                break
            terms.append(best)
            square -= gains[best]
            chosen = candidates[:, best]
            candidates -= np.outer(chosen, chosen @ candidates / norms[best])
        return terms

    def _starts(self, residuals: Array) -> list[Array]:
        """Return the whole space, and a box of a tenth of the runs around each of the worst."""
        starts = [self.whole_space]
        for seed in self.X[np.argsort(-np.abs(residuals))[:N_SEEDS]]:
            reach = np.quantile(np.abs(self.X - seed).max(axis=1), 0.1)
            starts.append(np.outer(SIGNS, seed) - reach)
        return starts

    @cached_property
    def price(self) -> float:
        return float(np.log(self.X.size))

    @cached_property
    def whole_space(self) -> Array:
        return np.full((2, self.X.shape[1]), -np.inf)

    @cached_property
    def degrees(self) -> Array:
        """Those of all terms in one or two inputs, the constant first."""
        pairs = combinations_with_replacement(np.eye(self.X.shape[1], dtype=np.int64), 2)
        powers = [(a, b) for a in range(MOST_DEGREE + 1) for b in range(MOST_DEGREE + 1 - a)]
        return np.unique([a * one + b * other for one, other in pairs for a, b in powers], axis=0)

    @cached_property
    def polynomials(self) -> Array:
        return Polynomial(self.degrees, np.empty((len(self.degrees), 0))).basis(self.X)

    @cached_property
    def signed(self) -> Array:
        """x and -x, of shape (2, d, n)."""
        return SIGNS[:, None, None] * self.X.T

    @cached_property
    def descending(self) -> Array:
        """The order in which the runs enter a box as each edge moves outwards."""
        return np.argsort(-self.signed, axis=2)

    def holds(self, box: Array) -> Array:
        return np.asarray((self.signed > box[..., None]).all(axis=(0, 1)))

    def beside(self, boxes: list[Array], terms: list[int]) -> "Remainder":
        roots = np.sqrt(self.weights)
        columns = np.column_stack([self.polynomials[:, terms], *map(self.holds, boxes)])
        basis = orth(columns * roots[:, None])
        targets = (self.y - np.average(self.y, weights=self.weights)) * roots
        residuals = targets - basis @ (basis.T @ targets)
        summands = np.column_stack([roots, residuals, basis]) * roots[:, None]
        return Remainder(self, basis, residuals, summands, ROUNDING * (targets @ targets) + TINY)


@dataclass(frozen=True)
class Remainder:
    """What an orthonormal basis Q leaves of the weighted runs, and what one more box can do to it.

    A box with the weighted column b takes (bᵀr)² / (bᵀb - ‖Qᵀb‖²) off the squares of residuals r.
    Those products are sums over the box's runs, so one running sum tries every place for an edge.
    """

    search: BoxSearch
    basis: Array  # (n, rank)
    residuals: Array  # (n,)
    summands: Array  # (n, 2 + rank): what each run adds to bᵀb, bᵀr and Qᵀb
    least_square: float

    @property
    def freedom(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    def _deviance(self, sums: Array) -> Array:
        """Return freedom · log(sum of squares), for each row of summed `summands`."""
        novelty = np.maximum(sums[:, 0] - squared_norms(sums[:, 2:]), ROUNDING * sums[:, 0] + TINY)
        square = self.residuals @ self.residuals - sums[:, 1] ** 2 / novelty
        return self.freedom * np.log(np.maximum(square, self.least_square))

    def criterion(self, box: Array) -> float:
        sums = self.search.holds(box) @ self.summands
        return self._deviance(sums[None])[0] + self.search.price * (np.isfinite(box).sum() + 1)

    def gains_by(self, box: Array) -> bool:
        return self.criterion(box) < self._deviance(np.zeros_like(self.summands[:1]))[0]

    def _scan(self, box: Array, edge: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the runs' places along an edge, and the deviance with the edge just past each."""
        opened = box.copy()
        opened[edge] = -np.inf
        order = self.search.descending[edge]
        rows = order[self.search.holds(opened)[order]]
        places = self.search.signed[edge][rows]
        deviances = self._deviance(np.cumsum(self.summands[rows], axis=0))
        is_last_of_equals = places > np.append(places[1:], -np.inf)
        return places[is_last_of_equals], deviances[is_last_of_equals]

    def move(self, box: Array, edge: tuple[int, ...]) -> tuple[float, Array]:
        """Return the criterion and the box, with this edge at its best place, or absent."""
        moved = box.copy()
        moved[edge] = -np.inf
        places, deviances = self._scan(box, edge)
        if not len(places):
            return np.inf, moved
        deviances[:-1] += self.search.price
        best = np.argmin(deviances)
        criterion = deviances[best] + self.search.price * (np.isfinite(moved).sum() + 1)
        if best < len(places) - 1:
            moved[edge] = (places[best] + places[best + 1]) / 2
        return criterion, moved

    def refine(self, box: Array) -> Array:
        """Move one edge at a time, the most promising first, for as long as any gains."""
        criterion = self.criterion(box)
        while True:
            promises = sorted((self.move(box, edge)[0], edge) for edge in np.ndindex(box.shape))
            gainful = [edge for promise, edge in promises if promise < criterion - LEAST_GAIN]
            if not gainful:
                return box
            for edge in gainful:
                lowered, moved = self.move(box, edge)
                if lowered < criterion:
                    criterion, box = lowered, moved

    def ramp(self, box: Array, edge: tuple[int, ...]) -> tuple[float, float]:
        """Return the start and width of a uniform law with the moments of the edge's posterior.

        A gap between runs has the chance ``width exp(-deviance / 2)``. With exact runs one has all.
        """
        places, deviances = self._scan(box, edge)
        gaps = -np.diff(places)
        centers = places[1:] + gaps / 2
        chances = softmax(np.log(gaps) - deviances[:-1] / 2)
        center = chances @ centers
        width = np.sqrt(chances @ (gaps**2 + 12 * (centers - center) ** 2))
        return center - width / 2, width
