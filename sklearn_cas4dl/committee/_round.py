"""One round of training: from the runs and the last committee to the next one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.norms import TINY
from .._core.rows import light_rows, row_keys
from .._core.typing import Array
from ..gp import Observations
from ..tables import Columns, Outputs
from ._angles import Angles, unwrap_angles
from ._baseline import Baseline
from ._committee import Block, Committee
from ._ensemble import Ensemble
from ._estimates import error_shares
from ._gradients import Gradients, axes_to_expect
from ._inputs import FeatureMap, PoolSummary, Views, crossed
from ._member import Member
from ._outputs import (
    SEPARATE_OUTPUTS,
    Layout,
    Targets,
    coordinates_of,
    split_outputs,
    with_saturation,
)
from ._progress import TrainingProgress
from ._training import Settings, Trainer
from ._training_set import RunOrder, TrainingSet, count_earlier
from .members import KINDS

# Over the pool, a baseline may exceed its range at the reference points by this share of it.
BASELINE_MARGIN = 0.25


class DistinctRuns(NamedTuple):
    """The runs in the user's units, with equal rows merged."""

    points: Array  # (n_rows, n_inputs)
    Y: Array  # (n_rows, n_outputs)
    weights: Array  # (n_rows,)
    dY: Array | None  # (n_rows, n_outputs, n_inputs)


class RoundResult(NamedTuple):
    committee: Committee
    error: float  # estimated, in the measure that the settings name
    spread_error: float  # the same over the outputs' standard deviation


