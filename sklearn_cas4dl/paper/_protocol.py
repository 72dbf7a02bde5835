"""The published protocol of Adcock, Cardenas and Dexter (arXiv:2208.12190)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import problems
from .._core.typing import Array, Seed
from .._core.validation import check_count, check_option, draw_seed
from ..learning import CAS4DLRegressor
from ..network import DNNRegressor

FUNCTIONS = {"f1": problems.f1, "f2": problems.f2, "f3": problems.f3, "f4": problems.f4}
GRID_SIZES = {1: 10_000, 2: 10_000, 4: 20_000, 8: 50_000, 16: 100_000}
SCHEDULE = (1000, 1400, 1900, 2300, 2800, 3200, 3700, 4100, 4600, 5000)
EPOCHS_A_ROUND = 5000


def published_grid(dim: int, random_state: Seed = None) -> Array:
    """Draw the paper's pool: ``GRID_SIZES[dim]`` uniform points of [-1, 1]^dim."""
    if dim not in GRID_SIZES:
        raise ValueError(f"The paper has grids for dim in {list(GRID_SIZES)}; got {dim!r}.")
    return np.random.default_rng(draw_seed(random_state)).uniform(-1, 1, (GRID_SIZES[dim], dim))


def published_protocol(
    oracle: Callable[[Any], Any] | None = None,
    activation: str = "tanh",
    architecture: tuple[int, int] = (5, 50),
    sampling: str = "christoffel",
    *,
    n_rounds: int = len(SCHEDULE),
    random_state: Seed = None,
) -> CAS4DLRegressor:
    """Set up a study as the paper does.

    Parameters
    ----------
    oracle : callable, optional
        The function to learn. A field gets one network with an output a node.
    activation : str, default="tanh"
        The paper uses ``"relu"``, ``"tanh"`` and ``"elu"``.
    architecture : (int, int), default=(5, 50)
        The paper's L x N, which has L + 1 hidden layers of N units.
    sampling : {"christoffel", "uniform"}, default="christoffel"
        The paper's CAS and MC. Both get the same training.
    n_rounds : int, default=10
        Stop early; the learning rate still falls as it would over all ten rounds.
    random_state : int, Generator or RandomState, optional
        Seeds the network and the samples.

    Returns
    -------
    CAS4DLRegressor
        Unfitted; fit it to a `published_grid`.

    Examples
    --------
    >>> from sklearn_cas4dl.paper import FUNCTIONS, published_protocol
    >>> published_protocol(FUNCTIONS["f1"], "elu", (10, 100), n_rounds=2).n_samples
    [1000, 1400]
    """
    check_option(sampling, "sampling", ("christoffel", "uniform"))
    check_count(n_rounds, "n_rounds")
    if n_rounds > len(SCHEDULE):
        raise ValueError(f"The paper has {len(SCHEDULE)} rounds; got n_rounds={n_rounds}.")
    depth, width = architecture
    network = DNNRegressor(
        (width,) * (depth + 1),
        activation=activation,
        solver="adam",
        max_iter=EPOCHS_A_ROUND,
        learning_rate=1e-3,
        final_learning_rate=5e-7,
        decay_epochs=EPOCHS_A_ROUND * len(SCHEDULE),
        init_std=0.1,
        output_bias=False,
        scale=False,
        dtype="float32",
    )
    return CAS4DLRegressor(
        network,
        oracle=oracle,
        n_samples=list(SCHEDULE[:n_rounds]),
        sampling=sampling,
        count_repeats=True,
        random_state=random_state,
    )
