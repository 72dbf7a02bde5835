"""The state of a study: its runs, its learner, and the learner's dictionary on the pool."""

import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._core.rows import among, find_keys, row_keys
from .._core.typing import Array
from ..journal import Run
from ..oracles._outcome import Outcome
from ..sampling import LIKELY, Feasibility
from ..tables import Columns, Outputs
from ._learner import Learner
from ._pool import Grid, Pool

OVERFLOW = 1e150  # squares to infinity, or nearly
OVERFLOW_STAND_IN = 1e30
# A pool's rows stop short of its bounds by some gaps between rows, up to a share of the range.
EDGE_GAPS, MOST_EDGE = 10, 0.05
SECANT_STEP, MOST_SECANTS = 0.01, 8  # of an input's spread; a float32 dictionary needs that much
NOT_SAVED = {"saved": False}  # what the next call brings again, or what can be computed from that


@dataclass
class Dataset:
    """Every point that a study has asked for or been given, and what became of it.

    Runs keep the order in which they were chosen, whatever order their results came in.
    """

    columns: Columns
    outputs: Outputs | None = None
    runs: list[Run] = field(default_factory=list)  # withdrawn ones too

    @property
    def in_force(self) -> list[Run]:
        return [run for run in self.runs if not run.withdrawn]

    @property
    def successes(self) -> list[Run]:
        return [run for run in self.in_force if run.succeeded]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.in_force if run.cause is not None]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.in_force if run.pending]

    def spent(self, count_repeats: bool = False) -> int:
        paid = [run for run in self.in_force if not (run.prior or run.pending)]
        return sum(run.draws for run in paid) if count_repeats else len(paid)

    def inputs(self, runs: list[Run]) -> Array:
        return np.reshape([run.x for run in runs], (len(runs), self.columns.n_features))

    def sites(self, runs: list[Run]) -> Array:
        return np.reshape([run.site for run in runs], (len(runs), self.columns.n_features))

    def results(self, runs: list[Run]) -> Array:
        """Return the flat outputs of successful runs."""
        size = self.outputs.size if self.outputs else 1
        return np.array([run.y for run in runs], dtype=np.float64).reshape(len(runs), size)

    def gradients(self, runs: list[Run]) -> Array | None:
        """Return their derivatives, (n_runs, n_outputs, n_features); None if none is known.

        Those by an oracle's own units, which a shared journal may bring, count as unknown.
        """
        known = {row: run.dy for row, run in enumerate(runs) if run.oracle_x is None}
        if self.outputs is None or all(dy is None for dy in known.values()):
            return None
        table = np.full((len(runs), self.outputs.size, self.columns.n_features), np.nan)
        for row, dy in known.items():
            table[row] = np.nan if dy is None else dy
        table[..., self.columns.categories] = np.nan  # a journal may have had them as numbers
        return table

    def by_key(self) -> dict[int, Run]:
        """Index the runs in force by their points, as asked for and as told."""
        runs = self.in_force
        keys = row_keys(np.vstack([self.inputs(runs), self.sites(runs)])).tolist()
        return dict(zip(keys, runs + runs, strict=True))

    def unused(self, keys: Array) -> Array:
        return ~among(keys, np.array(list(self.by_key()), dtype=np.uint64))

    def count_free(self, pool: Pool) -> int:
        return int(np.count_nonzero(pool.measure * self.unused(pool.keys)))

    def expect(self, outputs: Outputs | None) -> None:
        """Take up the outputs' shape, or their names, if those are not known yet."""
        if self.outputs is None:
            self.outputs = outputs
        elif outputs is not None and self.outputs.names is None:
            self.outputs = replace(self.outputs, names=outputs.names)

    def settle(self, run: Run, outcome: Outcome) -> None:
        if outcome.cause is None:
            self.expect(outcome.outputs)
        run.settle(outcome, self.outputs)

    def draw(self, points: Array, positions: Array) -> list[Run]:
        """Enter chosen points, and return the new ones; a repeat only counts once more."""
        known, new = self.by_key(), []
        for key, x, position in zip(row_keys(points).tolist(), points, positions, strict=True):
            if key in known:
                known[key].draws += 1
            else:
                known[key] = Run(x.copy(), int(position))
                new.append(known[key])
        self.runs += new
        return new

    def add(self, new: list[Run]) -> None:
        """Append runs, but put a correction in the place of the run that it corrects."""
        runs = self.runs + new
        keys = row_keys(self.sites(runs)).tolist()
        last_corrected: dict[int, int] = {}
        places = defaultdict(list)
        for place, (key, run) in enumerate(zip(keys, runs, strict=True)):
            if place >= len(self.runs) and key in last_corrected:
                place = last_corrected.pop(key)
            places[place].append(run)
            if run.withdrawn in ("replaced", "retried"):
                last_corrected[key] = place
        self.runs = [run for place in sorted(places) for run in places[place]]

    def drop(self, runs: list[Run]) -> None:
        dropped = set(runs)
        self.runs = [run for run in self.runs if run not in dropped]

    def locate(self, runs: list[Run], keys: Array, positions: Array) -> None:
        """Point runs at their rows, given the keys and the positions of a pool's rows."""
        runs = [run for run in runs if not run.prior]
        rows = find_keys(row_keys(self.sites(runs)), keys)
        told_rows = find_keys(row_keys(self.inputs(runs)), keys)
        for run, row in zip(runs, np.where(rows < 0, told_rows, rows), strict=True):
            now = min(int(np.searchsorted(positions, run.position)), len(keys) - 1)
            if row < 0:
                run.position = -1
            elif positions[now] != run.position or keys[now] != keys[row]:  # a pool may repeat rows
                run.position = int(positions[row])


