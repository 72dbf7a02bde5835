"""Pools of candidates from bounds or distributions."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special, stats

from ._core.shares import Ranges, Shares
from ._core.sums import INSTEAD_OF_EXACT_SUM, shares_in_constraint
from ._core.typing import Array, Seed
from ._core.validation import check_count, draw_seed, import_extra
from .tables import Columns

MOST_DRAWS = 2**22
MOST_DEVIATIONS = 8.0  # beyond this, the normal distribution function rounds to 1
LARGEST_COUNT = 2**40  # beyond this, a continuous law's values may all be whole by rounding

_IS_SEEDED: dict[str, bool] = {}  # of the pools that this process has made, by their labels

Quantile = Callable[[Array], Array]


class TightConstraintError(ValueError):
    """Too few points meet a constraint to fill a pool. The arguments count them, and all drawn."""

    @property
    def finding(self) -> str:
        n_kept, n_drawn = self.args
        return f"Only {n_kept} of {n_drawn:,} points meet the constraint."

    def __str__(self) -> str:
        advice = "Tighten the bounds around the domain, or ask for fewer points."
        return f"{self.finding} {advice} {INSTEAD_OF_EXACT_SUM}"


class Domain:
    """The inputs of `make_pool`, as a map from the unit cube to encoded points.

    ``copula`` is the correlation matrix of their Gaussian copula, or None if they are independent.
    """

    def __init__(self, inputs: Sequence[Any] | Mapping[str, Any], correlation: Any = None) -> None:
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
        self.copula = None
        if correlation is not None:
            self.copula = _copula(_rank_correlations(correlation, list(named)), self, list(named))

    def points(self, unit: Array) -> Array:
        """Map rows inside the open unit cube; `columns` decodes the result."""
        if self.copula is not None:
            normal = special.ndtri(unit) @ np.linalg.cholesky(self.copula).T
            unit = special.ndtr(normal.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS))
        points = np.column_stack([q(u) for q, u in zip(self.quantiles, unit.T, strict=True)])
        if not np.isfinite(points).all():
            raise ValueError("A distribution gives NaN or infinity; check its parameters.")
        return points.astype(np.float64, copy=False)

    def share_ranges(self) -> Ranges:
        """Return the ranges of the inputs that could be shares: uniform, and never negative."""
        if self.copula is not None:
            return {}
        # No evenly spaced levels lie at these places.
        places = np.sqrt(np.linspace(0, 1, 8))
        ranges = {}
        for j, quantile in enumerate(self.quantiles):
            if self.columns.kinds[j] != "float":
                continue
            values = quantile(places)
            low = float(values[0])
            high = float(values[-1])
            if 0 <= low < high < np.inf and np.allclose((values - low) / (high - low), places):
                ranges[j] = (low, high)
        return ranges


def meets(constraint: Callable[[Any], Any] | None, points: Array, columns: Columns) -> Array:
    """Mark the points that are inside the user's domain."""
    if constraint is None or not len(points):
        return np.ones(len(points), dtype=bool)
    inside = np.asarray(constraint(columns.decode(points.copy())))
    if inside.shape != (len(points),) or inside.dtype != bool:
        raise ValueError(
            f"constraint must return one boolean a point, shape ({len(points)},); got "
            f"{inside.dtype} of shape {inside.shape}."
        )
    return inside


def as_pairs(correlation: Any) -> Any:
    """Turn a labelled matrix, such as ``DataFrame.corr`` gives, into a dict of pairs of names."""
    if not hasattr(correlation, "columns"):
        return correlation
    columns = list(correlation.columns)
    rows = list(getattr(correlation, "index", columns))
    rows = columns if rows == list(range(len(columns))) else rows
    values = np.asarray(correlation, dtype=np.float64)
    return {(rows[i], columns[j]): float(value) for (i, j), value in np.ndenumerate(values)}


def _rank_correlations(given: Any, names: list[Any]) -> Array:
    size, given = len(names), as_pairs(given)
    form = f"pairs, such as {{{tuple(names[:2])!r}: 0.7}}, or a {size} x {size} matrix"
    if not isinstance(given, Mapping):
        try:
            matrix = np.asarray(given, dtype=np.float64).reshape(np.shape(given))
        except (TypeError, ValueError):
            matrix = np.empty(0)
        if matrix.shape != (size, size):
            raise ValueError(f"correlation must be {form}; got {given!r:.80}.")
        given = {(names[i], names[j]): value for (i, j), value in np.ndenumerate(matrix)}
    matrix = np.where(np.eye(size), 1, np.nan)
    for pair, value in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise ValueError(f"correlation must be {form}; got the key {pair!r}.")
        if unknown := [name for name in pair if name not in names]:
            raise ValueError(f"correlation names {unknown[0]!r}, but the inputs are {names}.")
        i, j = map(names.index, pair)
        if not isinstance(value, Real) or not (i == j or -1 < float(value) < 1):
            raise ValueError(
                f"correlation of {pair} must be above -1 and below 1; got {value}. An input that "
                "follows from another is better computed from it."
            )
        if abs(matrix[i, j] - value) > 1e-6 or np.isnan(float(value)):
            raise ValueError(
                f"correlation of {pair} is {value:g}, but must be {matrix[i, j]:g}: it is "
                "symmetric, and 1 for an input with itself."
            )
        if i != j:
            matrix[i, j] = matrix[j, i] = value
    return np.nan_to_num(matrix)


