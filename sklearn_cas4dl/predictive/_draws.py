"""Draws from the predictive distribution that are joint over the points and the outputs."""

import numpy as np

from .._core.norms import squared_norms
from .._core.typing import Array
from ._correlation import Covariance, choose_anchors, correlation_root
from ._distribution import Predictive


class JointDraws:
    """Draws from a `Predictive`. Preparing is the dear part, so one object serves many calls."""

    def __init__(self, predictive: Predictive, rng: np.random.Generator) -> None:
        self.predictive = predictive
        self.rng = rng
        _, first_rows, self.point_of_row = np.unique(
            predictive.points, axis=0, return_index=True, return_inverse=True
        )
        self.n_points = len(first_rows)
        anchors = choose_anchors(self.n_points, rng)
        self.n_anchors = len(anchors)
        self.roots = []
        for outputs, covariance in predictive.find_covariances():

            def among(points: Array, covariance: Covariance = covariance) -> Array:
                return covariance(first_rows[points])

            self.roots.append((outputs, correlation_root(among, self.n_points, anchors)))

    def draw(self, n_samples: int, noise: bool = True) -> Array:
        """Return an array of shape (n, ..., n_samples)."""
        predictive = self.predictive
        z = self._model_scores(n_samples)[:, self.point_of_row]
        if noise:
            share = predictive.noise_share
            z *= np.sqrt(1 - share)
            z += np.sqrt(share) * self._noise_scores(n_samples)
        values = predictive.from_scores(z, noise)
        return values.reshape(len(values), *predictive.run_shape, n_samples)

    def _noise_scores(self, n_samples: int) -> Array:
        """Each draw has noise of its own size, with a mean square of 1 over the draws.

        The n runs that leave 1 / n of the variance as a bias give that size to within 1 / √(2 n).
        """
        doubt = np.sqrt(self.predictive.shape.common_share / 2)
        sizes = self.rng.lognormal(-(doubt**2), doubt, (n_samples, 1, 1))
        return sizes * self._white(n_samples, len(self.point_of_row))

    def _white(self, n_samples: int, n_points: int) -> Array:
        """Return scores (samples, points, k) that are correlated over the outputs alone."""
        loadings = self.predictive.shape.loadings
        return self.rng.standard_normal((n_samples, n_points, len(loadings))) @ loadings

    def _model_scores(self, n_samples: int) -> Array:
        """What the anchors leave unexplained at a point is drawn for that point alone."""
        at_anchors = self._white(n_samples, self.n_anchors)
        z = self._white(n_samples, self.n_points)
        for outputs, root in self.roots:
            unexplained = np.sqrt(np.maximum(1 - squared_norms(root), 0))
            explained = np.tensordot(at_anchors[..., outputs].astype(root.dtype), root, (1, 1))
            z[..., outputs] = explained.swapaxes(1, 2) + unexplained[:, None] * z[..., outputs]
        common = self.predictive.shape.common_share
        z *= np.sqrt(1 - common)
        z += np.sqrt(common) * self._white(n_samples, 1)
        return z
