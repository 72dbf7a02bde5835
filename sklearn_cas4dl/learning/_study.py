"""All that lasts of a study: its runs, its learner, its pool and its history."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._core.rows import among, row_keys
from .._core.typing import Array
from ..journal import Run
from ..sampling import LIKELY, Feasibility
from ..tables import Columns
from ._dataset import Dataset
from ._dictionary import JointDictionary
from ._failure_widening import FailureWidening
from ._learner import Learner
from ._pool import Grid, Pool

OVERFLOW = 1e150  # a result beyond this has a square that is infinite, or nearly
# A pool's rows stop short of its bounds. The domain is taken to reach this many mean gaps between
# rows further, but no more than this share of the range.
EDGE_GAPS = 10
MOST_EDGE = 0.05
SINGLE_PRECISION = 1e-7
# Marks what the next call brings again, or what can be computed from that.
NOT_SAVED = {"saved": False}


@dataclass
class Study:
    """Holds no oracle and no journal, so it can be saved."""

    learner: Learner
    dataset: Dataset
    sampler: Any
    sampling: str
    seed: int
    pool_sample: Grid | None = None  # a few rows of the grid, which stand in for it when loaded
    focus_digest: int = 0  # of the measure that the learner was last given
    sampler_is_current: bool = False
    sampler_has_extra: bool = False
    hinted: bool = False  # whether error="relative" has been suggested
    history: list[dict[str, Any]] = field(default_factory=list)
    answer: Any = None
    learned_feasibility: Feasibility | None = None
    feasibility_counts: tuple[int, ...] = ()  # of the runs that it was learned from

    grid: Grid | None = field(default=None, metadata=NOT_SAVED)
    # The points and the measure on which a goal wants the learner to be accurate.
    region: tuple[Array, Array] | None = field(default=None, metadata=NOT_SAVED)
    cached_chances: Array | None = field(default=None, metadata=NOT_SAVED)
    cached_widening: FailureWidening | None = field(default=None, metadata=NOT_SAVED)
    extra: Callable[[Any], Any] | None = field(default=None, metadata=NOT_SAVED)

    def __getstate__(self) -> dict[str, Any]:
        saved = [each.name for each in fields(self) if each.metadata != NOT_SAVED]
        return {name: getattr(self, name) for name in saved}

    def rng(self, *stream: int) -> np.random.Generator:
        """Seed by progress, so that a resumed study needs no stored generator."""
        return np.random.default_rng([self.seed, len(self.dataset.runs), *stream])

    # The pool

    @property
    def support(self) -> Grid | None:
        """The rows that stand for the pool, if one has been seen."""
        return self.grid or self.pool_sample

    def set_columns(self, columns: Columns) -> None:
        has_new_levels = columns.levels != self.dataset.columns.levels
        self.dataset.columns = columns
        if has_new_levels:
            self.restart()

    def set_pool(self, pool: Pool, n_samples: int) -> None:
        """Take up the pool that the next ``n_samples`` runs are chosen from."""
        dataset = self.dataset
        dataset.locate(dataset.runs, pool.keys, np.arange(len(pool.keys)))

        grid = pool.grid(self.seed, n_samples)
        if not grid.equals(self.grid):
            self.grid = grid
            self.pool_sample = grid.thinned(self.seed)
            self.feasibility_counts = ()
            self.region = None
            self.sampler_is_current = False

        if self.learner.is_new:
            n_planned = len(dataset.in_force) + n_samples
            self._show_learner(grid.points, grid.measure, n_planned)
        # An extra_dictionary that is going to fail should do so before any run.
        JointDictionary(self.learner, self.extra).values(pool.points[:2])

    def feasibility(self) -> Feasibility | None:
        """Return where the simulator will probably work; None until a run has failed."""
        dataset = self.dataset
        n_withdrawn = len(dataset.runs) - len(dataset.in_force)
        counts = (len(dataset.successes), len(dataset.failures), n_withdrawn)
        if self.feasibility_counts != counts:
            self.learned_feasibility = dataset.learn_feasibility(self.support, self.seed)
            self.cached_chances = None
            self.cached_widening = None
            self.feasibility_counts = counts
        return self.learned_feasibility

    def failure_widening(self) -> FailureWidening | None:
        """Return it in the units that the regressor learns; None until a run has failed."""
        feasibility = self.feasibility()
        if feasibility is not None and self.cached_widening is None:
            runs = self.dataset.inputs(self.dataset.successes)
            at_runs = self.learner.final.predict(self.learner.features(runs))
            at_runs = np.reshape(at_runs, (len(runs), -1))
            self.cached_widening = FailureWidening(feasibility, at_runs)
        return self.cached_widening

    def chances_on_support(self) -> Array | None:
        """Return the chance of success at each row of the support; None until a run has failed."""
        assert self.support is not None
        feasibility = self.feasibility()
        if feasibility is not None and self.cached_chances is None:
            self.cached_chances = feasibility.chance(self.support.points)
        return self.cached_chances

    def measure(self) -> Array:
        """Return the support's measure, less the points that would probably fail."""
        assert self.support is not None
        chances = self.chances_on_support()
        if chances is not None:
            where_likely = self.support.measure * (chances > LIKELY)
            if where_likely.any():
                return where_likely
        return self.support.measure

    def sample_will_work(self) -> Array:
        """Mark the rows of the pool's sample that keep their `measure`."""
        assert self.support is not None and self.pool_sample is not None
        rows = np.searchsorted(self.support.positions, self.pool_sample.positions)
        return self.measure()[rows] > 0

    def in_domain(self, runs: list[Run]) -> Array:
        """Mark the runs that the pool covers. Earlier ones may be from a pool that was wider."""
        if self.support is None:
            return np.ones(len(runs), dtype=bool)
        sites = self.dataset.sites(runs)
        rows = self.support.points[self.support.measure > 0]

        low = rows.min(axis=0)
        high = rows.max(axis=0)
        edge_share = min(EDGE_GAPS / len(rows), MOST_EDGE)
        slack = (high - low) * edge_share + SINGLE_PRECISION * np.abs(high)
        is_inside = ((sites >= low - slack) & (sites <= high + slack)).all(axis=1)
        for j in self.dataset.columns.categories:
            is_inside &= np.isin(sites[:, j], rows[:, j])
        is_inside |= np.array([run.position >= 0 for run in runs], dtype=bool)

        keys = row_keys(sites)
        is_in_support = among(keys, row_keys(self.support.points))
        is_weightless = is_in_support & ~among(keys, row_keys(rows))
        return is_inside & ~is_weightless

    # The learner

    @property
    def untrained_runs(self) -> list[Run]:
        """The successful runs that the learner has not been trained on."""
        return [run for run in self.dataset.successes if not run.weight]

    @property
    def must_restart(self) -> bool:
        """Whether the learner has been trained on a run that was withdrawn or failed since."""
        return any(run.weight and (run.withdrawn or run.failure) for run in self.dataset.runs)

    @property
    def is_behind(self) -> bool:
        """Whether the runs have changed since the last training."""
        return bool(self.untrained_runs) or self.must_restart

    def restart(self) -> None:
        """Begin again with an untrained learner, as a warm one would remember a withdrawn run."""
        self.learner = self._fresh_learner()
        self.focus_digest = 0
        self.feasibility_counts = ()
        self.sampler_is_current = False
        self.answer = None
        for run in self.dataset.runs:
            run.weight = 0.0

    def check_takes_gradients(self, points: Array) -> None:
        """Refuse a learner that could not use derivatives, before they are paid for."""
        learner = self.learner
        if not learner.head_is_fitted:  # the check would fit its transformers for good
            learner = self._fresh_learner()
        learner.check_takes_gradients(points)

    def focus_learner(self) -> None:
        """Tell the learner where its errors count: in the goal's region, or where runs work."""
        n_runs = len(self.dataset.successes)
        is_new = self.learner.is_new
        if self.support is not None and is_new:
            self._show_learner(self.support.points, self.support.measure, n_runs)

        # A loaded learner has seen the whole grid, which the saved sample of it must not replace.
        has_best_rows = self.grid is not None or is_new
        if self.region is not None:
            self._show_learner(*self.region, n_runs)
        elif self.support is not None and has_best_rows:
            self._show_learner(self.support.points, self.measure(), n_runs)

    def _show_learner(self, points: Array, measure: Array, n_samples: int) -> None:
        """Show it a measure, unless it has that one already."""
        digest = zlib.crc32(np.ascontiguousarray(points).data)
        digest = zlib.crc32(measure.tobytes(), digest)
        if digest != self.focus_digest and self.learner.see_pool(points, measure, n_samples):
            self.focus_digest = digest

    def _fresh_learner(self) -> Learner:
        return Learner.of(self.learner.estimator, self.dataset.columns, self.seed)

    # The dictionary and its sampler

    def dictionary(self) -> JointDictionary:
        """Christoffel sampling also counts the derivatives that most of the runs have."""
        dictionary = JointDictionary(self.learner, self.extra)
        takes_slopes = self.sampling == "christoffel" and has_fit_parameter(self.sampler, "dB")
        if takes_slopes and self.support is not None:
            dy = self.dataset.gradients(self.dataset.successes)
            if dy is not None:
                is_known = np.isfinite(dy).any(axis=1)  # (n_runs, n_features)
                dictionary.has_derivative = is_known.mean(axis=0) > 1 / 2
                dictionary.pool = self.support.points
        return dictionary

    def fit_sampler(self) -> bool:
        """Orthonormalise the current dictionary on the support; say whether there are both."""
        has_extra = self.extra is not None
        if self.sampler_has_extra != has_extra:  # as after loading, which drops extra_dictionary
            self.sampler_has_extra = has_extra
            self.sampler_is_current = False
        if self.support is not None and not self.sampler_is_current:
            self.sampler.set_params(random_state=int(self.rng().integers(2**31)))
            self.sampler_is_current = self.dictionary().orthonormalise(
                self.sampler, self.support.points, self.measure()
            )
        return self.sampler_is_current

    def christoffel(self, X: Array) -> Array:
        """Return K(x), the mean of psi_i(x)^2 over the sampler's orthonormal basis psi.

        The squares of the slopes that runs observe are added to it.
        """
        basis = self.dictionary().observe_basis(self.sampler, X)
        return np.square(basis).mean(axis=2).sum(axis=1)