@dataclass
class Study:
    """Holds no oracle and no journal, so it can be saved."""

    learner: Learner
    dataset: Dataset
    sampler: Any
    sampling: str
    seed: int
    pool_sample: Grid | None = None  # of the grid, which it stands in for when loaded
    focus_digest: int = 0  # of the measure that the learner was last given
    sampler_is_current: bool = False
    sampler_has_extra: bool = False
    hinted: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)
    answer: Any = None

    grid: Grid | None = field(default=None, metadata=NOT_SAVED)
    region: tuple[Array, Array] | None = field(default=None, metadata=NOT_SAVED)  # a goal's measure
    cached_feasibility: tuple[Any, Feasibility] | None = field(default=None, metadata=NOT_SAVED)
    extra: Callable[[Any], Any] | None = field(default=None, metadata=NOT_SAVED)

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.metadata != NOT_SAVED}

    def rng(self, *stream: int) -> np.random.Generator:
        """Seed by progress, so that a resumed study needs no stored generator."""
        return np.random.default_rng([self.seed, len(self.dataset.runs), *stream])

    @property
    def support(self) -> Grid | None:
        """The rows that stand for the pool, if one has been seen."""
        return self.grid or self.pool_sample

    def feasibility(self) -> Feasibility | None:
        """Return where the simulator will probably work; None until a run has failed."""
        dataset = self.dataset
        worked, failed = dataset.inputs(dataset.successes), dataset.inputs(dataset.failures)
        if not (len(worked) and len(failed)):
            return None
        state = len(worked), len(failed), len(dataset.runs) - len(dataset.in_force)
        if self.cached_feasibility is None or self.cached_feasibility[0] != state:
            pool = self.support.points if self.support else worked
            learned = Feasibility(worked, failed, pool, dataset.columns.one_hot, self.seed)
            self.cached_feasibility = state, learned
        return self.cached_feasibility[1]

    def measure(self) -> Array:
        """Return the support's measure, less the points that would probably fail."""
        assert self.support is not None
        measure, feasibility = self.support.measure, self.feasibility()
        likely = measure if feasibility is None else measure * (feasibility.on_pool > LIKELY)
        return likely if likely.any() else measure

    def in_domain(self, runs: list[Run]) -> Array:
        """Mark the runs that the pool covers. Earlier ones may be from a pool that was wider."""
        if self.support is None:
            return np.ones(len(runs), dtype=bool)
        sites, rows = self.dataset.sites(runs), self.support.points[self.support.measure > 0]
        low, high = rows.min(0), rows.max(0)
        slack = (high - low) * min(EDGE_GAPS / len(rows), MOST_EDGE) + 1e-7 * np.abs(high)
        is_inside = ((sites >= low - slack) & (sites <= high + slack)).all(1)
        for j in self.dataset.columns.categories:
            is_inside &= np.isin(sites[:, j], rows[:, j])
        is_inside |= np.array([run.position >= 0 for run in runs], dtype=bool)
        keys = row_keys(sites)
        is_weightless = among(keys, row_keys(self.support.points)) & ~among(keys, row_keys(rows))
        return is_inside & ~is_weightless

    def set_columns(self, columns: Columns) -> None:
        has_new_levels = columns.levels != self.dataset.columns.levels
        self.dataset.columns = columns
        if has_new_levels:
            self.restart()

    def set_pool(self, pool: Pool, n_samples: int) -> None:
        """Take up the pool that the next ``n_samples`` runs are chosen from."""
        dataset = self.dataset
        dataset.locate(dataset.runs, pool.keys, np.arange(len(pool.keys)))
        n_planned = len(dataset.in_force) + n_samples
        if not (grid := pool.grid(self.seed, n_samples)).equals(self.grid):
            self.grid, self.pool_sample = grid, grid.thinned(self.seed)
            self.cached_feasibility, self.region, self.sampler_is_current = None, None, False
        if not (self.learner.is_prepared or self.learner.is_trained):
            self._focus(grid.points, grid.measure, n_planned)
        self.dictionary(pool.points[:2])  # fails now if it is going to

    def check_takes_gradients(self, points: Array) -> None:
        """Refuse a learner that could not use derivatives, before they are paid for."""
        learner = self.learner
        if not learner.head_is_fitted:
            learner = Learner.of(learner.estimator, self.dataset.columns, self.seed)
        learner.check_takes_gradients(points)

    def _focus(self, points: Array, measure: Array, n_samples: int) -> None:
        digest = zlib.crc32(measure.tobytes(), zlib.crc32(np.ascontiguousarray(points).data))
        if digest != self.focus_digest and self.learner.see_pool(points, measure, n_samples):
            self.focus_digest = digest

    def restart(self) -> None:
        """Begin again with an untrained learner, as a warm one would remember a withdrawn run."""
        self.learner = Learner.of(self.learner.estimator, self.dataset.columns, self.seed)
        self.focus_digest, self.cached_feasibility, self.sampler_is_current = 0, None, False
        self.answer = None
        for run in self.dataset.runs:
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
        values = np.asarray(self.extra(self.learner.as_users_table(X)), dtype=np.float64)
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
        slopes = self.dictionary_slopes(points, values)
        sampler.fit(values, sample_weight=measure, **({} if slopes is None else {"dB": slopes}))
        return True

    def christoffel(self, X: Array) -> Array:
        return np.square(self.measured(self.sampler, X)).mean(2).sum(1)

    def measured(self, sampler: Any, X: Array) -> Array:
        """Return what runs here measure of the sampler's basis: (points, measurements, rank)."""
        values = self.dictionary(X)
        slopes = self.dictionary_slopes(X, values)
        parts = [values] if slopes is None else [values, *slopes.transpose(2, 0, 1)]
        return np.stack([np.asarray(sampler.transform(part)) for part in parts], axis=1)

    def dictionary_slopes(self, X: Array, values: Any) -> Array | None:
        """Return the dictionary's secants by the standardised inputs, if runs measure derivatives.

        A few fixed mixtures stand for many inputs.
        """
        is_wanted = self.sampling == "christoffel" and has_fit_parameter(self.sampler, "dB")
        dY = self.dataset.gradients(self.dataset.successes) if is_wanted else None
        if dY is None or self.support is None:
            return None
        if not (known := np.isfinite(dY).any(1).mean(0) > 1 / 2).any():
            return None
        grid, axes = self.support.points, np.eye(len(known))[known]
        if len(axes) > MOST_SECANTS:
            mixtures = np.random.default_rng(0).normal(size=(len(axes), MOST_SECANTS))
            axes = np.linalg.qr(mixtures)[0].T @ axes * np.sqrt(len(axes) / MOST_SECANTS)
        low, high = np.minimum(grid.min(0), X), np.maximum(grid.max(0), X)
        ends = [(X + step).clip(low, high) for step in SECANT_STEP * axes * grid.std(0)]
        return np.stack([self.dictionary(end) - values for end in ends], axis=2) / SECANT_STEP

    @property
    def untrained_runs(self) -> list[Run]:
        """The successful runs that the learner has not been trained on."""
        return [run for run in self.dataset.successes if not run.weight]

    @property
    def must_restart(self) -> bool:
        """Whether the learner has been trained on a run that was withdrawn since."""
        return any(run.weight and run.withdrawn for run in self.dataset.runs)

    @property
    def is_behind(self) -> bool:
        return bool(self.untrained_runs) or self.must_restart

    def train(self, weights: Array) -> None:
        dataset, runs, learner = self.dataset, self.dataset.successes, self.learner
        assert dataset.outputs is not None
        is_new = not (learner.is_prepared or learner.is_trained)
        if self.support is not None and is_new:
            self._focus(self.support.points, self.support.measure, len(runs))
        if self.region is not None:
            self._focus(*self.region, len(runs))
        elif self.support is not None and (self.grid is not None or is_new):
            self._focus(self.support.points, self.measure(), len(runs))
        self.sampler_is_current = False
        Y = _without_overflow(dataset.results(runs))
        learner.fit_estimator(
            dataset.inputs(runs), Y, weights, dataset.outputs, dataset.gradients(runs)
        )
        for run, weight in zip(runs, weights.tolist(), strict=True):
            run.weight = weight


def _without_overflow(Y: Array) -> Array:
    """Cap results that would crash the learner, at this training and at every resumption."""
    is_tame = np.abs(Y) <= OVERFLOW
    cap = np.abs(Y[is_tame]).max(initial=OVERFLOW_STAND_IN)
    return Y.clip(-cap, cap) if is_tame.any() else Y
