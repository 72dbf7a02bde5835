"""Spending the runs on a surrogate that is accurate over the whole pool."""

from dataclasses import replace

import numpy as np

from .._core.rows import find_keys, priority_sample, row_keys
from .._core.typing import Array, Posterior
from ..gp import ScaledPosterior, SumPosterior
from ..journal import Choice
from ..sampling import DictionaryPosterior, choose_batch, draw_distinct
from ._loop import automatic_schedule
from ._plausibility import flag_wild_results, hint_at_relative_error
from ._pool import CANDIDATES_A_RUN, Pool
from ._repeats import choose_test_of_noise, has_shown_noise, may_test_for_noise
from ._strategy import LAST_RESORT, Strategy, space_filling_prior
from ._study import Study

# These samplings pick rows greedily, by how much each reduces a variance. Only they repeat runs.
BY_VARIANCE = ("tangent", "space-filling")
# They look at this many rows in a round, or at `CANDIDATES_A_RUN` a run if that is more.
CANDIDATES = 8192
# The mean variance of a posterior is estimated at this many of the candidates.
SCALE_ROWS = 512
# This share of a space-filling design's variance is even; the rest follows the learner's spread.
EVEN_SHARE = 0.25
# A run's weight is one over the Christoffel function, which is taken to be at least this.
LEAST_CHRISTOFFEL = 1e-6


