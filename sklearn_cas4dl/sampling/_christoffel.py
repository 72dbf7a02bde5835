"""ChristoffelSampler: Algorithm 1 of the CAS4DL paper."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.typing import Array, Seed
from .._core.validation import (
    check_count,
    check_memory,
    check_option,
    check_positive,
    check_weights,
    draw_seed,
)

# `draw_distinct` asks the sampler for more rows at most this many times.
MOST_REDRAWS = 10


class ChristoffelSampler(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Draw the grid points at which a least-squares fit in a dictionary's span is stable.

    Parameters
    ----------
    tol : float, optional
        Singular values up to ``tol`` times the largest are dropped: 1e-6 for float32 input and
        1e-12 otherwise. Scale the columns first if their sizes differ by nearly that much.
    method : {"induced", "mixture"}, default="induced"
        ``"induced"`` draws equally often from each basis function's own measure, and the remainder
        from the leading ones. ``"mixture"`` draws every point from their average.
    random_state : int, Generator or RandomState, optional
        Seeds the draws. Each call to `sample` continues the sequence; `fit` restarts it.

    Attributes
    ----------
    rank_ : int
        The dictionary's numerical dimension.
    singular_values_ : ndarray of shape (min(n_points, n_functions),)
        All singular values, under the grid's probability measure.
    christoffel_ : ndarray of shape (n_points,)
        The normalised reciprocal Christoffel function on the grid. Its mean is 1.
    components_ : ndarray of shape (rank, n_functions)
        Each orthonormal basis function as a combination of the dictionary.
    n_features_in_ : int
        Number of functions in the dictionary.
    feature_names_in_ : ndarray of str
        Their names, if ``B`` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import ChristoffelSampler
    >>> grid = np.linspace(-1, 1, 1000)
    >>> sampler = ChristoffelSampler(random_state=0).fit(np.vander(grid, 8))
    >>> indices, weights = sampler.sample(80)
    >>> sampler.rank_, sampler.stability(indices, weights) > 0.5
    (8, True)
    """

    def __init__(
        self, *, tol: float | None = None, method: str = "induced", random_state: Seed = None
    ) -> None:
        self.tol = tol
        self.method = method
        self.random_state = random_state

    def fit(
        self,
        B: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        dB: ArrayLike | None = None,
    ) -> Self:
        """Orthonormalise a dictionary over a grid.

        Parameters
        ----------
        B : array-like of shape (n_points, n_functions)
            The dictionary's values on the grid.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_points,), optional
            The grid's measure; uniform by default.
        dB : array-like of shape (n_points, n_functions, n_derivatives), optional
            The dictionary's derivatives, if a run measures those too. Norms, and so the
            Christoffel function, then sum over a function's value and these.

        Returns
        -------
        self
        """
        check_option(self.method, "method", ("induced", "mixture"))
        if self.tol is not None:
            check_positive(self.tol, "tol", or_zero=True)
            if self.tol >= 1:
                raise ValueError(f"tol is a ratio of singular values, below 1; got {self.tol}.")
        shape: tuple[int, ...] = getattr(B, "shape", ())
        if len(shape) == 2:
            task = f"The SVD of a {shape[0]:,} x {shape[1]:,} dictionary"
            size = shape[0] * shape[1] + getattr(dB, "size", 0)
            check_memory(24 * size, task, "Use a random subset of the grid.")
        values = validate_data(self, B, dtype=[np.float64, np.float32])
        measure = check_weights(sample_weight, len(values))
        measure = measure / measure.sum()
        dtype = values.dtype
        n_points = len(values)
        if dB is not None:
            values = np.vstack([values, *_checked_slopes(dB, values).transpose(2, 0, 1)])

        # The left singular vectors of sqrt(measure) B, over sqrt(measure), are the basis.
        root = np.tile(np.sqrt(measure), len(values) // n_points)[:, None]
        U, singular, Vt = linalg.svd(
            np.multiply(values, root, order="F"), False, overwrite_a=True, check_finite=False
        )
        if singular[0] == 0:
            raise ValueError("The dictionary is zero on the whole grid; add a constant column.")
        tol = self.tol
        if tol is None:
            tol = 1e-6 if dtype == np.float32 else 1e-12
        rank = int(np.sum(singular > tol * singular[0]))
        signs = np.sign(Vt[np.arange(rank), np.abs(Vt[:rank]).argmax(1)])
        self.components_ = Vt[:rank] * (signs / singular[:rank])[:, None]
        # Signs matter to neither the draws nor the stability, so the grid's copy keeps LAPACK's.
        basis = U[:, :rank]
        basis /= np.where(root > 0, root, 1)
        is_massless = root[:, 0] == 0
        basis[is_massless] = values[is_massless] @ self.components_.T * signs

        self.rank_ = rank
        self.singular_values_ = singular
        squares = np.einsum("ij,ij->i", basis, basis).reshape(-1, n_points)
        self.christoffel_ = squares.sum(0) / rank
        self._basis = basis[:n_points]
        self._measure = measure
        self.__dict__.pop("_slopes", None)
        if dB is not None:
            self._slopes = basis[n_points:].reshape(-1, n_points, rank).swapaxes(0, 1)
        self._seed = draw_seed(self.random_state)
        self._n_calls = 0
        return self

    def sample(self, n_samples: int) -> tuple[Array, Array]:
        """Draw grid points, with replacement.

        Parameters
        ----------
        n_samples : int
            How many.

        Returns
        -------
        indices : ndarray of shape (n_samples,)
            Rows of the grid.
        weights : ndarray of shape (n_samples,)
            Their least-squares weights, ``1 / christoffel_[indices]``.
        """
        check_is_fitted(self)
        check_count(n_samples, "n_samples")
        rng = np.random.default_rng([self._seed, self._n_calls])
        self._n_calls += 1

        def draw(density: Array, count: int) -> Array:
            mass = density * self._measure
            return rng.choice(len(mass), count, p=mass / mass.sum())

        if self.method == "mixture":
            indices = draw(self.christoffel_, n_samples)
        else:
            each, remainder = divmod(n_samples, self.rank_)
            functions = self._measured(slice(None)).T[:n_samples]
            draws = []
            for j, phi in enumerate(functions):
                count = each + (j < remainder)
                draws.append(draw(np.sum(phi**2, 0), count))
            indices = np.concatenate(draws)
        return indices, 1 / self.christoffel_[indices]

    def stability(self, indices: ArrayLike, weights: ArrayLike) -> float:
        """Compute alpha: the least ratio of a function's sampled norm to its true norm.

        Parameters
        ----------
        indices, weights : array-like of shape (n_samples,)
            Rows of the grid, and their weights.

        Returns
        -------
        float
            Near 1 for a good sample; 0 if the sample cannot determine the fit.
        """
        check_is_fitted(self)
        rows = np.asarray(indices)
        size = len(self._basis)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or ((rows < 0) | (rows >= size)).any():
            raise ValueError(f"indices must be a list of grid rows, from 0 to {size - 1}.")
        quadrature = check_weights(weights, len(rows)) / len(rows)
        return stability_constant(self._measured(rows), quadrature)

    def _measured(self, rows: Any) -> Array:
        """Return what runs at these rows measure of the basis: (rows, measurements, rank)."""
        values = self._basis[rows, None]
        if hasattr(self, "_slopes"):
            return np.hstack([values, self._slopes[rows]])
        return values

    def transform(self, B: ArrayLike) -> Array:
        """Evaluate the orthonormal basis, from the dictionary's values at any points.

        Parameters
        ----------
        B : array-like of shape (n_points, n_functions)
            The dictionary's values.

        Returns
        -------
        ndarray of shape (n_points, rank)
        """
        check_is_fitted(self)
        return validate_data(self, B, dtype=np.float64, reset=False) @ self.components_.T

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the orthonormal basis functions. ``input_features`` is only checked."""
        super().get_feature_names_out(input_features)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{k}" for k in range(self.rank_)], dtype=object)


def _checked_slopes(dB: ArrayLike, values: Array) -> Array:
    slopes = np.asarray(dB, dtype=np.float64)
    if slopes.shape[:-1] != values.shape or not (slopes.size and np.isfinite(slopes).all()):
        raise ValueError(
            f"dB must be finite, and of shape ({len(values)}, {values.shape[1]}, n_derivatives); "
            f"got shape {slopes.shape}."
        )
    return slopes


def stability_constant(basis: Array, quadrature: Array) -> float:
    """Compute alpha from an orthonormal basis at the samples, and their quadrature weights.

    Where a sample measures several things, ``basis`` has shape (samples, measurements, rank).
    """
    if basis.ndim == 3:
        quadrature = quadrature.repeat(basis.shape[1])
        basis = basis.reshape(-1, basis.shape[2])
    if len(basis) < basis.shape[1]:
        return 0.0
    return float(linalg.svdvals(basis * np.sqrt(quadrature)[:, None])[-1])


def draw_distinct(
    sampler: Any, draws: Array, free: Array, n_samples: int, rng: np.random.Generator
) -> Array:
    """Extend ``draws`` until they hold ``n_samples`` distinct rows with ``free`` mass.

    Repeats stay in, as they count in the loss. Rows that the sampler will not reach (a nearly
    spent pool, a dictionary that vanishes there) are made up uniformly.
    """
    for _ in range(MOST_REDRAWS):
        rows, first_draws = np.unique(draws, return_index=True)
        new_at = np.sort(first_draws[free[rows] > 0])
        if len(new_at) >= n_samples:
            return draws[: new_at[n_samples - 1] + 1]
        # Algorithm 1 lists its draws by basis function; shuffled, any prefix is a fair sample.
        more = sampler.sample(max(n_samples, sampler.rank_))[0]
        counted = draws
        draws = np.append(draws, rng.permutation(more))

    undrawn = free.copy()
    undrawn[counted] = 0
    n_missing = n_samples - len(new_at)
    filler = rng.choice(len(free), n_missing, replace=False, p=undrawn / undrawn.sum())
    return np.append(counted, filler)
