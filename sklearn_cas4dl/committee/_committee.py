"""A trained committee: an ensemble for each block of outputs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._core.caching import Caching
from .._core.norms import TINY
from .._core.typing import Array
from ..predictive import ErrorShape
from ..surrogate import Chain, Join, Map, Piece, Scaling
from ..transforms import Log
from ._ensemble import Ensemble
from ._inputs import FeatureMap, Views
from ._model import Subject
from ._noise import find_level_factor
from ._outputs import Targets
from ._training_set import FEW_RUNS, MOST_AUXILIARY_ROWS, RunOrder, TrainingSet, thinned

# Outputs of one block follow their own levels if noise makes this share of their squared errors.
LEAST_NOISE_SHARE = 0.5


@dataclass(frozen=True)
class Block:
    """The outputs that one ensemble learns: one number, one curve or field, or many numbers."""

    positions: Array  # among the outputs
    is_field: bool  # else each output has a unit of its own
    unit: float  # divides the outputs, so that their squares stay in range
    views: Views
    ensemble: Ensemble = field(default_factory=Ensemble)

    @classmethod
    def new(
        cls,
        positions: Array,
        is_field: bool,
        whole: TrainingSet,
        features: FeatureMap,
        targets: Targets,
    ) -> "Block":
        """Start a block for some of the outputs of ``whole``."""
        unit = float(np.abs(whole.Y[:, positions]).max()) or 1.0
        has_baseline = whole.X.shape[1] > features.n_all
        views = Views.of(features, has_baseline)
        if has_baseline:  # The features are followed by its predictions, and then its error bars.
            columns = features.n_all + positions
            values = Chain([targets.learned_piece(positions, columns), Map(factor=1 / unit)])
            stds = Map(columns=columns + whole.Y.shape[1], factor=1 / unit)
            views = views.with_baseline(values, stds, np.vstack([whole.reference, whole.X]))
        return cls(positions, is_field, unit, views)

    @property
    def subject(self) -> Subject:
        return "number" if len(self.positions) == 1 else "field"

    @property
    def scalar_ensembles(self) -> list[Ensemble]:
        """Those of the modes of its best member that has modes; failing that, its own."""
        for member in self.ensemble.ranked:
            if member.model.mode_ensembles:
                return member.model.mode_ensembles
        return [self.ensemble]

    def gram_for(self, Y: Array, weights: Array, given: Any, of_logarithms: bool) -> Any:
        """Return the inner product in which its outputs ``Y`` are learned; None is Euclidean.

        Outputs that have no common unit each count relative to their own spread.
        """
        if len(self.positions) == 1:
            return None
        if given is not None or self.is_field or of_logarithms:
            return given
        return sparse.diags_array(Scaling.of(Y, weights).factor ** 2).tocsr()


@dataclass(frozen=True)
class Committee(Caching):
    """Its pieces take rows of features, followed by the baseline's prediction and error bar."""

    features: FeatureMap
    targets: Targets
    blocks: list[Block]
    run_order: RunOrder
    importances: Array  # turn each block's squared error into its share of the whole
    gradient_warning: str | None = None
    gradient_axes: Array | None = None  # mixtures of the inputs, by which runs give derivatives
    shape: ErrorShape | None = None  # None in files of 0.3

    @cached_property
    def _order(self) -> Array:
        """Takes the blocks' outputs, side by side, to the user's order."""
        return np.argsort(np.concatenate([block.positions for block in self.blocks]))

    @cached_property
    def _to_learned_units(self) -> Piece:
        units = np.concatenate([np.full(len(block.positions), block.unit) for block in self.blocks])
        is_in_order = (np.diff(self._order) > 0).all()
        if is_in_order:
            return Map(scale=units)
        return Map(columns=self._order, scale=units[self._order])

    @cached_property
    def piece(self) -> Piece:
        ensembles = [block.ensemble.piece for block in self.blocks]
        joined = ensembles[0] if len(ensembles) == 1 else Join(ensembles)
        return Chain([joined, self._to_learned_units, self.targets.piece])

    def mean_and_std(self, X: Array, under_goal: bool = False) -> tuple[Array, Array]:
        """Return the prediction and its error bar, of shape (n_rows, n_outputs)."""
        by_block = [block.ensemble.mean_and_variance(X, under_goal) for block in self.blocks]
        means, variances = zip(*by_block, strict=True)
        mean = self.targets.piece(self._to_learned_units(np.hstack(means)))
        std = self._to_learned_units(np.sqrt(np.hstack(variances)))
        return mean, self._as_given(std, mean)

    def noise_std(self, X: Array) -> Array:
        """Return the standard deviation of the simulator's noise, of shape (n_rows, n_outputs)."""
        variances = [block.ensemble.noise_variance(X) for block in self.blocks]
        std = self._to_learned_units(np.sqrt(np.hstack(variances)))
        return self._as_given(std, self.piece(X))

    def _as_given(self, std: Array, mean: Array) -> Array:
        std = self.targets.std_as_given(std, mean)
        if self.shape is None or self.shape.level_factor is None:
            return std
        return std * self.shape.level_factor(mean)

    def learn_from_residuals(self, X: Array, Y: Array) -> "Committee":
        """Find the errors' shape from the runs, and make learned logarithms give the mean."""
        left_out = [block.ensemble.left_out for block in self.blocks]
        residuals = self._to_learned_units(np.hstack(left_out))
        new = self
        if self.targets.signs is not None:
            noises = [b.ensemble.left_out * b.ensemble.noise_share**0.5 for b in self.blocks]
            by_output = self._to_learned_units(np.hstack(noises)).T
            shifts = np.array([Log().mean_shift(0.0, noise) for noise in by_output])
            new = replace(self, targets=replace(self.targets, shifts=shifts))
            residuals = Y - new.targets.piece(self.targets.learned(Y) - residuals)

        rows = thinned(len(X), MOST_AUXILIARY_ROWS)
        return replace(new, shape=new._find_shape(X[rows], Y[rows], residuals[rows]))

    def _find_shape(self, X: Array, Y: Array, residuals: Array) -> ErrorShape:
        _, stds = self.mean_and_std(X)
        predictions = Y - residuals
        is_noisy = self._mark_noisy_fields(X, residuals, stds)
        level_factor = None
        if is_noisy.any():
            # Scores of 0 leave an output's bars as they are.
            level_factor = find_level_factor(is_noisy * residuals / (stds + TINY), predictions)
            stds = stds * level_factor(predictions)
        shape = ErrorShape.of(Y, residuals, stds, self.targets.bounds)
        if self.targets.angles is not None:
            shape = self.targets.angles.without_levels(shape)
        return replace(shape, level_factor=level_factor)

    def _mark_noisy_fields(self, X: Array, residuals: Array, stds: Array) -> Array:
        """Mark the fields whose errors are mostly noise. The median output decides."""
        is_noisy = np.zeros(residuals.shape[1], dtype=bool)
        fields = [block.positions for block in self.blocks if block.subject == "field"]
        if not fields or len(X) <= FEW_RUNS:
            return is_noisy
        squares = np.maximum(np.mean(residuals**2, axis=0), np.mean(stds**2, axis=0))
        shares = np.mean(self.noise_std(X) ** 2, axis=0) / (squares + TINY)
        for positions in fields:
            is_noisy[positions] = np.median(shares[positions]) > LEAST_NOISE_SHARE
        return is_noisy

    @property
    def scalar_ensembles(self) -> list[Ensemble]:
        """The ensemble of each single output, and of each mode of a field."""
        return [ensemble for block in self.blocks for ensemble in block.scalar_ensembles]

    def expected_errors(self, mean: Array, std: Array) -> Array:
        """Scale the bars at a sample of the pool to each output's estimated error."""
        estimates = np.empty(std.shape[1])
        for block in self.blocks:
            estimates[block.positions] = np.sqrt(block.ensemble.squared_errors) * block.unit
        as_learned = std if self.targets.signs is None else std / np.abs(mean)
        widths = np.sqrt(np.mean(as_learned**2, axis=0))
        return std * estimates / np.where(widths > 0, widths, np.inf)
