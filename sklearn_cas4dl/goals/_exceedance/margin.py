"""How far an output is predicted to lie beyond a threshold: positive where the event happens."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...gp import IntervalProcess, LightProcess, light_process
from .._base import subset_of_runs, typical_size
from .._protocol import Evidence
from .._quantity import ComposedProcess, chained
from .._space import Coordinates
from .events import Event
from .readings import intervals, without_jump

DEVIATIONS = 2.5  # of the surrogate's error, all to one side, that the bounds allow for
ROUNDING = 1e-12  # of the results' spread: the least standard deviation
NEAR_TAIL, FAR_TAIL = 8, 2  # degrees of freedom of the error's law
EXPLORING = 0.3  # the share of the measure that looks for regions not yet found
LATEST = 4  # one run in so many, from the end, tests a model of the runs before
LEAST_RUNS_TO_TEST = 12
MOST_SURPRISE = 10  # standard deviations that one run can count for
JUMP_EVIDENCE = 8  # the log likelihood that a jump must gain: closing any gap gains a little


class Margin(Protocol):
    #: The standard deviation of results about the margin: noise, or detail that the model misses.
    scatter: float
    #: How far runs fell from what was predicted of them, in standard deviations.
    surprise: float

    def mean(self, points: Array) -> Array: ...

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the mean, and the standard deviation of its error."""


@dataclass
class Form:
    """The runs' margins on a scale that keeps their signs, as the ends of intervals."""

    low: Array
    high: Array
    log_slopes: Array  # of that scale, which make likelihoods comparable
    blur: float = 0.0  # how far from 0 the threshold may be
    cost: float = 0.0  # in log likelihood, of taking this form at all

    @property
    def nearest(self) -> Array:
        return np.clip(0, self.low, self.high)

    @property
    def slack(self) -> Array:
        return np.square(self.nearest / (np.sqrt(np.mean(self.nearest**2)) or 1.0))

    def rows(self, n_runs: int) -> Array:
        """Rank the first runs by their nearness to the threshold."""
        return subset_of_runs(np.argsort(abs(self.nearest[:n_runs]), kind="stable"))

    def fit(
        self, embed: Coordinates, X: Array, gradients: Array | None, **options: Any
    ) -> LightProcess:
        """Fit the first ``len(X)`` runs. ``gradients``, of the plain margins, need exact runs."""
        rows = self.rows(len(X))
        X, low, high, slack = X[rows], self.low[rows], self.high[rows], self.slack[rows]
        if (low < high).any():
            return IntervalProcess(embed, X, low, high, slack)
        dY = chained(None if gradients is None else gradients[rows], np.exp(self.log_slopes[rows]))
        process = light_process(embed, X, low[:, None], slack, dY=dY, **options)
        process.widen_to_fit(np.arange(len(X)) <= len(X) / 2)
        return process

    def loss(self, process: LightProcess) -> float:
        log_slopes = np.where(self.low == self.high, self.log_slopes, 0)[self.rows(len(self.low))]
        return process.loss + (self.cost - process.counts @ log_slopes) / process.counts.sum()


def forms_of(low: Array, high: Array, level: float, n_features: int) -> Iterator[Form]:
    """Yield the margins as they are, compressed, as the output's logarithm, and without a jump."""
    ends = np.array([low, high])
    plain = Form(low, high, np.zeros(len(low)))
    yield plain
    margins, is_finite = plain.nearest, np.isfinite(ends)
    if not margins.any():
        return
    knee = typical_size(margins, n_features)
    yield Form(np.arcsinh(low / knee), np.arcsinh(high / knee), -np.log(np.hypot(margins, knee)))
    if level and (ends[is_finite] / level > -1).all():
        logs = np.sign(level) * np.log1p(np.where(is_finite, ends, 0) / level)
        log_low, log_high = np.where(is_finite, logs, ends)
        yield Form(log_low, log_high, -np.log(abs(level + margins)))
    if (low == high).all() and (closed := without_jump(margins)):
        yield Form(closed[0], closed[0], plain.log_slopes, closed[1], JUMP_EVIDENCE)


