"""One round of training: from the runs and the last committee to the next one."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.norms import squared_norms
from .._core.rows import row_keys
from .._core.typing import Array
from ..tables import Columns, Outputs
from ._baseline import Baseline
from ._committee import Block, Committee
from ._ensemble import Ensemble
from ._gradients import Gradients, axes_to_expect
from ._inputs import FeatureMap, PoolSummary, Views, crossed
from ._outputs import (
    SEPARATE_OUTPUTS,
    Layout,
    Targets,
    coordinates_of,
    split_outputs,
    with_saturation,
)
from ._training import Settings, Trainer
from ._training_set import RunOrder, TrainingSet, count_earlier
from .members import KINDS

BASELINE_MARGIN = 0.25  # of its range over the reference points, which the pool may exceed


@dataclass(frozen=True)
class TrainingRound:
    settings: Settings
    columns: Columns
    outputs: Outputs
    pool: PoolSummary
    baseline: Baseline | None
    seed: int

    def train(
        self,
        previous: Committee | None,
        points: Array,
        Y: Array,
        weights: Array,
        dY: Array | None = None,
    ) -> tuple[Committee, tuple[float, float]]:
        """Return the next committee, with its estimated error and its error over the spread."""
        # 1. Choose the features, and see whether the last committee can be continued.
        keys, layout = row_keys(np.hstack([points, Y])), self._layout()
        current = previous.features if previous else None
        features = self.pool.features_for(points, weights, self.columns, current)
        if previous and not _continues(previous, features, keys, layout):
            previous = None

        # 2. Make a training set for each block of outputs. Its latest rows are the held-out ones.
        rng = np.random.default_rng([self.seed, len(points)])
        earlier = previous.run_order if previous else RunOrder()
        order = earlier.extended(keys, features.piece(points)[:, : features.n_main], rng)
        bounds = with_saturation(self.settings.bounds, Y, order.ranks, layout)
        targets = Targets.of(Y, self.settings.is_relative, *bounds, self.outputs.labels)
        reference, measure = self._reference(points, weights)
        rows = feature_rows(np.vstack([points, reference]), features, targets, self.baseline, True)
        whole = TrainingSet(
            X=rows[: len(points)],
            Y=targets.learned(Y),
            weights=weights,
            keys=order.keys,
            ranks=order.ranks,
            n_earlier=count_earlier(order.n_points, order.n_points - earlier.n_points),
            reference=rows[len(points) :],
            measure=measure,
            box=self._box(rows, features),
            n_main=features.n_main,
            device=self.settings.device,
            crossings=None if len(reference) else self._crossings(points, features),
            numeric_inputs=features.of_numbers(self.columns),
        )
        if previous:
            blocks = previous.blocks
        else:
            blocks = [Block.new(*part, whole, features, targets) for part in layout]
        sets = [self._set_of(block, whole) for block in blocks]
        warning = None
        if dY is not None:
            gradients = Gradients.of(points, Y, dY, features, targets, self.baseline)
            sets, warning = self._with_derivatives(blocks, sets, gradients)

        # 3. Test the members on the rows that they have not seen, and select who goes on.
        mode_views = Views(blocks[0].views.main, blocks[0].views.both)
        trainer, plans = Trainer(KINDS, self.settings, mode_views, rng), []
        for block, data in zip(blocks, sets, strict=True):
            tested = block.ensemble.tested(data)
            plans.append(trainer.select(tested, data, block.views, block.subject))

        # 4. Train them on all rows.
        trained = trainer.fit_members(plans, sets)

        # 5. Weigh them, and calibrate the error bars.
        blocks = [
            replace(block, ensemble=Ensemble.combine(members, data))
            for block, members, data in zip(blocks, trained, sets, strict=True)
        ]

        # 6. Estimate the error, and each block's part in it, which the sampling follows.
        own = _error_shares(blocks, sets, self.settings, self.settings.error)
        over_spread = _error_shares(blocks, sets, self.settings, "spread")
        importances = own / [block.ensemble.squared_error or np.inf for block in blocks]
        estimates = float(np.sqrt(own.sum())), float(np.sqrt(over_spread.sum()))
        axes = axes_to_expect([sets[k] for k in np.argsort(-own)], points.shape[1])
        return Committee(features, targets, blocks, order, importances, warning, axes), estimates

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

    def _reference(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """A baseline may have been fitted at these very rows, so its error is sought elsewhere."""
        reference, measure = self.pool.reference_for(points, weights)
        if len(reference) or not (self.baseline and self.baseline.has_std):
            return reference, measure
        reference = crossed(points, np.random.default_rng(self.seed))
        if not len(reference):
            return reference, measure
        return reference, np.append(np.full(len(reference), 1 / len(reference)), 0 * measure)

    def _crossings(self, points: Array, features: FeatureMap) -> Array | None:
        """A table has no pool, so only made-up points show a member that is wild between its rows.

        They may break a tie between inputs, so no error is estimated on them.
        """
        made_up = crossed(points, np.random.default_rng(self.seed))
        return features.piece(made_up) if len(made_up) and self.baseline is None else None

    def _set_of(self, block: Block, whole: TrainingSet) -> TrainingSet:
        Y = whole.Y[:, block.positions] / block.unit
        coordinates = coordinates_of(block.positions, self.outputs, self.settings.coordinates)
        gram = block.gram_for(Y, whole.weights, self.settings.gram, self.settings.is_relative)
        is_few = whole.Y.shape[1] <= SEPARATE_OUTPUTS
        companions = np.delete(whole.Y, block.positions, axis=1) if is_few else None
        return replace(whole, Y=Y, gram=gram, coordinates=coordinates, companions=companions)

    def _with_derivatives(
        self, blocks: list[Block], sets: list[TrainingSet], gradients: Gradients
    ) -> tuple[list[TrainingSet], str | None]:
        """Add the derivatives that the values bear out, and say which they do not."""
        names = self.columns.names or [f"x{j}" for j in range(self.columns.n_features)]
        new, complaints = [], []
        for block, data in zip(blocks, sets, strict=True):
            derivatives, own = gradients.of_block(block, data, self.outputs.labels, names)
            new.append(replace(data, derivatives=derivatives))
            complaints += own
        return new, " ".join(complaints) or None

    def _box(self, rows: Array, features: FeatureMap) -> Array:
        """Return the least and the greatest of each feature, and of the baseline's columns."""
        own, of_baseline = np.hsplit(rows, [features.n_all])
        own = np.vstack([own, features.piece(self.pool.box)])
        margin = BASELINE_MARGIN * np.ptp(of_baseline, axis=0)
        low = np.append(own.min(0), of_baseline.min(0) - margin)
        high = np.append(own.max(0), of_baseline.max(0) + margin)
        return np.array([low, high])


