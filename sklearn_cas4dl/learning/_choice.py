"""Choosing the next batch of a study."""

import numpy as np

from .._core.rows import priority_sample, row_keys
from .._core.typing import Array, Posterior
from ..gp import SumPosterior
from ..sampling import DictionaryPosterior, SmoothPrior, choose_batch, draw_distinct
from ._study import Study

CANDIDATES = 8192  # that tangent sampling looks at in one round


def choose(study: Study, n_samples: int, count_repeats: bool) -> Array:
    """Return positions in the pool. Only draws that count repeats, or Christoffel's, repeat any."""
    assert study.grid is not None
    rng, measure = study.rng(), study.measure()
    unused = study.ledger.unused(row_keys(study.grid.points))
    if np.count_nonzero(measure * unused) < n_samples:
        measure = measure + 1e-9 * study.grid.measure  # only unlikely points are left
    if study.sampling == "christoffel" and study.fit_sampler():
        draws = study.sampler.sample(n_samples)[0]
        if not count_repeats:
            draws = draw_distinct(study.sampler, draws, measure * unused, n_samples, rng)
    elif study.sampling == "tangent":
        draws = _by_variance(study, measure * unused, n_samples, rng)
    else:
        mass = measure if count_repeats else measure * unused
        draws = rng.choice(len(mass), n_samples, replace=count_repeats, p=mass / mass.sum())
    return study.grid.positions[draws]


def _by_variance(study: Study, free: Array, n_samples: int, rng: np.random.Generator) -> Array:
    assert study.grid is not None
    rows, inclusion = priority_sample(free, max(CANDIDATES, 4 * n_samples), rng)
    if len(rows) == n_samples:
        return rows
    points, ledger = study.grid.points[rows], study.ledger
    posterior: Posterior
    if study.learner.is_trained:
        posterior, given = study.learner.posterior(), ledger.pending
    else:
        posterior, given = smooth_prior(study, points), ledger.in_force
    if study.extra is not None:
        posterior = _joined(study, posterior, points[:512])
    chance = study.chance()
    weights = free[rows] / inclusion * (1 if chance is None else chance[rows] + 1e-9)
    return rows[choose_batch(posterior, points, weights, ledger.inputs(given), n_samples, rng)]


def smooth_prior(study: Study, points: Array) -> Posterior:
    """What makes a batch fill the space, as the learner will see it."""
    return SumPosterior([(1.0, SmoothPrior(study.learner.warp(points)))], study.learner.warp)


def _joined(study: Study, posterior: Posterior, sample: Array) -> Posterior:
    """Give the user's dictionary as much say as the learner."""
    assert study.grid is not None
    seen = study.ledger.inputs(study.ledger.successes)
    fixed = DictionaryPosterior(study.extra_values, study.grid.points, seen)
    sizes = [(term.variance(sample).mean(), term) for term in (posterior, fixed)]
    return SumPosterior([(1 / size if size > 0 else 1.0, term) for size, term in sizes])
