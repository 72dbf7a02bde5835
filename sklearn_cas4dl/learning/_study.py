"""The state of a study: its runs, its learner, and the learner's dictionary on the pool."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from ._feasibility import chance_of_success
from ._learner import Learner
from ._ledger import Ledger, Run
from ._pool import Grid

LIKELY = 0.35  # a lower chance of success rules a point out

Extra = Callable[[Any], Any] | None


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

    def rng(self) -> np.random.Generator:
        """Seed by progress, so that a resumed study needs no stored generator."""
        return np.random.default_rng([self.seed, len(self.ledger.runs)])

    def measure(self) -> Array:
        """Return the grid's measure, less the points that would probably fail."""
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
            self.learner.see_pool(self.grid.points, self.measure(), len(good))

    def dictionary(self, X: Array, extra: Extra) -> Array | None:
        """Evaluate the learner's functions, joined with the user's."""
        own = self.learner.dictionary(X)
        if extra is None:
            return own
        fixed = self.extra_values(X, extra)
        return fixed if own is None else np.hstack([own, fixed.astype(own.dtype)])

    def extra_values(self, X: Array, extra: Callable[[Any], Any]) -> Array:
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
                self.sampler.set_params(random_state=int(self.rng().integers(2**31)))
                self.sampler.fit(values, sample_weight=self.measure())
                self.sampler_is_current = True
        return self.sampler_is_current

    def basis(self, X: Array, extra: Extra) -> Array:
        return np.asarray(self.sampler.transform(self.dictionary(X, extra)))

    def christoffel(self, X: Array, extra: Extra) -> Array:
        return np.square(self.basis(X, extra)).mean(1)

    def training_weights(self, runs: list[Run], extra: Extra) -> Array:
        weights = np.array([run.draws for run in runs], dtype=np.float64)
        if self.sampling == "christoffel" and self.fit_sampler(extra):
            weights /= np.maximum(self.christoffel(self.ledger.inputs(runs), extra), 1e-6)
        return weights

    @property
    def is_behind(self) -> bool:
        """Whether there are results that the learner has not been trained on."""
        return self.n_trained < len(self.ledger.successes)

    def train(self, extra: Extra) -> None:
        runs = self.ledger.successes
        weights = self.training_weights(runs, extra)
        self._learn_failures()
        self.sampler_is_current = False
        self.learner.train(self.ledger.inputs(runs), self.ledger.outputs(runs), weights)
        self.weights, self.n_trained = weights, len(runs)
