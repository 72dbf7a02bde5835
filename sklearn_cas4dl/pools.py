"""Pools of candidates from bounds or distributions."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
from scipy import stats

from ._core.typing import Array, Seed
from ._core.validation import check_count, draw_seed, import_extra
from .tables import Columns

MOST_DRAWS = 2**22

Quantile = Callable[[Array], Array]


class Domain:
    """The inputs of `make_pool`, as a map from the unit cube to encoded points."""

    def __init__(self, inputs: Sequence[Any] | Mapping[str, Any]) -> None:
        named = dict(inputs) if isinstance(inputs, Mapping) else dict(enumerate(inputs))
        if not named:
            raise ValueError("inputs is empty; give bounds or a distribution for each input.")
        self.quantiles, kinds, levels = map(
            list, zip(*map(_read_input, named.items()), strict=True)
        )
        self.columns = Columns(None, kinds, levels)
        if isinstance(inputs, Mapping):
            import_extra("pandas", "pandas")
            self.columns = Columns(list(inputs), kinds, levels, "pandas")

    def points(self, unit: Array) -> Array:
        """Map rows inside the open unit cube; `columns` decodes the result."""
        points = np.column_stack([q(u) for q, u in zip(self.quantiles, unit.T, strict=True)])
        if not np.isfinite(points).all():
            raise ValueError("A distribution gives NaN or infinity; check its parameters.")
        return points.astype(np.float64, copy=False)


def _read_input(item: tuple[Any, Any]) -> tuple[Quantile, str, list[Any] | None]:
    """Return an input's quantile function, its kind, and its levels if it is a category."""
    name, given = item
    if (quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is not None:
        return quantile, "float", None
    if isinstance(given, range) and given:
        return lambda u: given.start + given.step * _level(u, len(given)), "integer", None
    is_list = np.iterable(given) and not isinstance(given, str | Mapping | Iterator)
    is_text = is_list and any(isinstance(v, str | bool | np.bool_) for v in given)
    if is_text or (isinstance(given, Set) and given):
        return _read_levels(name, list(given))
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not -np.inf < low <= high < np.inf:
        raise ValueError(
            f"Input {name!r} must be a finite (low, high) pair with low <= high, a distribution "
            "such as scipy.stats.norm(0, 1), or levels: a list of strings, a set or a range; got "
            f"{given!r}."
        )
    return lambda u: low + (high - low) * u, "float", None


def _read_levels(name: Any, given: list[Any]) -> tuple[Quantile, str, list[Any] | None]:
    if any(isinstance(level, str) for level in given):
        table = np.array(given, dtype=object)[:, None]
        levels = Columns.of(table, f"input {name!r}").levels[0]
        assert levels is not None
        return lambda u: _level(u, len(levels)), "category", levels
    numbers = np.unique(given)
    if numbers.dtype.kind not in "biuf" or not np.isfinite(numbers).all():
        raise ValueError(f"Input {name!r} must have text or finite numbers as levels; got {given}.")
    kind = {"b": "boolean", "f": "float"}.get(numbers.dtype.kind, "integer")
    return lambda u: numbers[_level(u, len(numbers)).astype(int)], kind, None


def _level(unit: Array, n_levels: int) -> Array:
    return np.minimum(np.floor(unit * n_levels), n_levels - 1)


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
        For each input, a ``(low, high)`` pair, a ``scipy.stats`` distribution, or equally likely
        levels: a list of strings (a category), or a ``set`` or ``range`` of numbers. A dict
        names the inputs, and needs pandas.
    n_points : int, default=8192
        Rows in the pool. Candidates cost nothing until they are run.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain.
    random_state : int, Generator or RandomState, optional
        Seeds the scrambling. A study resumes from its journal only on the same pool.

    Returns
    -------
    ndarray or DataFrame of shape (n_points, n_inputs)
        A DataFrame if the inputs are named; else an array, of objects if it holds strings.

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
    domain = Domain(inputs)
    as_given, n_inputs = domain.columns.decode, domain.columns.n_features
    sobol = stats.qmc.Sobol(n_inputs, rng=draw_seed(random_state))
    kept = np.empty((0, n_inputs))
    while len(kept) < n_points:
        if sobol.num_generated >= max(MOST_DRAWS, 4 * n_points):
            raise ValueError(
                f"Only {len(kept)} of {sobol.num_generated:,} points meet the constraint. "
                "Tighten the bounds around the domain, or ask for fewer points."
            )
        size = sobol.num_generated or 1 << (int(n_points) - 1).bit_length()
        unit = sobol.random(size) + 2.0**-31  # half a step, as a quantile of 0 can be infinite
        points = domain.points(unit)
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
