"""Spending the runs on a surrogate that is accurate over the whole pool."""

import numpy as np

from .._core.rows import priority_sample, row_keys
from .._core.typing import Array, Posterior
from ..gp import ScaledPosterior, SumPosterior
from ..journal import Choice
from ..sampling import DictionaryPosterior, choose_batch, draw_distinct
from ._loop import automatic_schedule
from ._plausibility import flag_wild_results, hint_at_relative_error
from ._pool import CANDIDATES_A_RUN, Pool
from ._strategy import LAST_RESORT, Strategy, space_filling_prior
from ._study import Study

# These samplings pick distinct rows greedily, by how much each reduces a variance.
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

    def __init__(self, study: Study, count_repeats: bool) -> None:
        super().__init__(study)
        self.count_repeats = count_repeats

    @property
    def may_exceed_pool(self) -> bool:
        """Only draws with replacement can."""
        return self.count_repeats and self.study.sampling not in BY_VARIANCE

    def split_budget(self, budget: int, takes_whole_pool: bool) -> list[int]:
        if takes_whole_pool or budget == 0:  # there is nothing to choose
            return [budget]
        dataset = self.study.dataset
        n_prior = sum(run.prior for run in dataset.successes)
        return automatic_schedule(budget, dataset.columns.n_features, n_prior)

    def limit_request(self, n_samples: int, pool: Pool) -> int:
        return min(n_samples, self.study.dataset.count_free(pool))

    def choose(self, n_samples: int, pool: Pool) -> Choice:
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
        self, measure: Array, n_samples: int, rng: np.random.Generator
    ) -> Array:
        """Return the rows of the grid that most reduce the mean variance under ``measure``."""
        study = self.study
        assert study.grid is not None
        n_candidates = max(CANDIDATES, CANDIDATES_A_RUN * n_samples)
        rows, inclusion = priority_sample(measure, n_candidates, rng)
        if len(rows) == n_samples:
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
        return rows[choose_batch(posterior, points, weights, given_points, n_samples, rng)]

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
