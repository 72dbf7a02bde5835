"""The state of a study and the steps of a round: dictionary, choose, train, record."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._norms import relative_error
from .._posterior import SumPosterior
from .._rows import priority_sample, row_keys
from .._typing import Array, Posterior
from ..sampling import (
    DictionaryPosterior,
    SmoothPrior,
    choose_batch,
    draw_distinct,
    stability_constant,
)
from ._feasibility import chance_of_success
from ._learner import Learner
from ._ledger import Ledger, Run
from ._pool import Grid

CANDIDATES = 8192  # that tangent sampling looks at in one round
LIKELY = 0.35  # a lower chance of success rules a point out

Extra = Callable[[Any], Any] | None
Validation = tuple[Array, Array, Array] | None


@dataclass
class Study:
    """Holds no oracle and no journal, so it can be saved whole."""

    learner: Learner
    ledger: Ledger
    sampler: Any
    sampling: str
    seed: int
    grid: Grid | None = None
    chance: Array | None = None  # of success, on the grid; None until a run has failed
    sampler_is_current: bool = False
    sampler_has_extra: bool = False
    n_trained: int = 0
    weights: Array = field(default_factory=lambda: np.empty(0))
    history: list[dict[str, Any]] = field(default_factory=list)

    def _rng(self) -> np.random.Generator:
        """Seed by progress, so that a resumed study needs no stored generator."""
        return np.random.default_rng([self.seed, len(self.ledger.runs)])

    def _measure(self) -> Array:
        assert self.grid is not None
        if self.chance is None or not (self.grid.measure * (self.chance > LIKELY)).any():
            return self.grid.measure
        return self.grid.measure * (self.chance > LIKELY)

    def set_grid(self, grid: Grid, n_samples: int) -> None:
        old = self.grid
        if old is None or not all(map(np.array_equal, vars(old).values(), vars(grid).values())):
            self.grid, self.chance, self.sampler_is_current = grid, None, False
            self.learner.see_pool(grid.points, grid.measure, n_samples)
            self._learn_failures()

    def _learn_failures(self) -> None:
        good, bad = self.ledger.successes, self.ledger.failures
        if good and bad and self.grid is not None:
            inputs = self.ledger.inputs
            self.chance = chance_of_success(inputs(good), inputs(bad), self.grid.points, self.seed)
            self.learner.see_pool(self.grid.points, self._measure(), len(good))

    def dictionary(self, X: Array, extra: Extra) -> Array | None:
        """Evaluate the learner's functions, joined with the user's."""
        own = self.learner.dictionary(X)
        if extra is None:
            return own
        fixed = self._extra_values(X, extra)
        return fixed if own is None else np.hstack([own, fixed.astype(own.dtype)])

    def _extra_values(self, X: Array, extra: Callable[[Any], Any]) -> Array:
        values = np.asarray(extra(self.learner.framed(X)), dtype=np.float64)
        if values.ndim != 2 or len(values) != len(X) or not np.isfinite(values).all():
            raise ValueError(
                f"extra_dictionary must return finite values of shape ({len(X)}, n_functions) for "
                f"{len(X)} points; got shape {values.shape}."
            )
        return values

    def fit_sampler(self, extra: Extra) -> bool:
        """Orthonormalise the current dictionary on the grid, if there is one."""
        if self.sampler_has_extra != (extra is not None):  # as after loading, which drops it
            self.sampler_has_extra, self.sampler_is_current = extra is not None, False
        if self.grid is not None and not self.sampler_is_current:
            values = self.dictionary(self.grid.points, extra)
            if values is not None and values.any():  # a ReLU network can be dead everywhere
                self.sampler.set_params(random_state=int(self._rng().integers(2**31)))
                self.sampler.fit(values, sample_weight=self._measure())
                self.sampler_is_current = True
        return self.sampler_is_current

    def christoffel(self, X: Array, extra: Extra) -> Array:
        return np.square(np.asarray(self.sampler.transform(self.dictionary(X, extra)))).mean(1)

    def choose(self, n_samples: int, extra: Extra, count_repeats: bool) -> Array:
        """Return positions in the pool. Only Christoffel sampling repeats any."""
        assert self.grid is not None
        rng, measure = self._rng(), self._measure()
        unused = self.ledger.unused(row_keys(self.grid.points))
        if np.count_nonzero(measure * unused) < n_samples and not count_repeats:
            measure = measure + 1e-9 * self.grid.measure  # only unlikely points are left
        has_dictionary = self.fit_sampler(extra)
        if self.sampling == "christoffel" and has_dictionary:
            draws = self.sampler.sample(n_samples)[0]
            if not count_repeats:
                draws = draw_distinct(self.sampler, draws, measure * unused, n_samples, rng)
        elif self.sampling == "tangent":
            draws = self._choose_by_variance(measure, unused, n_samples, extra, rng)
        else:
            mass = measure if count_repeats else measure * unused
            draws = rng.choice(len(mass), n_samples, replace=count_repeats, p=mass / mass.sum())
        return self.grid.positions[draws]

    def _choose_by_variance(
        self, measure: Array, unused: Array, n_samples: int, extra: Extra, rng: np.random.Generator
    ) -> Array:
        assert self.grid is not None
        rows, inclusion = priority_sample(measure * unused, max(CANDIDATES, 4 * n_samples), rng)
        if len(rows) == n_samples:
            return rows
        points, ledger = self.grid.points[rows], self.ledger
        posterior: Posterior
        if self.learner.is_trained:
            posterior, given = self.learner.posterior(), ledger.pending
        else:
            posterior, given = SmoothPrior(points), ledger.runs
        if extra is not None:
            posterior = self._joined(posterior, points, extra)
        weights = (
            measure[rows] / inclusion * (1 if self.chance is None else self.chance[rows] + 1e-9)
        )
        return rows[choose_batch(posterior, points, weights, ledger.inputs(given), n_samples, rng)]

    def _joined(
        self, posterior: Posterior, points: Array, extra: Callable[[Any], Any]
    ) -> Posterior:
        """Give the user's dictionary as much say as the learner."""
        assert self.grid is not None
        seen = self.ledger.inputs(self.ledger.successes)
        fixed = DictionaryPosterior(lambda X: self._extra_values(X, extra), self.grid.points, seen)
        terms = [(1 / (p.variance(points[:512]).mean() + 1e-300), p) for p in (posterior, fixed)]
        return SumPosterior(terms)

    def _training_weights(self, runs: list[Run], extra: Extra) -> Array:
        weights = np.array([run.draws for run in runs], dtype=np.float64)
        if self.sampling == "christoffel" and self.fit_sampler(extra):
            weights /= np.maximum(self.christoffel(self.ledger.inputs(runs), extra), 1e-6)
        return weights

    def train(self, extra: Extra) -> None:
        runs = self.ledger.successes
        weights = self._training_weights(runs, extra)
        self._learn_failures()
        self.sampler_is_current = False
        self.learner.train(self.ledger.inputs(runs), self.ledger.outputs(runs), weights)
        self.weights, self.n_trained = weights, len(runs)

    def _error_on(self, runs: list[Run], weights: Array | None = None) -> float:
        if not (runs and self.learner.is_trained):
            return np.nan
        predicted = self.learner.predict(self.ledger.inputs(runs))
        return relative_error(self.ledger.outputs(runs), predicted, weights, self.learner.gram)

    def learn(
        self, batch: list[Run], oracle_seconds: float, extra: Extra, validation: Validation = None
    ) -> None:
        """Score the new batch, train on everything, and add the round to the history."""
        start, ledger = time.perf_counter(), self.ledger
        batch = [run for run in batch if run.y is not None]
        batch_error = self._error_on(batch, self._training_weights(batch, extra) if batch else None)
        if ledger.successes:
            self.train(extra)
        runs, seconds = ledger.successes, time.perf_counter() - start
        rank, alpha = 0, 0.0
        if runs and self.fit_sampler(extra):
            basis = np.asarray(self.sampler.transform(self.dictionary(ledger.inputs(runs), extra)))
            rank = basis.shape[1]
            alpha = stability_constant(basis, self.weights / sum(run.draws for run in runs))
        record = {
            "n_samples": ledger.spent(count_repeats=False),
            "n_draws": ledger.spent(count_repeats=True),
            "n_failed": len(ledger.failures),
            "numerical_dimension": rank,
            "inverse_alpha": 1 / alpha if alpha else np.inf,
            "train_loss": self._training_loss(runs),
            "batch_error": batch_error,
            "error_estimate": float(getattr(self.learner.final, "error_estimate_", batch_error)),
            "oracle_seconds": oracle_seconds,
            "train_seconds": seconds,
        }
        if validation is not None and runs:
            X, y, weights = validation
            predicted = self.learner.predict(X)
            record["validation_error"] = relative_error(y, predicted, weights, self.learner.gram)
        self.history.append(record)

    def _training_loss(self, runs: list[Run]) -> float:
        if not runs:
            return np.nan
        y = self.ledger.outputs(runs).reshape(len(runs), -1)
        residuals = y - self.learner.predict(self.ledger.inputs(runs)).reshape(y.shape)
        return float(np.average(np.square(residuals).mean(1), weights=self.weights))
