"""Pools of candidates from bounds or distributions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from ._typing import Seed
from ._validation import check_count, draw_seed, import_extra

MOST_DRAWS = 2**22


def _distribution(name: object, given: Any) -> Any:
    """Return the quantile function of a distribution or of a (low, high) pair."""
    if (quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is not None:
        return quantile
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low <= high < np.inf:
        raise ValueError(
            f"Input {name!r} must be a finite (low, high) pair with low <= high, or a "
            f"distribution such as scipy.stats.norm(0, 1); got {given!r}."
        )
    return lambda u: low + (high - low) * u


def make_pool(
    inputs: Sequence[Any] | Mapping[str, Any],
    n_points: int = 8192,
    *,
    constraint: Callable[[Any], Any] | None = None,
    random_state: Seed = None,
) -> Any:
    """Make a pool of scrambled Sobol points.

    Parameters
    ----------
    inputs : sequence or dict
        For each input, a ``(low, high)`` pair or a ``scipy.stats`` distribution. A dict names
        them, and needs pandas.
    n_points : int, default=8192
        Rows in the pool. Candidates cost nothing until they are run.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain.
    random_state : int, Generator or RandomState, optional
        Seeds the scrambling. A study resumes from its journal only on the same pool.

    Returns
    -------
    ndarray or DataFrame of shape (n_points, n_inputs)
        A DataFrame if the inputs are named.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_cas4dl import make_pool
    >>> inputs = {"length": (1, 2), "load": stats.norm(10, 1)}
    >>> pool = make_pool(inputs, 1000, constraint=lambda X: X.length * X.load < 18, random_state=0)
    >>> pool.shape
    (1000, 2)
    """
    check_count(n_points, "n_points")
    named = dict(inputs) if isinstance(inputs, Mapping) else dict(enumerate(inputs))
    if not named:
        raise ValueError("inputs is empty; give bounds or a distribution for each input.")
    quantiles = [_distribution(*item) for item in named.items()]
    pandas = import_extra("pandas", "pandas") if isinstance(inputs, Mapping) else None

    def as_given(points: Any) -> Any:
        return points if pandas is None else pandas.DataFrame(points, columns=list(named))

    sobol = stats.qmc.Sobol(len(named), rng=draw_seed(random_state))
    kept = np.empty((0, len(named)))
    while len(kept) < n_points:
        if sobol.num_generated >= max(MOST_DRAWS, 4 * n_points):
            raise ValueError(
                f"Only {len(kept)} of {sobol.num_generated:,} points meet the constraint. "
                "Tighten the bounds around the domain, or ask for fewer points."
            )
        size = sobol.num_generated or 1 << (int(n_points) - 1).bit_length()
        unit = sobol.random(size) + 2.0**-31  # half a step, as a quantile of 0 can be infinite
        points = np.column_stack([q(u) for q, u in zip(quantiles, unit.T, strict=True)])
        if not np.isfinite(points).all():
            raise ValueError("A distribution gives NaN or infinity; check its parameters.")
        if constraint is not None:
            inside = np.asarray(constraint(as_given(points.copy())))
            if inside.shape != (size,) or inside.dtype != bool:
                raise ValueError(
                    f"constraint must return one boolean a point, shape ({size},); got "
                    f"{inside.dtype} of shape {inside.shape}."
                )
            points = points[inside]
        kept = np.vstack([kept, points])
    return as_given(kept[:n_points].copy())
