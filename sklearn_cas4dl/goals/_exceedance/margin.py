"""How far an output is predicted to lie beyond a threshold: positive where the event happens."""

from typing import Protocol

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...gp import LightProcess
from ...transforms import FIRST_RUNS
from .._composed import ROUNDING, ComposedProcess, fit_composed
from .._measures import TINY
from .._models import Embed
from .._protocol import Evidence
from .._widening import n_earlier, nearer_half, widening
from .events import Event
from .forms import Form, other_forms
from .noise import Noise
from .readings import intervals


class Margin(Protocol):
    #: What the goal's own process finds of the noise.
    noise: Noise
    #: The factor by which the model's variances were widened, to hold runs that it had not seen.
    widening: float

    def mean(self, points: Array) -> Array: ...

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the mean, the standard deviation of its error, and that of the noise."""


class ProcessMargin:
    """A process of the margin, in the likeliest of its forms.

    Its error bars are widened to hold the runs nearest the threshold, each left out in turn. Those
    runs also chose the kernel and the form. So for a final answer, the bars must also hold the
    latest runs, as a process predicts them that was fitted without them.
    """

    def __init__(self, embed: Embed, evidence: Evidence, event: Event) -> None:
        self.embed = embed
        self.evidence = evidence
        self.event = event
        self.gradients = event.quantity.gradients(evidence.Y, evidence.dy, event.sign)
        self.form = Form(*intervals(event.margins(evidence.Y)))
        is_exact = bool((self.form.low == self.form.high).all())
        n_runs = len(evidence.X)

        self.process: LightProcess | ComposedProcess
        composed = self._fit_composed(n_runs) if is_exact else None
        if composed is None:
            self.form, process = self._fit_likeliest_form()
            self.process = process
            self.widening = self._widening_for_nearest(process)
            self.noise = Noise.of(process.noise * process.amplitudes[0], process.left_out()[1])
        else:  # It has already widened itself for the nearest runs.
            self.process = composed
            self.widening = 1.0
            self.noise = Noise.of(composed.noise_variance, composed.left_out_variance)
        self.is_smooth = is_exact and not self.form.blur

        if evidence.is_final and n_earlier(n_runs) > FIRST_RUNS:
            self.widening = max(self.widening, self._widening_for_latest())

    def _fit_composed(self, n_runs: int) -> ComposedProcess | None:
        runs = self.evidence.of_runs(np.arange(n_runs))
        event = self.event
        return fit_composed(
            event.quantity, self.embed, runs.X, runs.Y, event.threshold, event.sign, runs.dy
        )

    def _fit_likeliest_form(self) -> tuple[Form, LightProcess]:
        """The plain form chooses the kernel's profile for all, which halves the others' cost."""
        X = self.evidence.X
        plain = self.form.fit(self.embed, X, self.gradients)
        self.profiles = [plain.profile]
        fits = [(self.form, plain)]
        for form in other_forms(self.form, self.event.sign * self.event.threshold, X.shape[1]):
            fits.append((form, form.fit(self.embed, X, self.gradients, profiles=self.profiles)))
        return min(fits, key=lambda fit: fit[0].loss(fit[1]))

    def _widening_for_nearest(self, process: LightProcess) -> float:
        mean, variance = process.left_out()
        errors = self.form.errors(mean[:, 0], self.form.rows(len(self.evidence.X)))
        return widening(nearer_half(errors), nearer_half(variance[:, 0]))

    def _widening_for_latest(self) -> float:
        X = self.evidence.X
        n_seen = n_earlier(len(X))
        latest = np.arange(n_seen, len(X))
        earlier: LightProcess | ComposedProcess | None
        if isinstance(self.process, ComposedProcess):
            earlier = self._fit_composed(n_seen)
            if earlier is None:
                return 1.0
            noise = np.full(len(latest), earlier.noise_variance)
        else:
            earlier = self.form.fit(self.embed, X[:n_seen], self.gradients, profiles=self.profiles)
            noise = earlier.amplitudes * earlier.noise_at(self.form.slack[latest])
        mean, variance = earlier.predict(X[latest])
        errors = self.form.errors(mean[:, 0], latest)
        return widening(errors, variance[:, 0] + noise + self.form.blur**2)

    def mean(self, points: Array) -> Array:
        return self.process.mean(points)[:, 0]

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        mean, variance = self.process.predict(points)
        std = np.sqrt(self.widening * variance[:, 0] + self.form.blur**2)
        return mean[:, 0], std, np.full(len(std), np.sqrt(self.noise.variance))


class LearnerMargin:
    """The study's learner.

    It may not have been trained on the newer runs, so its error bars are widened to hold the runs
    that it fits worst. They must also hold what it forecast for the latest runs.

    Its noise may follow the inputs. Unless the goal's own process sees ``noise`` too, the whole of
    an error bar is taken for the learner's error.
    """

    def __init__(self, evidence: Evidence, event: Event, noise: Noise) -> None:
        self.noise = noise
        self.learner = evidence.predictor
        self.event = event
        margins = event.margins(evidence.Y)
        self.least_std = ROUNDING * (margins.std() or 1.0)
        n_seen = min(n_earlier(len(margins)), len(margins) - 1)

        mean, std = self._in_margins(*self.learner.predict(evidence.X, return_std=True))
        errors = mean - margins
        worst = np.argsort(abs(errors) / std)[n_seen:]
        self.widening = widening(errors[worst], std[worst] ** 2)

        if evidence.forecast_mean is not None and evidence.forecast_std is not None:
            mean, std = self._in_margins(evidence.forecast_mean, evidence.forecast_std)
            errors = mean - margins
            latest = n_seen + np.flatnonzero(np.isfinite(errors / std)[n_seen:])
            self.widening = max(self.widening, widening(errors[latest], std[latest] ** 2))

    def _in_margins(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Turn predictions of all the outputs into those of the margin."""
        std = np.reshape(std, (len(std), -1))[:, self.event.quantity.position]
        return self.event.margins(mean), np.maximum(std, self.least_std)

    def mean(self, points: Array) -> Array:
        return self.event.margins(self.learner.predict(points))

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        mean, std = self._in_margins(*self.learner.predict(points, return_std=True))
        share = self._noise_share(points)
        error = np.maximum(np.sqrt(self.widening * (1 - share)) * std, self.least_std)
        return mean, error, np.sqrt(share) * std

    def _noise_share(self, points: Array) -> Array:
        """Compare quantiles with and without noise, as the learner may learn another scale."""
        if not self.noise.is_seen:
            return np.zeros(len(points))
        predictive = self.learner.predictive(points, under_goal=False)

        def width(noise: bool) -> Array:
            ends = predictive.quantiles(special.ndtr([-1.0, 1.0]), noise)
            return np.ptp(ends.reshape(len(points), -1, 2)[:, self.event.quantity.position], axis=1)

        without_noise = width(noise=False)
        return 1 - (without_noise / (np.maximum(width(noise=True), without_noise) + TINY)) ** 2