def _continues(previous: Committee, features: FeatureMap, keys: Array, layout: Layout) -> bool:
    """Members start warm only if they see what they saw, and no run has been changed."""
    old = [(block.positions.tolist(), block.is_field) for block in previous.blocks]
    same_layout = old == [(positions.tolist(), is_field) for positions, is_field in layout]
    has_rows = previous.run_order.n_points > 0 and previous.run_order.are_among(keys)
    return same_layout and has_rows and features is previous.features


def feature_rows(
    points: Array,
    features: FeatureMap,
    targets: Targets,
    baseline: Baseline | None,
    with_stds: bool,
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


def _error_shares(
    blocks: list[Block], sets: list[TrainingSet], settings: Settings, measure: str
) -> Array:
    """Return what each block adds to the squared error: "l2", over the "spread", or "relative".

    A field counts as one, and so does each other output.
    """
    counts = np.array([1 if block.is_field else len(block.positions) for block in blocks])
    pairs = zip(blocks, sets, strict=True)
    squares = [_squared_error(block, data, settings, measure) for block, data in pairs]
    return counts / counts.sum() * squares


def _squared_error(block: Block, data: TrainingSet, settings: Settings, measure: str) -> float:
    ensemble = block.ensemble
    if measure == "relative":  # an error in the logarithm is a relative one
        weights = None if settings.gram is None else data.metric
        return float(np.average(ensemble.squared_errors * block.unit**2, weights=weights))
    squares, values = ensemble.squared_errors, data.Y
    if len(data.reference):
        values = np.vstack([ensemble.piece(data.reference), values])
    if settings.is_relative:
        squares, values = _from_logarithms(block, data, values)
    if measure == "spread":
        values = values - values[0]
        values -= data.measure @ values
    if not block.is_field:
        sizes = data.measure @ values**2
        return float(np.mean(squares / np.where(sizes > 0, sizes, np.inf)))
    error = data.metric @ squares * _off_diagonal_factor(ensemble.left_out, data)
    size = data.measure @ squared_norms(values, settings.gram)
    return float(abs(error / (size or np.inf)))


def _from_logarithms(block: Block, data: TrainingSet, learned: Array) -> tuple[Array, Array]:
    """Return each output's mean squared error, and its values, in a unit that cannot overflow."""
    ensemble, logs = block.ensemble, learned * block.unit
    values = np.exp(logs - (logs.max() if block.is_field else logs.max(0)))
    local = ensemble.left_out**2
    if len(data.reference):
        local = np.vstack([ensemble.mean_and_variance(data.reference)[1], local])
    local = local * ensemble.squared_errors / (data.measure @ local + 1e-300)
    return data.measure @ (local * (values * block.unit) ** 2), values


def _off_diagonal_factor(residuals: Array, data: TrainingSet) -> float:
    """Compare the residuals' norm with what the inner product's diagonal alone would give."""
    if data.gram is None:
        return 1.0
    by_diagonal = (residuals**2 @ data.metric).sum()
    return squared_norms(residuals, data.gram).sum() / (by_diagonal or 1.0)