@dataclass(frozen=True)
class TrainingRound:
    """All that a round needs but the runs. `train` is the algorithm."""

    settings: Settings
    columns: Columns
    outputs: Outputs
    pool: PoolSummary
    baseline: Baseline | None
    seed: int
    progress: TrainingProgress

    def train(self, previous: Committee | None, runs: DistinctRuns) -> RoundResult:
        """Return the next committee, which continues the ``previous`` one if it can."""
        rng = np.random.default_rng([self.seed, len(runs.points)])
        is_light = light_rows(runs.weights)
        layout = self._layout()

        # 1. Choose the features, unwrap any angles, and see whether the last committee can go on.
        current = previous.features if previous else None
        features = self.pool.features_for(runs.points, runs.weights, self.columns, current)
        as_given = runs.Y
        runs, angles = self._unwrapped(runs, features, layout)
        keys = row_keys(np.hstack([runs.points, runs.Y]))
        if previous and not _continues(previous, features, keys, is_light, layout):
            previous = None

        # 2. Put the runs in order. The latest are held out from new members, to test them.
        earlier = previous.run_order if previous else RunOrder()
        order = earlier.extended(keys, features.main(runs.points), rng, is_light)

        # 3. Make a training set for each block of outputs.
        low, high = with_saturation(self.settings.bounds, as_given, order.ranks, layout)
        targets = Targets.of(runs.Y, self.settings.is_relative, low, high, self.outputs.labels)
        targets = replace(targets, angles=angles)
        whole = self._whole_set(runs, features, targets, order, earlier)
        if previous:
            blocks = previous.blocks
        else:
            blocks = [Block.new(*part, whole, features, targets) for part in layout]
        sets = [self._set_of(block, whole) for block in blocks]
        warning = None
        if runs.dY is not None:
            gradients = Gradients.of(runs.points, runs.Y, runs.dY, features, targets, self.baseline)
            sets, warning = self._with_derivatives(blocks, sets, gradients)

        # 4. Test the members on the rows that they have not seen, and select who goes on.
        mode_views = Views(blocks[0].views.main, blocks[0].views.both)
        trainer = Trainer(KINDS, self.settings, mode_views, rng, self.progress)
        plans = []
        for block, data in zip(blocks, sets, strict=True):
            tested = block.ensemble.test(data)
            plans.append(trainer.select(tested, data, block.views, block.subject))

        # 5. Train them on all rows.
        trained = trainer.fit_members(plans, sets)

        # 6. Weigh them, and calibrate the error bars. Rows of next to no weight have no say.
        if is_light.any():
            trained = [_judged_on(~is_light, members) for members in trained]
            sets = [data.of_rows(~is_light) for data in sets]
        blocks = [
            replace(block, ensemble=Ensemble.combine(members, data))
            for block, members, data in zip(blocks, trained, sets, strict=True)
        ]

        # 7. Estimate the error, and each block's part in it, which the sampling follows.
        shares = error_shares(blocks, sets, self.settings, self.settings.error)
        spread_shares = error_shares(blocks, sets, self.settings, "spread")
        importances = shares / [block.ensemble.squared_error or np.inf for block in blocks]
        worst_first = [sets[k] for k in np.argsort(-shares)]
        axes = axes_to_expect(worst_first, runs.points.shape[1])
        committee = Committee(features, targets, blocks, order, importances, warning, axes)
        return RoundResult(
            committee.learn_from_residuals(whole.X[~is_light], runs.Y[~is_light]),
            error=float(np.sqrt(shares.sum())),
            spread_error=float(np.sqrt(spread_shares.sum())),
        )

    def _layout(self) -> Layout:
        coordinates = self.settings.coordinates
        spans_all = coordinates is not None and len(coordinates) == self.outputs.size
        layout = split_outputs(self.outputs, self.settings.gram is not None or spans_all)
        sizes = [len(positions) for positions, is_field in layout if is_field]
        if coordinates is not None and len(coordinates) not in (*sizes, self.outputs.size):
            raise ValueError(
                f"coordinates has {len(coordinates)} positions, but a run has "
                f"{sizes or self.outputs.size} outputs. Give one position an output of the curve."
            )
        return layout

    def _unwrapped(
        self, runs: DistinctRuns, features: FeatureMap, layout: Layout
    ) -> tuple[DistinctRuns, Angles | None]:
        """Look for angles among the single numbers. One has no relative error."""
        if self.settings.is_relative:
            return runs, None
        numbers = [k for positions, is_field in layout if not is_field for k in positions]
        observations = Observations(features.main(runs.points), runs.Y, runs.weights)
        Y, angles = unwrap_angles(observations, numbers)
        return runs._replace(Y=Y), angles

    def _whole_set(
        self,
        runs: DistinctRuns,
        features: FeatureMap,
        targets: Targets,
        order: RunOrder,
        earlier: RunOrder,
    ) -> TrainingSet:
        """Make the training set of all outputs together."""
        reference, measure = self._reference(runs)
        points = np.vstack([runs.points, reference])
        rows = feature_rows(points, features, targets, self.baseline, with_stds=True)
        n_rows = len(runs.points)
        n_new_points = order.n_points - earlier.n_points
        return TrainingSet(
            X=rows[:n_rows],
            Y=targets.learned(runs.Y),
            weights=runs.weights,
            keys=order.keys,
            ranks=order.ranks,
            n_earlier=count_earlier(order.n_points, n_new_points),
            reference=rows[n_rows:],
            measure=measure,
            box=self._box(rows, features),
            n_main=features.n_main,
            device=self.settings.device,
            crossings=None if len(reference) else self._crossings(runs.points, features),
            numeric_inputs=features.of_numbers(self.columns),
        )

    def _reference(self, runs: DistinctRuns) -> tuple[Array, Array]:
        """Return the points at which errors count, and a measure over them and then the runs."""
        reference, measure = self.pool.reference_for(runs.points, runs.weights)
        if len(reference) or not (self.baseline and self.baseline.has_std):
            return reference, measure
        # The baseline may have been fitted at these very rows, so its error is sought elsewhere.
        made_up = crossed(runs.points, np.random.default_rng(self.seed))
        if not len(made_up):
            return reference, measure
        even = np.full(len(made_up), 1 / len(made_up))
        return made_up, np.append(even, np.zeros(len(runs.points)))

    def _crossings(self, points: Array, features: FeatureMap) -> Array | None:
        """A table has no pool, so only made-up points show a member that is wild between its rows.

        They may break a tie between inputs, so no error is estimated on them.
        """
        made_up = crossed(points, np.random.default_rng(self.seed))
        if self.baseline is not None or not len(made_up):
            return None
        return features.piece(made_up)

    def _box(self, rows: Array, features: FeatureMap) -> Array:
        """Return the least and the greatest of each feature, and of the baseline's columns."""
        own, of_baseline = np.hsplit(rows, [features.n_all])
        own = np.vstack([own, features.piece(self.pool.box)])
        margin = BASELINE_MARGIN * np.ptp(of_baseline, axis=0)
        low = np.append(own.min(0), of_baseline.min(0) - margin)
        high = np.append(own.max(0), of_baseline.max(0) + margin)
        return np.array([low, high])

    def _set_of(self, block: Block, whole: TrainingSet) -> TrainingSet:
        Y = whole.Y[:, block.positions] / block.unit
        coordinates = coordinates_of(block.positions, self.outputs, self.settings.coordinates)
        gram = block.gram_for(Y, whole.weights, self.settings.gram, self.settings.is_relative)
        companions = None
        if whole.Y.shape[1] <= SEPARATE_OUTPUTS:
            companions = np.delete(whole.Y, block.positions, axis=1)
        return replace(whole, Y=Y, gram=gram, coordinates=coordinates, companions=companions)

    def _with_derivatives(
        self, blocks: list[Block], sets: list[TrainingSet], gradients: Gradients
    ) -> tuple[list[TrainingSet], str | None]:
        """Add the derivatives that the values bear out, and say which they do not."""
        names = self.columns.names or [f"x{j}" for j in range(self.columns.n_features)]
        new_sets = []
        all_complaints = []
        for block, data in zip(blocks, sets, strict=True):
            derivatives, complaints = gradients.of_block(block, data, self.outputs.labels, names)
            new_sets.append(replace(data, derivatives=derivatives))
            all_complaints += complaints
        return new_sets, " ".join(all_complaints) or None


def _judged_on(kept: Array, members: list[Member]) -> list[Member]:
    """Keep the trained members' leave-one-out errors at these rows alone."""
    judged = []
    for member in members:
        assert member.left_out is not None and member.left_out_variance is not None
        errors = member.left_out[kept]
        variances = member.left_out_variance[kept]
        judged.append(replace(member, left_out=errors, left_out_variance=variances))
    return judged


def _continues(
    previous: Committee, features: FeatureMap, keys: Array, is_light: Array, layout: Layout
) -> bool:
    """Members start warm only if they see what they saw, and no run has been changed."""
    old_layout = [(block.positions.tolist(), block.is_field) for block in previous.blocks]
    new_layout = [(positions.tolist(), is_field) for positions, is_field in layout]
    has_its_rows = previous.run_order.n_points > 0 and previous.run_order.is_kept_by(keys, is_light)
    return old_layout == new_layout and has_its_rows and features is previous.features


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
    if targets.signs is not None:  # The logarithm's error is the relative one, taken as at most 1.
        stds = stds / np.maximum(np.abs(values), stds + TINY)
    return np.hstack([rows, values, stds])
