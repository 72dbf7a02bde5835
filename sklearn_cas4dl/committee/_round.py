"""One round of training: from runs to lessons, and from the last committee to the next."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.rows import row_keys
from .._core.typing import Array
from ..tables import Columns, Outputs
from ._arrivals import Arrivals
from ._baseline import Baseline
from ._block import Block, Layout, coordinates_of, split_outputs
from ._block_training import train_blocks
from ._committee import Committee
from ._estimates import error_shares
from ._features import Features
from ._inputs import Inputs, crossed
from ._lesson import Lesson, count_earlier
from ._roster import Roster
from ._settings import Settings
from ._targets import Targets, with_saturation

BASELINE_MARGIN = 0.25  # of its range over the reference points, which the pool may exceed


def feature_rows(
    points: Array, features: Features, targets: Targets, baseline: Baseline | None, with_stds: bool
) -> Array:
    """Return the features, then the baseline's prediction, then its error bar in learned units."""
    rows = features.piece(points)
    if baseline is None:
        return rows
    if not with_stds:
        return np.hstack([rows, baseline.values(points)])
    values, stds = baseline.values_and_stds(points)
    if targets.signs is not None:
        stds = stds / np.maximum(np.abs(values), stds + 1e-300)
    return np.hstack([rows, values, stds])


@dataclass(frozen=True)
class Round:
    settings: Settings
    columns: Columns
    outputs: Outputs
    inputs: Inputs
    baseline: Baseline | None
    seed: int

    def train(
        self, previous: Committee | None, points: Array, Y: Array, weights: Array, early: bool
    ) -> tuple[Committee, tuple[float, float]]:
        """Return the next committee, with its estimated error and its error over the spread."""
        settings, keys = self.settings, row_keys(np.hstack([points, Y]))
        current = previous.features if previous else None
        features = self.inputs.features_for(points, weights, self.columns, current)
        layout = self._layout()
        if previous and not _continues(previous, features, keys, layout):
            previous = None
        rng = np.random.default_rng([self.seed, len(points)])
        earlier = previous.arrivals if previous else Arrivals()
        arrivals = earlier.extended(keys, features.piece(points)[:, : features.n_main], rng)
        targets = self._targets(Y, arrivals, layout)
        n_earlier = count_earlier(arrivals.n_points, arrivals.n_points - earlier.n_points)
        whole = self._whole_lesson(points, Y, weights, features, targets, arrivals, n_earlier)
        if previous:
            blocks = previous.blocks
        else:
            blocks = [Block.new(*part, whole, features, targets) for part in layout]
        lessons = [self._lesson_of(block, whole) for block in blocks]
        roster = Roster(
            n_networks=settings.n_networks,
            hybrid=settings.hybrid,
            views=blocks[0].views,
            rng=rng,
            may_take_logarithm=not settings.is_relative,
            early=early,
        )
        blocks = train_blocks(blocks, lessons, roster, settings)
        own = error_shares(blocks, lessons, settings, settings.error)
        over_spread = error_shares(blocks, lessons, settings, "spread")
        importances = own / [block.panel.squared_error or np.inf for block in blocks]
        estimates = float(np.sqrt(own.sum())), float(np.sqrt(over_spread.sum()))
        return Committee(features, targets, blocks, arrivals, importances), estimates

    def _layout(self) -> Layout:
        gram, coordinates = self.settings.gram, self.settings.coordinates
        spans_all = coordinates is not None and len(coordinates) == self.outputs.size
        layout = split_outputs(self.outputs, gram is not None or spans_all)
        sizes = [len(positions) for positions, is_field in layout if is_field]
        if coordinates is not None and len(coordinates) not in (*sizes, self.outputs.size):
            raise ValueError(
                f"coordinates has {len(coordinates)} positions, but a run has "
                f"{sizes or self.outputs.size} outputs. Give one position an output of the curve."
            )
        return layout

    def _targets(self, Y: Array, arrivals: Arrivals, layout: Layout) -> Targets:
        groups = []
        for positions, is_field in layout:
            groups += [positions] if is_field else list(positions[:, None])
        low, high = with_saturation(self.settings.bounds, Y, arrivals.ranks, groups)
        return Targets.of(Y, self.settings.is_relative, low, high, self.outputs.labels)

    def _whole_lesson(
        self,
        points: Array,
        Y: Array,
        weights: Array,
        features: Features,
        targets: Targets,
        arrivals: Arrivals,
        n_earlier: int,
    ) -> Lesson:
        reference, measure = self._reference(points, weights)
        rows = feature_rows(np.vstack([points, reference]), features, targets, self.baseline, True)
        return Lesson(
            X=rows[: len(points)],
            Y=targets.learned(Y),
            weights=weights,
            keys=arrivals.keys,
            arrivals=arrivals.ranks,
            n_earlier=n_earlier,
            reference=rows[len(points) :],
            measure=measure,
            box=self._box(rows, features),
            n_main=features.n_main,
            device=self.settings.device,
        )

    def _reference(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """A baseline may have been fitted at these very rows, so its error is sought elsewhere."""
        reference, measure = self.inputs.reference_for(points, weights)
        if len(reference) or not (self.baseline and self.baseline.has_std):
            return reference, measure
        reference = crossed(points, np.random.default_rng(self.seed))
        if not len(reference):
            return reference, measure
        return reference, np.append(np.full(len(reference), 1 / len(reference)), 0 * measure)

    def _lesson_of(self, block: Block, whole: Lesson) -> Lesson:
        Y = whole.Y[:, block.positions] / block.unit
        coordinates = coordinates_of(block.positions, self.outputs, self.settings.coordinates)
        gram = block.gram_for(Y, whole.weights, self.settings.gram, self.settings.is_relative)
        return replace(whole, Y=Y, gram=gram, coordinates=coordinates)

    def _box(self, rows: Array, features: Features) -> Array:
        """Return the least and the greatest of each feature, and of the baseline's columns."""
        own, of_baseline = np.hsplit(rows, [features.n_all])
        own = np.vstack([own, features.piece(self.inputs.box)])
        margin = BASELINE_MARGIN * np.ptp(of_baseline, axis=0)
        low = np.append(own.min(0), of_baseline.min(0) - margin)
        high = np.append(own.max(0), of_baseline.max(0) + margin)
        return np.array([low, high])


def _continues(previous: Committee, features: Features, keys: Array, layout: Layout) -> bool:
    """Members start warm only if they see what they saw, and no run has been changed."""
    old = [(block.positions.tolist(), block.is_field) for block in previous.blocks]
    same_layout = old == [(positions.tolist(), is_field) for positions, is_field in layout]
    has_rows = previous.arrivals.n_points > 0 and previous.arrivals.are_among(keys)
    return same_layout and has_rows and features is previous.features
