"""From the user's gradients to the derivatives that members learn from."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.typing import Array
from ..gp import Derivatives, screen_gradients
from ._baseline import Baseline
from ._committee import Block
from ._inputs import FeatureMap
from ._modes import decompose
from ._outputs import Targets
from ._training_set import TrainingSet

MOST_TANGENT_NUMBERS = 2**22  # runs times inputs times features; further runs lose their gradients
MOST_AXES = 16  # that sampling may count
BASELINE_STEP = 1e-4  # in features that span about 2


@dataclass(frozen=True)
class Gradients:
    """The gradients at some training rows, of what is learned, by each input's main feature."""

    rows: Array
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
        n_inputs, n_columns = points.shape[1], features.n_all + 2 * Y.shape[1] * bool(baseline)
        rows = np.flatnonzero(np.isfinite(dY).any((1, 2)))
        most = max(1, MOST_TANGENT_NUMBERS // (n_inputs * n_columns))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:most])
        tangents, steps = unit_tangents(features, points[rows])
        dY = np.where(steps[:, None] != 0, dY[rows], np.nan) * steps[:, None]
        if targets.signs is not None:
            dY = dY / Y[rows, :, None]
        if baseline is not None and (wanted := np.isfinite(dY).any(1)).any():
            slopes = _baseline_slopes(baseline, points, rows, steps * wanted)
            tangents = np.concatenate([tangents, slopes, 0 * slopes], axis=2)
        return cls(rows, dY, tangents)

    def of_block(
        self, block: Block, data: TrainingSet, outputs: list[str], inputs: list[str]
    ) -> tuple[Derivatives | None, list[str]]:
        """Return a block's derivatives that its values bear out, and complaints of the others."""
        first, last = (outputs[k] for k in block.positions[[0, -1]])
        label = first if first == last else f"{first} to {last}"
        dY, varies = self.dY[:, block.positions] / block.unit, np.ptp(data.Y, axis=0) > 0
        known = np.isfinite(dY[:, varies])
        if not known.any():
            return None, []
        if not known.all(1).any():
            return None, [
                f"The gradients of {label} are not used: these outputs are learned together, so "
                "each derivative must be known for all of them."
            ]
        dY[:, ~varies] = 0  # such as a curve's start, which may have been given none
        distrusted, complaints = self._screened(dY, data, label, inputs)
        seen = Derivatives.of(np.where(distrusted[:, None], np.nan, dY), self.tangents)
        if seen is None or not seen.slopes.any():
            return None, complaints
        return replace(seen, rows=self.rows[seen.rows]), complaints

    def _screened(
        self, dY: Array, data: TrainingSet, label: str, names: list[str]
    ) -> tuple[Array, list[str]]:
        """Check a number, or the leading mode of several, and mark rows' inputs to distrust."""
        y, gradients = data.Y[:, 0], dY[:, 0]
        if data.Y.shape[1] > 1:
            dual = decompose(data.Y, data.weights, data.gram, 1e-3, None).duals[:, 0]
            y, gradients = data.Y @ dual, np.einsum("k,ikj->ij", dual, dY)
        # The inputs' own features come in their order, and then categories, which have no slope.
        inputs, columns = np.nonzero(self.tangents[:, :, : data.n_main].any(0))
        order = np.append(columns, np.setdiff1d(np.arange(data.n_main), columns))
        table = np.full((len(y), data.n_main), np.nan)
        table[self.rows, : len(inputs)] = gradients[:, inputs]
        own_names = [names[j] for j in inputs]
        marks, complaints = screen_gradients(data.X[:, order], y, table, label, own_names)
        distrusted = np.zeros(gradients.shape, dtype=bool)
        distrusted[:, inputs] = marks[self.rows, : len(inputs)]
        return distrusted, complaints


def axes_to_expect(sets: list[TrainingSet], n_inputs: int) -> Array | None:
    """Return the leading mixtures of inputs, as rows, if the next runs will have derivatives too.

    They probably will if most of the latest did. The first set for which that holds decides.
    """
    for data in sets:
        recent = np.flatnonzero(data.latest | ~data.latest.any())
        if (seen := data.derivatives) and np.isin(recent, seen.rows).mean() > 1 / 2:
            mixtures = seen.principal_axes()[:, : min(MOST_AXES, len(np.unique(seen.axes)))]
            return np.pad(mixtures.T, [(0, 0), (0, n_inputs - len(mixtures))])
    return None


def unit_tangents(features: FeatureMap, points: Array) -> tuple[Array, Array]:
    """Return how the features move with each input, and the steps in the inputs that do that.

    A step moves the input's main feature by 1. Categories and constant inputs have step 0.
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
    low, high = points.min(0), points.max(0)
    ahead, behind = ((points[rows[runs]] + move).clip(low, high) for move in (moves, -moves))
    spans = (ahead - behind).sum(1) / steps[runs, inputs]
    rises = np.subtract(*np.split(baseline.values(np.vstack([ahead, behind])), 2))
    slopes = np.zeros((*steps.shape, rises.shape[1]))
    slopes[runs, inputs] = rises / np.where(spans != 0, spans, np.inf)[:, None]
    return slopes
