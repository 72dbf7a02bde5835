"""Finding the few inputs that matter among many, with a greedy polynomial.

Here a term is a row of four numbers: an input and its degree, and a second input and its degree.
Unlike a degree for every input, that keeps the cost in proportion to the inputs.
"""

from itertools import combinations, product

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata

from ..._core.typing import Array
from ...gp import Observations
from ._polynomial_search import TermSearch
from ._polynomial_terms import TERMS_A_POINT, TermLimits

MOST_ROWS = 1024
MOST_TERMS = 100
# An input's own effect may have two whole waves. Its factor in a product is plainer.
OWN_DEGREES = range(1, 7)
PRODUCT_DEGREES = range(1, 5)
# The first pass has only the inputs' own effects. Each further one adds the last one's products.
N_PASSES = 3
# So many of the inputs found are tried in a product with every other input.
N_PARTNERS = 5
# The best of p useless terms gains 2 log(p) times the noise (Foster and George, 1994). With a lower
# charge than that, the search would go on to fit the runs by chance.
STRICTNESS = 2.0


def find_relevant_inputs(runs: Observations, most: int) -> Array:
    """Return the positions of at least one input and at most ``most``, in ascending order."""
    runs = runs.standardised().thinned(MOST_ROWS)
    n_rows, n_inputs = runs.X.shape
    # Ranks are spread evenly, so that a few remote values cannot pass for an effect.
    evenly = (2 * rankdata(runs.X, axis=0) - 1) / n_rows - 1
    legendre = legvander(evenly, max(OWN_DEGREES))  # (n_rows, n_inputs, degrees)
    row_scale = np.sqrt(runs.weights)

    def columns_of(terms: Array) -> Array:
        first, first_degree, second, second_degree = terms.T
        columns = legendre[:, first, first_degree] * row_scale[:, None]
        columns *= legendre[:, second, second_degree]
        return columns

    most_terms = min(MOST_TERMS, int(TERMS_A_POINT * n_rows))
    targets = runs.Y[:, 0] * row_scale
    search = TermSearch(columns_of, targets, TermLimits.none(), most_terms, STRICTNESS)
    found: list[int] = []
    for _ in range(N_PASSES):
        ranking = search.rank(_candidates(n_inputs, found[:most]))
        # The first term is the constant. One more is kept even if it does not pay.
        found = _inputs_of(ranking.terms[: max(ranking.n_best, 2)])
    return np.sort(found[:most] or [0])


def _candidates(n_inputs: int, found: list[int]) -> Array:
    """List the constant, each input's own effects, and products with the inputs found so far.

    Products among those explain what they can, so that weaker inputs stand out from the rest.
    """
    terms = [(0, 0, 0, 0)]
    terms += [(j, degree, 0, 0) for j, degree in product(range(n_inputs), OWN_DEGREES)]
    for first, second in combinations(found, 2):
        terms += [(first, a, second, b) for a, b in product(PRODUCT_DEGREES, repeat=2)]
    others = sorted(set(range(n_inputs)) - set(found))
    terms += [(partner, 1, j, 1) for partner, j in product(found[:N_PARTNERS], others)]
    return np.array(terms)


def _inputs_of(terms: Array) -> list[int]:
    """List the inputs that the terms vary with, in the order in which they first appear."""
    factors = terms.reshape(-1, 2).tolist()
    return list(dict.fromkeys(j for j, degree in factors if degree))
