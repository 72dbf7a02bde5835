"""The state of a study: its runs, its learner, and the learner's dictionary on the pool."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._core.typing import Array
from ..oracles import Run
from ..tables import Columns
from ._feasibility import LIKELY, chance_of_success
from ._learner import Learner
from ._ledger import Ledger
from ._pool import Grid

OVERFLOW = 1e150  # squares to infinity, or nearly
OVERFLOW_STAND_IN = 1e30
NOT_SAVED = {"saved": False}  # what the next call brings again, or what can be computed from that


@dataclass
class Study:
    """Holds no oracle and no journal, so it can be saved."""

    learner: Learner
    ledger: Ledger
    sampler: Any
    sampling: str
    seed: int
    glimpse: Grid | None = None  # a small sample of the grid, which stands in for it when loaded
    focus_digest: int = 0  # of the measure that the learner was last given
    sampler_is_current: bool = False
    sampler_has_extra: bool = False
    hinted: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)
    answer: Any = None

    grid: Grid | None = field(default=None, metadata=NOT_SAVED)
    region: tuple[Array, Array] | None = field(default=None, metadata=NOT_SAVED)  # a goal's measure
    feasibility: tuple[Any, Array] | None = field(default=None, metadata=NOT_SAVED)
    extra: Callable[[Any], Any] | None = field(default=None, metadata=NOT_SAVED)

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.metadata != NOT_SAVED}

    def rng(self, *stream: int) -> np.random.Generator:
        """Seed by progress, so that a resumed study needs no stored generator."""
        return np.random.default_rng([self.seed, len(self.ledger.runs), *stream])

    @property
    def support(self) -> Grid | None:
        return self.grid or self.glimpse

    def chance(self) -> Array | None:
        """Return the chance of success on the support; None until a run has failed."""
        good, bad, ledger = self.ledger.successes, self.ledger.failures, self.ledger
        if not (good and bad and self.support):
            return None
        state = len(good), len(bad), len(ledger.runs) - len(ledger.in_force)
        if self.feasibility is None or self.feasibility[0] != state:
            worked, failed = (ledger.columns.one_hot(ledger.inputs(runs)) for runs in (good, bad))
            points = ledger.columns.one_hot(self.support.points)
            self.feasibility = state, chance_of_success(worked, failed, points, self.seed)
        return self.feasibility[1]

    def measure(self) -> Array:
        """Return the support's measure, less the points that would probably fail."""
        assert self.support is not None
        measure, chance = self.support.measure, self.chance()
        if chance is None or not (measure * (chance > LIKELY)).any():
            return measure
        return measure * (chance > LIKELY)

    def set_columns(self, columns: Columns) -> None:
        has_new_levels = columns.levels != self.ledger.columns.levels
        self.ledger.columns = columns
        if has_new_levels:
            self.restart()

    def set_grid(self, grid: Grid, n_samples: int) -> None:
        if not grid.equals(self.grid):
            self.grid, self.glimpse = grid, grid.thinned(self.seed)
            self.feasibility, self.region, self.sampler_is_current = None, None, False
        if not (self.learner.is_prepared or self.learner.is_trained):
            self._focus(grid.points, grid.measure, n_samples)

    def _focus(self, points: Array, measure: Array, n_samples: int) -> None:
        digest = zlib.crc32(measure.tobytes(), zlib.crc32(np.ascontiguousarray(points).data))
        if digest != self.focus_digest and self.learner.see_pool(points, measure, n_samples):
            self.focus_digest = digest

    def restart(self) -> None:
        """Begin again with an untrained learner, as a warm one would remember a withdrawn run."""
        self.learner = Learner.of(self.learner.estimator, self.ledger.columns, self.seed)
        self.focus_digest, self.feasibility, self.sampler_is_current = 0, None, False
        self.answer = None
        for run in self.ledger.runs:
            run.weight = 0.0

    def dictionary(self, X: Array) -> Array | None:
        """Evaluate the learner's functions, joined with the user's."""
        own = self.learner.dictionary(X)
        if self.extra is None:
            return own
        fixed = self.extra_values(X)
        return fixed if own is None else np.hstack([own, fixed.astype(own.dtype)])

    def extra_values(self, X: Array) -> Array:
        assert self.extra is not None
        values = np.asarray(self.extra(self.learner.framed(X)), dtype=np.float64)
        if values.ndim != 2 or len(values) != len(X) or not np.isfinite(values).all():
            raise ValueError(
                f"extra_dictionary must return finite values of shape ({len(X)}, n_functions) for "
                f"{len(X)} points; got shape {values.shape}."
            )
        return values

    def fit_sampler(self) -> bool:
        """Orthonormalise the current dictionary on the support, if there are both."""
        if self.sampler_has_extra != (self.extra is not None):  # as after loading, which drops it
            self.sampler_has_extra, self.sampler_is_current = self.extra is not None, False
        if self.support is not None and not self.sampler_is_current:
            self.sampler.set_params(random_state=int(self.rng().integers(2**31)))
            self.sampler_is_current = self.orthonormalise(
                self.sampler, self.support.points, self.measure()
            )
        return self.sampler_is_current

    def orthonormalise(self, sampler: Any, points: Array, measure: Array) -> bool:
        values = self.dictionary(points)
        # A ReLU network can be dead everywhere, and a wild result can overflow any learner.
        if values is None or not (values.any() and np.isfinite(values).all()):
            return False
        sampler.fit(values, sample_weight=measure)
        return True

    def christoffel(self, X: Array) -> Array:
        return np.square(self.sampler.transform(self.dictionary(X))).mean(1)

    def training_weights(self, runs: list[Run], by_christoffel: bool) -> Array:
        weights = np.array([run.draws for run in runs], dtype=np.float64)
        if by_christoffel and self.fit_sampler():
            weights /= np.maximum(self.christoffel(self.ledger.inputs(runs)), 1e-6)
        return weights

    @property
    def unseen(self) -> list[Run]:
        """The successful runs that the learner has not been trained on."""
        return [run for run in self.ledger.successes if not run.weight]

    @property
    def is_misled(self) -> bool:
        """Whether the learner has been trained on a run that was withdrawn since."""
        return any(run.weight and run.withdrawn for run in self.ledger.runs)

    def train(self, weights: Array) -> None:
        ledger, runs, learner = self.ledger, self.ledger.successes, self.learner
        assert ledger.outputs is not None
        is_new = not (learner.is_prepared or learner.is_trained)
        if self.support is not None and is_new:
            self._focus(self.support.points, self.support.measure, len(runs))
        if self.region is not None:
            self._focus(*self.region, len(runs))
        elif self.support is not None and (self.grid is not None or is_new):
            self._focus(self.support.points, self.measure(), len(runs))
        self.sampler_is_current = False
        Y = _without_overflow(ledger.results(runs))
        learner.train(ledger.inputs(runs), Y, weights, ledger.outputs)
        for run, weight in zip(runs, weights.tolist(), strict=True):
            run.weight = weight


def _without_overflow(Y: Array) -> Array:
    """Cap results that would crash the learner, at this training and at every resumption."""
    is_tame = np.abs(Y) <= OVERFLOW
    cap = np.abs(Y[is_tame]).max(initial=OVERFLOW_STAND_IN)
    return Y.clip(-cap, cap) if is_tame.any() else Y
