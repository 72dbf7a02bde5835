"""From the user's gradients to the derivatives that members learn from."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.typing import Array
from ..gp import Derivatives, screen_gradients
from ..transforms import decompose
from ._baseline import Baseline
from ._committee import Block
from ._inputs import FeatureMap
from ._outputs import Targets
from ._training_set import TrainingSet

# The tangents hold at most so many numbers. Runs beyond that lose their gradients.
MOST_TANGENT_NUMBERS = 2**22
# Sampling counts on a run's derivatives along at most so many directions.
MOST_AXES = 16
# The step of the baseline's finite differences, in features that span about 2.
BASELINE_STEP = 1e-4


@dataclass(frozen=True)
class Gradients:
    """The gradients at some training rows, of what is learned, by each input's main feature.

    For the main feature u of an input x, and the learned form z of an output y, the chain rule is::

        dz/du = dz/dy * dy/dx * dx/du
    """

    rows: Array  # the training rows that have them
    dY: Array  # (rows, outputs, inputs)
    tangents: Array  # (rows, inputs, features): how all features move with that one

    @classmethod
    def of(
        cls,
        points: Array,
        Y: Array,
        dY: Array,
        features: FeatureMap,
        targets: Targets,
        baseline: Baseline | None,
    ) -> "Gradients":
        n_columns = features.n_all
        if baseline is not None:  # Its prediction and its error bar are features too.
            n_columns += 2 * Y.shape[1]
        most_rows = max(1, MOST_TANGENT_NUMBERS // (points.shape[1] * n_columns))
        rows = np.flatnonzero(np.isfinite(dY).any((1, 2)))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:most_rows])

        tangents, steps = unit_tangents(features, points[rows])
        dY = np.where(steps[:, None] != 0, dY[rows], np.nan) * steps[:, None]
        if targets.signs is not None:
            dY = dY / Y[rows, :, None]

        is_known = np.isfinite(dY).any(1)
        if baseline is not None and is_known.any():
            slopes = _baseline_slopes(baseline, points, rows, steps * is_known)
            tangents = np.concatenate([tangents, slopes, np.zeros_like(slopes)], axis=2)
        return cls(rows, dY, tangents)

    def of_block(
        self, block: Block, data: TrainingSet, outputs: list[str], inputs: list[str]
    ) -> tuple[Derivatives | None, list[str]]:
        """Return a block's derivatives that its values bear out, and complaints of the others."""
        first = outputs[block.positions[0]]
        last = outputs[block.positions[-1]]
        label = first if first == last else f"{first} to {last}"
        dY = self.dY[:, block.positions] / block.unit
        is_varying = np.ptp(data.Y, axis=0) > 0
        is_known = np.isfinite(dY[:, is_varying])
        if not is_known.any():
            return None, []
        if not is_known.all(1).any():
            return None, [
                f"The gradients of {label} are not used: these outputs are learned together, so "
                "each derivative must be known for all of them."
            ]

        # A constant output, such as a curve's start, may have been given no gradient.
        dY[:, ~is_varying] = 0
        distrusted, complaints = self._screen(dY, data, label, inputs)
        seen = Derivatives.of(np.where(distrusted[:, None], np.nan, dY), self.tangents)
        if seen is None or not seen.slopes.any():
            return None, complaints
        return replace(seen, rows=self.rows[seen.rows]), complaints

    def _screen(
        self, dY: Array, data: TrainingSet, label: str, names: list[str]
    ) -> tuple[Array, list[str]]:
        """Check a single output against its values, or the leading mode of several.

        Returns marks of shape (rows, inputs) for the derivatives to distrust, and the complaints.
        """
        dual = np.ones(1)
        if data.Y.shape[1] > 1:
            dual = decompose(data.Y, data.weights, data.gram).duals[:, 0]
        y = data.Y @ dual
        gradients = np.einsum("k,ikj->ij", dual, dY)

        # The inputs' own features come in their order, and then categories, which have no slope.
        inputs, columns = np.nonzero(self.tangents[:, :, : data.n_main].any(0))
        order = np.append(columns, np.setdiff1d(np.arange(data.n_main), columns))
        table = np.full((len(y), data.n_main), np.nan)
        table[self.rows, : len(inputs)] = gradients[:, inputs]
        own_names = [names[j] for j in inputs]
        marks, complaints = screen_gradients(
            data.X[:, order], y, table, label, own_names, is_light=~data.is_ranked
        )
        distrusted = np.zeros(gradients.shape, dtype=bool)
        distrusted[:, inputs] = marks[self.rows, : len(inputs)]
        return distrusted, complaints


def axes_to_expect(sets: list[TrainingSet], n_inputs: int) -> Array | None:
    """Return the leading mixtures of inputs, as rows, if the next runs will have derivatives too.

    They probably will if most of the latest did. The first set for which that holds decides.
    """
    for data in sets:
        seen = data.derivatives
        if not seen:
            continue
        recent_rows = np.flatnonzero(data.latest)
        if not len(recent_rows):
            recent_rows = np.arange(len(data.X))
        if np.isin(recent_rows, seen.rows).mean() > 1 / 2:
            n_axes = min(MOST_AXES, len(np.unique(seen.axes)))
            mixtures = seen.principal_axes()[:, :n_axes]
            return np.pad(mixtures.T, [(0, 0), (0, n_inputs - len(mixtures))])
    return None


def unit_tangents(features: FeatureMap, points: Array) -> tuple[Array, Array]:
    """Return how the features move with each input, and the steps in the inputs that do that.

    A step moves the input's main feature by 1. Categories and constant inputs have step 0.
    The shapes are (n_points, n_inputs, n_features) and (n_points, n_inputs).
    """
    units = np.broadcast_to(np.eye(points.shape[1]), (*points.shape, points.shape[1]))
    tangents = features.piece.differentiate(points, units)[1]
    rates = tangents[:, :, : features.n_main].sum(2)
    steps = 1 / np.where(rates != 0, rates, np.inf)
    return tangents * steps[:, :, None], steps


def _baseline_slopes(baseline: Baseline, points: Array, rows: Array, steps: Array) -> Array:
    """It may be any code, so take central differences, which stay within the runs' box."""
    runs, inputs = np.nonzero(steps)
    moves = np.eye(points.shape[1])[inputs] * steps[runs] * BASELINE_STEP
    centres = points[rows[runs]]
    low = points.min(0)
    high = points.max(0)
    ahead = (centres + moves).clip(low, high)
    behind = (centres - moves).clip(low, high)

    values_ahead, values_behind = np.split(baseline.values(np.vstack([ahead, behind])), 2)
    rises = values_ahead - values_behind
    spans = (ahead - behind).sum(1) / steps[runs, inputs]
    slopes = np.zeros((*steps.shape, rises.shape[1]))
    slopes[runs, inputs] = rises / np.where(spans != 0, spans, np.inf)[:, None]
    return slopes
