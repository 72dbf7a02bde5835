"""Spending a budget of runs with a sampler that draws with replacement."""

from typing import Any

import numpy as np

from .._core.typing import Array


def draw_distinct(
    sampler: Any, draws: Array, free: Array, n_samples: int, rng: np.random.Generator
) -> Array:
    """Extend ``draws`` until they hold ``n_samples`` distinct rows with ``free`` mass.

    Repeats stay in, as they count in the loss. Rows that the sampler will not reach (a nearly
    spent pool, a dictionary that vanishes there) are made up uniformly.
    """
    for _ in range(10):
        rows, first = np.unique(draws, return_index=True)
        arrivals = np.sort(first[free[rows] > 0])
        if len(arrivals) >= n_samples:
            return draws if len(draws) == n_samples else draws[: arrivals[n_samples - 1] + 1]
        # Algorithm 1 lists its draws by basis function; shuffled, any prefix is a fair sample.
        more = sampler.sample(max(n_samples, sampler.rank_))[0]
        draws, kept = np.append(draws, rng.permutation(more)), len(draws)
    draws, rest = draws[:kept], free.copy()
    rest[draws] = 0
    filler = rng.choice(len(rest), n_samples - len(arrivals), replace=False, p=rest / rest.sum())
    return np.append(draws, filler)
