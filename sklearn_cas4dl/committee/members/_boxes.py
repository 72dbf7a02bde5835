"""An output that steps where single inputs pass thresholds: boxes, beside a smooth process."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._core.norms import TINY
from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Observations, SumPosterior, Trained
from ...storage import Record, floats, instance, list_of, number, optional
from ...surrogate import Chain, Map, Piece, Product, Sum
from ...transforms import Warp
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import FEW_RUNS, MANY_ROWS, TrainingSet
from ._box_search import chances_of, find_boxes, likeliest_inputs
from ._standard_kernel import MATERN, TRIAL_EFFORT

# The search takes time as the cube of the boxes, so a fit has at most so many, and a trial fewer.
MOST_BOXES = 24
TRIAL_BOXES = 8
# Every smooth problem pays for the trial, so it trains on at most so many rows.
TRIAL_ROWS = 256
# The heights and the process are fitted in turn, so many times.
N_PASSES = 2
# Each fold costs a search, and so many leave most of the runs to each.
N_FOLDS = 4
# A box is kept if its height is so many standard errors, which the search seldom finds by luck.
LEAST_HEIGHT = 4.0
# A trial is won by so many standard errors of the mean gain. With one, smooth outputs win by luck.
LEAST_TRIAL_GAIN = 2.0


@dataclass(frozen=True)
class BoxSum(Model):
    """It predicts Σ height · Π ramp(x) + process(x) + offset, with a ramp for each edge.

    A ramp is the chance that x is inside an edge, which lies somewhere between two runs. So the
    prediction is the mean over sharp boxes. It is proposed only where it wins a quick trial.
    """

    ramps: Sequence[Map] = ()  # for each box, with a column for each of its edges
    heights: Array = field(default_factory=lambda: np.empty((0, 1)))
    offset: float = 0.0
    process: GaussianProcess | None = None
    scale: float = 1.0  # of the process's variances
    unforeseen: float = 0.0  # the variance that comes of boxes and edges that were missed

    cost = 3.0

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        data = task.data
        if data.n_points <= FEW_RUNS or not data.variation or not _wins_trial(data, task.warps):
            return []
        return [Member("boxes", cls(), task.views.main)]

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        runs = data.observations
        ramps, heights, _ = find_boxes(
            runs.values_of(data.is_ranked).thinned(MANY_ROWS), MOST_BOXES
        )
        new, smooth_errors, smooth_variances = _with_process(ramps, heights, runs, effort)

        # The folds learn what the process leaves of each run that it has not seen.
        at_runs = chances_of(new.ramps, runs.X) @ new.heights
        residuals, of_edges = _test_by_folds(replace(runs, Y=at_runs + smooth_errors), data)

        # By Laplace's rule a new run has a chance of about 1 / n to be unlike all its neighbours.
        # So the steps shrink by that share towards their mean, and no bar is calibrated to nothing.
        mean = np.average(at_runs[:, 0], weights=runs.weights)
        doubt = 1 / data.n_points
        residuals += doubt * (at_runs - mean)
        new = replace(new, heights=(1 - doubt) * new.heights, offset=float(doubt * mean))

        # What errs away from every ramp, beyond the process's own error, was missed by the search.
        excess = (residuals**2 - smooth_errors**2)[:, 0] * (of_edges[:, 0] == 0)
        least = doubt**2 * data.variation + TINY
        unforeseen = max(float(np.average(excess, weights=runs.weights)), least)
        variances = smooth_variances + of_edges + unforeseen
        return Trained(replace(new, unforeseen=unforeseen), residuals, variances)

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None
        smooth = Chain([self.process.piece, Map(offset=self.offset)])
        return Sum([*map(_box, self.ramps), smooth], np.append(self.heights, 1.0))

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        return SumPosterior([(self.scale, self.process.posterior), (1.0, EdgePosterior(self))])

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            ramps=list_of(instance(Map), "boxes"),
            heights=floats("boxes", 1),
            offset=number,
            process=optional(instance(GaussianProcess)),
            scale=number,
            unforeseen=number,
        )
        return [Record("member.boxes", cls, fields)]


@dataclass
class EdgePosterior:
    """What comes of not knowing the edges, each of which is uniform over its ramp.

    With p = Π ramp, a box has cov(x, x') = height² (Π min(ramp(x), ramp(x')) - p(x) p(x')).
    """

    boxes: BoxSum
    noise: float = 0.0

    def variance(self, X: Array) -> Array:
        chances = chances_of(self.boxes.ramps, X)
        return chances * (1 - chances) @ self.boxes.heights[:, 0] ** 2 + self.boxes.unforeseen

    def covariance(self, X: Array) -> Array:
        covariance = self.boxes.unforeseen * np.eye(len(X))
        for ramps, height in zip(self.boxes.ramps, self.boxes.heights[:, 0], strict=True):
            by_edge = ramps(X)
            chances = by_edge.prod(axis=1)
            unsure = (chances > 0) & (chances < 1)
            both = np.prod([np.minimum.outer(ramp, ramp) for ramp in by_edge[unsure].T], axis=0)
            own = both - np.outer(chances[unsure], chances[unsure])
            covariance[np.ix_(unsure, unsure)] += height**2 * own
        return covariance


def _box(ramps: Map) -> Piece:
    return Chain([ramps, Product([Map(columns=[k]) for k in range(len(ramps.columns))])])


def _with_process(ramps: list[Map], heights: Array, runs: Observations, effort: float) -> Trained:
    """Fit a process and the heights in turn. The errors come of leaving a run out of the process.

    Such errors are linear in the output, so least squares finds the heights that make them least.
    """
    chances = chances_of(ramps, runs.X)
    theta = None
    for _ in range(N_PASSES):
        theta = MATERN.tune(replace(runs, Y=runs.Y - chances @ heights), theta, effort)
        _, errors, variances = MATERN.train(theta, replace(runs, Y=np.hstack([runs.Y, chances])))
        heights = _clear_heights(errors / np.sqrt(variances))
    assert theta is not None
    fit = MATERN.train(theta, replace(runs, Y=runs.Y - chances @ heights))
    kept = np.flatnonzero(heights)
    scale = fit.mean_squared_score
    boxes = BoxSum([ramps[k] for k in kept], heights[kept], process=fit.model, scale=scale)
    return Trained(boxes, fit.residuals, scale * fit.variances)


def _clear_heights(scores: Array) -> Array:
    """Regress the first column on the others. A height that luck could have given is set to 0."""
    of_output, of_boxes = np.hsplit(scores, [1])
    heights = np.zeros((of_boxes.shape[1], 1))
    kept = np.arange(len(heights))
    while len(kept):
        inverse = np.linalg.pinv(of_boxes[:, kept])
        fitted = inverse @ of_output
        noise = np.std(of_output - of_boxes[:, kept] @ fitted)
        clarity = np.abs(fitted[:, 0]) / (noise * np.linalg.norm(inverse, axis=1) + TINY)
        if clarity.min() > LEAST_HEIGHT:
            heights[kept] = fitted
            break
        kept = np.delete(kept, np.argmin(clarity))
    return heights


def _test_by_folds(runs: Observations, data: TrainingSet) -> tuple[Array, Array]:
    """Return each run's error, and its variance due to the edges, from boxes found without it."""
    residuals = np.empty_like(runs.Y)
    variances = np.empty_like(runs.Y)
    for fold in range(N_FOLDS):
        is_out = data.ranks % N_FOLDS == fold
        others = runs.values_of(~is_out & data.is_ranked).thinned(MANY_ROWS)
        ramps, heights, trend = find_boxes(others, MOST_BOXES)
        chances = chances_of(ramps, runs.X[is_out])
        residuals[is_out] = runs.Y[is_out] - chances @ heights - trend(runs.X[is_out])
        variances[is_out] = chances * (1 - chances) @ heights**2
    return residuals, variances


def _wins_trial(data: TrainingSet, warps: Sequence[Warp | None]) -> bool:
    """Say whether boxes clearly beat a kernel under each warp, on runs that neither has seen."""
    runs = Observations(data.X[:, : data.n_main], data.Y, data.weights)
    runs = replace(runs, X=runs.X[:, likeliest_inputs(runs.thinned(MANY_ROWS))])
    is_tested = data.ranks % N_FOLDS == 0
    seen = runs.values_of(data.is_ranked & ~is_tested).thinned(TRIAL_ROWS)
    unseen = runs.values_of(is_tested).thinned(MANY_ROWS)
    ramps, heights, _ = find_boxes(seen, TRIAL_BOXES)
    if not ramps:
        return False
    boxes = _with_process(ramps, heights, seen, TRIAL_EFFORT).model
    # Boxes that lose most of their height to the process were only tracing a slope.
    if np.abs(boxes.heights).max(initial=0) < np.abs(heights).max() / 2:
        return False
    errors = np.abs(unseen.Y - boxes.piece(unseen.X))
    for warp in warps:
        gains = np.abs(unseen.Y - _predict_by_kernel(seen, warp, unseen.X)) - errors
        gains = gains[:, 0] * np.sqrt(unseen.weights)
        if gains.mean() <= LEAST_TRIAL_GAIN * gains.std() / np.sqrt(len(gains)):
            return False
    return True


def _predict_by_kernel(runs: Observations, warp: Warp | None, X: Array) -> Array:
    if warp is not None:
        return warp.inverse(_predict_by_kernel(replace(runs, Y=warp(runs.Y)), None, X))
    return MATERN.train(MATERN.tune(runs, None, TRIAL_EFFORT), runs).model.piece(X)
