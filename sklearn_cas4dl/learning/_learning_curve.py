"""What more runs would buy: each output's error against the number of runs."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.typing import Array
from ..predictive import Z_95
from ..uq import Estimate
from ._output_errors import OutputError, measure_output_errors
from ._study import Study

# Until a long history says otherwise, twice the runs halve the model's error and leave the noise.
USUAL_RATE = 1.0
NOISE_RATE = 0.0
# Simulators' rates differ from those by about so much.
RATE_STD = 0.7
# The logarithm of an error that is estimated from n runs has about this variance, over n.
ESTIMATE_VARIANCE = 8.0


def error_key(name: str) -> str:
    return f"output_error[{name}]"


def noise_key(name: str) -> str:
    return f"output_noise[{name}]"


def history_entries(errors: list[OutputError]) -> dict[str, float]:
    entries = {}
    for each in errors:
        entries[error_key(each.name)] = each.over_spread(each.error)
        entries[noise_key(each.name)] = each.over_spread(each.noise)
    return entries


class PowerLaw(NamedTuple):
    """A part of the error that is ``now * growth ** -rate`` with ``growth`` times the runs."""

    now: float
    rate: float
    rate_std: float

    @classmethod
    def fit(cls, runs: Array, sizes: Array, shares: Array, usual_rate: float) -> Self:
        """Regress log size on log runs, under a normal prior about the usual rate.

        A round counts by its runs, and by this part's share of the squared error then, since a
        part that the other hides is hardly measured. The last round is the present.
        """
        is_known = (sizes > 0) & np.isfinite(sizes)
        weights = (runs * shares / ESTIMATE_VARIANCE)[is_known]
        if not weights.sum() > 0:
            return cls(sizes[-1], usual_rate, RATE_STD)
        x = np.log(runs[is_known])
        x -= np.average(x, weights=weights)
        y = np.log(sizes[is_known])
        precision = weights @ x**2 + 1 / RATE_STD**2
        rate = (usual_rate / RATE_STD**2 - weights @ (x * y)) / precision
        return cls(sizes[-1], max(rate, 0.0), precision**-0.5)

    def at(self, growth: float, score: float) -> float:
        """A positive ``score`` moves the rate by so many standard deviations to a larger error."""
        rate = self.rate - score * self.rate_std * np.sign(growth - 1)
        return float(self.now * growth ** -max(rate, 0.0))


@dataclass(frozen=True)
class LearningCurve:
    """One output's error over its spread, with g times the present runs::

        error(g) ** 2 = (model * g ** -a) ** 2 + (noise * g ** -b) ** 2

    True noise has b = 0, and is a floor. But an exact simulator looks noisy while its detail is
    finer than the gaps between the runs. That "noise" falls from round to round, so b is fitted.
    """

    model: PowerLaw
    noise: PowerLaw
    n_runs: int

    @classmethod
    def fit(cls, runs: Array, errors: Array, noises: Array) -> Self:
        """Each argument has an entry a round, and ends with the present. Noise may be NaN."""
        with np.errstate(invalid="ignore", divide="ignore"):
            noise_shares = np.nan_to_num((noises / errors) ** 2).clip(0, 1)
        # Kernels take some of any misfit for noise, so it is believed only as far as it leads.
        noise_shares = noise_shares**2
        model_shares = 1 - noise_shares
        model = PowerLaw.fit(runs, errors * np.sqrt(model_shares), model_shares, USUAL_RATE)
        noise = PowerLaw.fit(runs, errors * np.sqrt(noise_shares), noise_shares, NOISE_RATE)
        return cls(model, noise, int(runs[-1]))

    @classmethod
    def of(cls, study: Study, output: OutputError) -> Self:
        """The histories of earlier releases have no errors by output, and leave the usual rates."""
        dataset = study.dataset
        n_prior = sum(run.prior for run in dataset.in_force)
        n_runs = n_prior + dataset.spent()
        rounds = []
        # The first round's estimate rests on a handful of held-out runs.
        for record in study.history[1:]:
            runs_then = n_prior + record["n_samples"]
            if 0 < runs_then < n_runs:
                error = record.get(error_key(output.name), np.nan)
                noise = record.get(noise_key(output.name), np.nan)
                rounds.append((runs_then, error, noise))
        rounds.append((n_runs, output.over_spread(output.error), output.over_spread(output.noise)))
        return cls.fit(*np.transpose(rounds))

    def at(self, growth: float, score: float = 0.0) -> float:
        """Return the error, or with a ``score`` that quantile of it, in standard deviations."""
        # The present error and the rates are uncertain independently, so they share the score.
        score /= np.sqrt(2)
        error = np.hypot(self.model.at(growth, score), self.noise.at(growth, score))
        return float(error * np.exp(score * self.log_std))

    @property
    def log_std(self) -> float:
        """The standard deviation of the logarithm of the present error's estimate."""
        return float(np.sqrt(ESTIMATE_VARIANCE / self.n_runs))


def forecast_errors(study: Study, budget: int, under_goal: bool) -> Estimate:
    """Foretell each output's error once ``budget`` runs are spent, beside any prior ones."""
    rows = []
    for output in measure_output_errors(study, under_goal):
        curve = LearningCurve.of(study, output)
        growth = 1 + (budget - study.dataset.spent()) / curve.n_runs
        value = curve.at(growth)
        low = curve.at(growth, -Z_95)
        high = curve.at(growth, Z_95)
        rows.append([value, low, high, value * curve.log_std])
    figures: Any = np.transpose(rows)
    if len(rows) == 1:
        figures = figures[:, 0].tolist()
    return Estimate(*figures)