class PoolStrategy(Strategy):
    """Chooses rows of the pool by the study's ``sampling``."""

    def __init__(self, study: Study, count_repeats: bool, is_lookup: bool) -> None:
        super().__init__(study)
        self.count_repeats = count_repeats
        # A table has one answer a row, however often it is read.
        self._can_repeat = study.sampling in BY_VARIANCE and not is_lookup

    @property
    def may_exceed_pool(self) -> bool:
        """Only draws with replacement can."""
        return self.count_repeats and self.study.sampling not in BY_VARIANCE

    @property
    def may_repeat(self) -> bool:
        if not self._can_repeat:
            return False
        return may_test_for_noise(self.study) or has_shown_noise(self.study.dataset)

    def split_budget(self, budget: int, takes_whole_pool: bool) -> list[int]:
        if takes_whole_pool or budget == 0:  # there is nothing to choose
            return [budget]
        dataset = self.study.dataset
        n_prior = sum(run.prior for run in dataset.successes)
        return automatic_schedule(budget, dataset.columns.n_features, n_prior)

    def choose(self, n_samples: int, pool: Pool) -> Choice:
        dataset = self.study.dataset
        if self._can_repeat and has_shown_noise(dataset):
            choice = self._choose_with_repeats(n_samples, pool)
        else:
            if not self.may_exceed_pool:
                n_samples = min(n_samples, dataset.count_free(pool))
            if n_samples:
                return self._choose_without_repeats(n_samples, pool)
            choice = self._choose_test_of_noise(pool)
        return replace(choice, repeats=dataset.next_repeats(row_keys(choice.points)))

    def _choose_with_repeats(self, n_samples: int, pool: Pool) -> Choice:
        """Used rows compete with the others, unless their runs have only failed."""
        study = self.study
        assert study.grid is not None
        keys = row_keys(study.grid.points)
        may_run = ~study.dataset.only_failed(keys)
        measure = study.measure() * may_run
        if not measure.any():
            measure = study.grid.measure * may_run
        if not measure.any():
            return pool.take([])
        # A model that sees mostly noise would pile a batch on a few points, and never learn
        # better. So a batch lists a point twice only if unused rows could not fill it.
        n_unused = int(np.count_nonzero(measure * study.dataset.unused(keys)))
        rows = self._choose_by_variance(measure, n_samples, study.rng(), n_unused < n_samples)
        return pool.take(study.grid.positions[rows])

    def _choose_test_of_noise(self, pool: Pool) -> Choice:
        if not self._can_repeat:
            return pool.take([])
        dataset = self.study.dataset
        runs = dataset.successes
        positions = find_keys(row_keys(dataset.sites(runs)), pool.keys, pool.measure > 0)
        position_of = {run: row for run, row in zip(runs, positions, strict=True) if row >= 0}
        repeated = choose_test_of_noise(self.study, list(position_of))
        if repeated is None:
            return pool.take([])
        return pool.take([position_of[repeated]])

    def _choose_without_repeats(self, n_samples: int, pool: Pool) -> Choice:
        study = self.study
        assert study.grid is not None
        rng = study.rng()
        is_unused = study.dataset.unused(row_keys(study.grid.points))
        measure = study.measure()
        if np.count_nonzero(measure * is_unused) < n_samples:
            measure = measure + LAST_RESORT * study.grid.measure
        unused_measure = measure * is_unused

        if study.sampling in BY_VARIANCE:
            rows = self._choose_by_variance(unused_measure, n_samples, rng)
        elif study.sampling == "christoffel" and study.fit_sampler():
            rows = study.sampler.sample(n_samples)[0]
            if not self.count_repeats:
                rows = draw_distinct(study.sampler, rows, unused_measure, n_samples, rng)
        else:
            mass = measure if self.count_repeats else unused_measure
            rows = rng.choice(len(mass), n_samples, replace=self.count_repeats, p=mass / mass.sum())
        return pool.take(study.grid.positions[rows])

    def _choose_by_variance(
        self, measure: Array, n_samples: int, rng: np.random.Generator, may_repeat: bool = False
    ) -> Array:
        """Return the rows of the grid that most reduce the mean variance under ``measure``."""
        study = self.study
        assert study.grid is not None
        n_candidates = max(CANDIDATES, CANDIDATES_A_RUN * n_samples)
        rows, inclusion = priority_sample(measure, n_candidates, rng)
        if len(rows) == n_samples and not may_repeat:
            return rows
        points = study.grid.points[rows]
        weights = measure[rows] / inclusion

        # A learner's posterior knows the finished runs already. A prior must be given them all.
        if study.learner.is_trained and study.sampling == "tangent":
            posterior = study.learner.posterior()
            given = study.dataset.pending
        else:
            posterior = self._prior_scaled_by_spread(points)
            given = study.dataset.in_force
        if study.extra is not None:
            posterior = self._with_extra_dictionary(posterior, points, study.grid.points)

        chances = study.chances_on_support()
        if chances is not None:
            weights *= chances[rows] + LAST_RESORT
        given_points = study.dataset.inputs(given)
        picks = choose_batch(posterior, points, weights, given_points, n_samples, rng, may_repeat)
        return rows[picks]

    def _prior_scaled_by_spread(self, points: Array) -> Posterior:
        """Fill the space, but more densely where a trained learner with no posterior is unsure.

        The prior's variance at x is multiplied by EVEN_SHARE + (1 - EVEN_SHARE) v(x), where v is
        the learner's squared spread over its mean at the points, averaged over the outputs.
        """
        learner = self.study.learner
        prior = space_filling_prior(self.study, points)
        if not learner.is_trained:
            return prior
        spread = learner.spread(points)
        if spread is None:
            return prior
        mean_variance = np.mean(spread**2, axis=0)
        is_informative = np.isfinite(mean_variance) & (mean_variance > 0)
        if not is_informative.any():
            return prior

        def scale(X: Array) -> Array:
            spread = learner.spread(X)
            assert spread is not None
            ratios = np.square(spread)[:, is_informative] / mean_variance[is_informative]
            relative_variance = np.nan_to_num(ratios).mean(axis=1)
            return np.sqrt(EVEN_SHARE + (1 - EVEN_SHARE) * relative_variance)

        return ScaledPosterior(prior, scale, prior.noise)

    def _with_extra_dictionary(self, posterior: Posterior, points: Array, grid: Array) -> Posterior:
        """Add the user's dictionary, with both terms scaled to a mean variance of 1."""
        dataset = self.study.dataset
        seen = dataset.inputs(dataset.successes)
        of_extra = DictionaryPosterior(self.study.dictionary().extra_values, grid, seen)
        terms = []
        for term in (posterior, of_extra):
            mean_variance = term.variance(points[:SCALE_ROWS]).mean()
            weight = 1 / mean_variance if mean_variance > 0 else 1.0
            terms.append((weight, term))
        return SumPosterior(terms)

    def review_results(self) -> None:
        flag_wild_results(self.study)
        hint_at_relative_error(self.study)

    def weigh(self, draws: Array) -> Array:
        """Christoffel sampling draws x in proportion to K(x), which the weights 1 / K(x) undo."""
        study = self.study
        if study.sampling != "christoffel" or not study.fit_sampler():
            return draws
        christoffel = study.christoffel(study.dataset.inputs(study.dataset.successes))
        return draws / np.maximum(christoffel, LEAST_CHRISTOFFEL)

    @property
    def needs_sampler(self) -> bool:
        return self.study.sampling == "christoffel"

    def update_answer(self, is_final: bool) -> None:
        """The trained learner is the whole answer."""

    @property
    def error_key(self) -> str:
        """An error over the output's size would not do: an offset, as of kelvin, makes it small."""
        if self.study.learner.measure == "relative":
            return "error_estimate"
        return "spread_error_estimate"
