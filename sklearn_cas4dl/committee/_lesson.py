"""What a panel learns from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.typing import Array
from ..surrogate import Piece

HELD_OUT_SHARE = 0.25  # of the distinct points, unless the last batch was larger


@dataclass(frozen=True)
class Lesson:
    """Training rows for one number, curve or field, and the points over which its error counts.

    ``X``, ``reference`` and ``box`` hold features; ``Y`` has a column an output.
    """

    X: Array
    Y: Array
    weights: Array
    keys: Array  # name the rows from one round to the next
    arrivals: Array  # each row's rank by arrival; equal and nearly equal points share one
    n_earlier: int  # rows of this rank or more are the latest, on which members are compared
    reference: Array  # a sample of the inputs that holds no training row
    measure: Array  # over the reference points and then the training rows
    box: Array  # the least and the greatest of each feature
    n_main: int  # features that come first, and describe the point once
    gram: Any = None  # the outputs' inner product, if not the Euclidean one
    coordinates: Array | None = None  # where the outputs lie, if they may be a curve
    device: str = "cpu"
    metric: Array = field(init=False)  # the diagonal of the inner product

    def __post_init__(self) -> None:
        diagonal = np.ones(self.Y.shape[1]) if self.gram is None else self.gram.diagonal()
        object.__setattr__(self, "metric", diagonal)

    @property
    def latest(self) -> Array:
        return self.arrivals >= self.n_earlier

    @property
    def n_points(self) -> int:
        return int(self.arrivals.max()) + 1

    @property
    def variation(self) -> float:
        return float(self.metric @ self.Y.var(0))

    def earlier(self) -> "Lesson":
        """Leave out the latest rows."""
        kept = ~self.latest
        on_reference = np.ones(len(self.reference), dtype=bool)
        measure = self.measure[np.append(on_reference, kept)]
        return replace(
            self,
            X=self.X[kept],
            Y=self.Y[kept],
            weights=self.weights[kept],
            keys=self.keys[kept],
            arrivals=self.arrivals[kept],
            n_earlier=count_earlier(self.n_earlier, 0),
            measure=measure / measure.sum(),
        )

    def through(self, view: Piece, Y: Array) -> "Lesson":
        """Look at the features through ``view``, and learn ``Y``."""
        X = view(self.X)
        reference = view(self.reference) if len(self.reference) else X[:0]
        box = np.sort(view(self.box), axis=0)
        return replace(self, X=X, Y=Y, reference=reference, box=box)

    def of_scalar(self, y: Array) -> "Lesson":
        return replace(self, Y=y.reshape(-1, 1).copy(), gram=None, coordinates=None)


def count_earlier(n_points: int, n_new: int) -> int:
    """Count the distinct points that come before the latest ones."""
    if n_points <= 3:
        return n_points
    is_a_batch = n_new <= n_points // 2  # a first fit has only new points
    return n_points - max(n_new if is_a_batch else 0, int(HELD_OUT_SHARE * n_points))