def _copula(ranks: Array, domain: Domain, names: list[Any]) -> Array | None:
    """Find the normal correlations that give these of Spearman's, if the inputs have no ties."""
    is_linked = np.count_nonzero(ranks, axis=0) > 1
    for j in domain.columns.categories:
        if is_linked[j]:
            raise ValueError(
                f"correlation names {names[j]!r}, whose levels have no order. Number them."
            )
    copula = 2 * np.sin(np.pi / 6 * ranks)
    np.fill_diagonal(copula, 1)
    if np.linalg.eigvalsh(copula)[0] < 1e-10:
        raise ValueError(
            "correlation is not positive definite: its values contradict each other. A pair that "
            "is left out counts as 0, so if a goes with b and b with c, give a with c too."
        )
    return copula if is_linked.any() else None


def _read_input(item: tuple[Any, Any]) -> tuple[Quantile, str, list[Any] | None]:
    """Return an input's quantile function, its kind, and its levels if it is a category."""
    name, given = item
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return _read_distribution(name, given)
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
    return lambda u: np.minimum(low + (high - low) * u, high), "float", None


def _read_distribution(name: Any, law: Any) -> tuple[Quantile, str, None]:
    """Its quantiles may leave its support: by rounding, and for SciPy's discrete laws at 0."""
    quantile = getattr(law, "ppf", None) or law.icdf
    try:
        probes = np.asarray(quantile(special.ndtr(np.linspace(-5.1, 5.2, 16))), dtype=np.float64)
        low, high = law.support() if callable(getattr(law, "support", None)) else (-np.inf, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Input {name!r} must be one distribution with its parameters, such as "
            f"scipy.stats.gamma(2) or scipy.stats.Normal(mu=0, sigma=1); got {law!r:.80}."
        ) from error
    is_whole = (abs(probes) < LARGEST_COUNT).all() and not (probes % 1).any()
    return lambda u: np.clip(quantile(u), low, high), "integer" if is_whole else "float", None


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
    return lambda u: numbers[_level(u, len(numbers)).astype(int)].astype(np.float64), kind, None


def _level(unit: Array, n_levels: int) -> Array:
    return np.minimum(np.floor(unit * n_levels), n_levels - 1)


def make_pool(
    inputs: Sequence[Any] | Mapping[str, Any],
    n_points: int = 8192,
    *,
    constraint: Callable[[Any], Any] | None = None,
    correlation: Any = None,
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
        Takes a batch of points and returns True for each one in the domain. It may keep the sum
        of some ``(low, high)`` inputs at or below a total, or at 1 or 100, however many they are.
    correlation : dict or array-like, optional
        Rank correlations (Spearman's), as ``{("load", "wind"): 0.7}`` or as a matrix in the
        inputs' order. Unnamed inputs go by position, and pairs that are left out are 0. A Gaussian
        copula joins the inputs; with few levels, ties make the rank correlation somewhat weaker.
    random_state : int, Generator or RandomState, optional
        Seeds the scrambling. A journalled study with another seed here is a new study.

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
    domain = Domain(inputs, correlation)
    is_inside = partial(meets, constraint, columns=domain.columns)
    seed = draw_seed(random_state)
    try:
        points = _draw_inside(domain, [], is_inside, n_points, seed)
    except TightConstraintError:
        n_inputs = domain.columns.n_features
        groups = shares_in_constraint(is_inside, domain.points, n_inputs, domain.share_ranges())
        if not groups:
            raise
        points = _draw_inside(domain, groups, is_inside, n_points, seed)
    pool = domain.columns.decode(points)
    if random_state is None or isinstance(random_state, Integral):
        _IS_SEEDED[_label(pool)] = random_state is not None
    return pool


def _draw_inside(
    domain: Domain,
    groups: list[Shares],
    is_inside: Callable[[Array], Array],
    n_points: int,
    seed: int,
) -> Array:
    """Go along a Sobol sequence until enough of its points meet the constraint."""
    n_inputs = domain.columns.n_features
    sobol = stats.qmc.Sobol(n_inputs, rng=seed)
    kept = np.empty((0, n_inputs))
    while len(kept) < n_points:
        if sobol.num_generated >= max(MOST_DRAWS, 4 * n_points):
            raise TightConstraintError(len(kept), sobol.num_generated)
        size = sobol.num_generated or 1 << (int(n_points) - 1).bit_length()
        unit = sobol.random(size) + 2.0**-31  # half a step, as a quantile of 0 can be infinite
        points = domain.points(unit)
        for shares in groups:
            points[:, shares.members] = shares.points(unit[:, shares.members])
        kept = np.vstack([kept, points[is_inside(points)]])
    return kept[:n_points].copy()


def is_seeded(pool: Any) -> bool | None:
    """Say whether `make_pool` drew this pool from a seed; None if it is not known to be its."""
    return _IS_SEEDED.get(_label(pool)) if hasattr(pool, "shape") else None


def _label(pool: Any) -> str:
    """A random pool is known by its size and its first row."""
    return repr((len(pool), np.asarray(pool[:1], dtype=object).tolist()))