class ProcessMargin:
    """A process of the margin, in the likeliest of its forms.

    For a final answer, a process that has not seen the latest runs predicts them, and the error
    bars are widened by its ``surprise``. They are also widened for a run that is on the other side
    of the threshold than they allow.
    """

    def __init__(self, coordinates: Coordinates, evidence: Evidence, event: Event) -> None:
        X, Y, margins = evidence.X, evidence.Y, event.margins(evidence.Y)
        low, high = intervals(margins, X.shape[1])
        self.is_smooth = bool((low == high).all())
        dY = evidence.dy
        gradients = event.quantity.gradients(Y, dY)
        gradients = None if gradients is None else event.sign * gradients

        def composed(n_runs: int) -> ComposedProcess | None:
            given = coordinates, X[:n_runs], Y[:n_runs], event.threshold, event.sign
            return event.quantity.composed(*given, None if dY is None else dY[:n_runs])

        self.process: LightProcess | ComposedProcess
        refit: Callable[[int], LightProcess | ComposedProcess | None]
        if self.is_smooth and (process := composed(len(X))):
            form, refit = Form(low, high, np.zeros(len(X))), composed
            self.process, self.scatter = process, 0.0
        else:
            first, *others = forms_of(low, high, event.sign * event.threshold, X.shape[1])
            fits = [(first, first.fit(coordinates, X, gradients))]
            profiles = [fits[0][1].kernel.profile]
            fits += [
                (form, form.fit(coordinates, X, gradients, profiles=profiles)) for form in others
            ]
            form, best = min(fits, key=lambda fit: fit[0].loss(fit[1]))
            self.process, self.scatter = best, float(np.sqrt(best.noise * best.amplitudes[0]))

            def refit(n_runs: int) -> LightProcess:
                return form.fit(coordinates, X[:n_runs], gradients, profiles=profiles)

        self.blur, self.surprise = form.blur, 0.0
        self.is_smooth &= not form.blur
        n_earlier = len(X) - len(X) // LATEST
        if evidence.is_final and len(X) >= LEAST_RUNS_TO_TEST and (earlier := refit(n_earlier)):
            mean, variance = (each[:, 0] for each in earlier.predict(X[n_earlier:]))
            if isinstance(earlier, LightProcess):
                variance += earlier.amplitudes * earlier.kernel.noise(form.slack[n_earlier:])
            errors = mean - mean.clip(form.low[n_earlier:], form.high[n_earlier:])
            self.surprise = surprise_of(errors / np.sqrt(variance + self.blur**2))
        mean, std = self.predict(X)
        misjudged = abs(mean) / np.hypot(std, self.scatter) * ((mean > 0) != (margins > 0))
        if (excess := misjudged.max() / DEVIATIONS) > 1:
            self.surprise = max(self.surprise, 1) * min(excess, MOST_SURPRISE)

    def mean(self, points: Array) -> Array:
        return self.process.mean(points)[:, 0]

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, variance = self.process.predict(points)
        return mean[:, 0], np.sqrt(max(self.surprise, 1) ** 2 * variance[:, 0] + self.blur**2)

    def highest(self, points: Array) -> Array:
        mean, std = self.predict(points)
        return mean + DEVIATIONS * (std + self.scatter)


class LearnerMargin:
    """The study's learner. It may lag, so its error bars are widened to hold the newer runs."""

    scatter = 0.0  # its error bars hold that

    def __init__(self, evidence: Evidence, event: Event) -> None:
        self.learner, self.event = evidence.predictor, event
        margins, n_latest = event.margins(evidence.Y), max(len(evidence.X) // LATEST, 1)
        self.least, self.widening, self.surprise = ROUNDING * (margins.std() or 1.0), 1.0, 0.0
        mean, std = self.predict(evidence.X)
        z_scores = np.sort(abs(margins - mean) / std)[-n_latest:]
        if evidence.forecast_mean is not None and evidence.forecast_std is not None:
            stds = np.maximum(evidence.forecast_std[:, event.quantity.position], self.least)
            forecasts = ((margins - event.margins(evidence.forecast_mean)) / stds)[-n_latest:]
            self.surprise = surprise_of(forecasts[np.isfinite(forecasts)])
        self.widening = max(1.0, np.sqrt(np.mean(z_scores**2)), self.surprise)

    def mean(self, points: Array) -> Array:
        return self.event.margins(self.learner.predict(points))

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = self.learner.predict(points, return_std=True)
        std = np.reshape(std, (len(points), -1))[:, self.event.quantity.position]
        return self.event.margins(mean), self.widening * np.maximum(std, self.least)


def surprise_of(z_scores: Array) -> float:
    return float(np.sqrt(np.sum(np.minimum(z_scores**2, MOST_SURPRISE**2)) / max(len(z_scores), 1)))


@dataclass
class Verdict:
    """What margins say of points. The event is that any of them is positive."""

    scores: Array  # the mean, in standard deviations of its error
    least: Array  # and most: the event's chance, with the margin moved either way
    most: Array

    @classmethod
    def of(cls, margin: Margin, points: Array) -> "Verdict":
        mean, std = margin.predict(points)
        scatter = np.maximum(margin.scatter, ROUNDING * std)
        least, most = (special.ndtr((mean + side * DEVIATIONS * std) / scatter) for side in (-1, 1))
        return cls(mean / std, least, most)

    @classmethod
    def any_of(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        return cls(*np.max([(each.scores, each.least, each.most) for each in verdicts], axis=0))


def scores_of(margins: Sequence[Margin], points: Array) -> Array:
    return np.max([np.divide(*margin.predict(points)) for margin in margins], axis=0)


def happens(margins: Sequence[Margin], points: Array) -> Array:
    return np.any([margin.mean(points) > 0 for margin in margins], axis=0)


def wrong_side(scores: Array, tail: int = NEAR_TAIL) -> Array:
    """Return the chance that the true margin has the other sign, under a Student's t error."""
    return special.stdtr(tail, -abs(scores))


def misclassified(scores: Array, weights: Array) -> Array:
    """Spread a measure over what may be misjudged, with some left for unlikely surprises."""
    near, far = weights * wrong_side(scores), np.sqrt(weights) * wrong_side(scores, FAR_TAIL)
    return (1 - EXPLORING) * near / (near.sum() or 1.0) + EXPLORING * far / (far.sum() or 1.0)
