"""A predicted field beside its error."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.rows import as_fitted
from .._core.typing import Array
from ._axes import Display, axes_for


class FieldDisplay(Display):
    """A field on a triangular mesh, and its error.

    Parameters
    ----------
    nodes : ndarray of shape (n_nodes, 2)
        Coordinates.
    triangles : ndarray of shape (n_triangles, 3) or None
        The mesh; None for a Delaunay triangulation.
    predicted, true : ndarray of shape (n_nodes,)
        Nodal values.
    """

    def __init__(
        self, nodes: Array, triangles: Array | None, predicted: Array, true: Array
    ) -> None:
        self.nodes, self.triangles, self.predicted, self.true = nodes, triangles, predicted, true

    @classmethod
    def from_estimator(cls, model: Any, problem: Any, x: ArrayLike, *, ax: Any = None) -> Self:
        """Compare at ``x``, by one run of ``problem``, such as a `ParametricDiffusion`."""
        point = np.reshape(np.asarray(x, dtype=np.float64), (1, -1))
        predicted = model.predict(as_fitted(model, point))[0]
        return cls(problem.nodes, problem.triangles, predicted, problem(point)[0]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or on a new figure."""
        error = self.predicted - self.true
        reach = np.abs(error).max()
        views: list[tuple[str, Array, dict[str, Any]]] = [
            ("Prediction", self.predicted, {}),
            ("Prediction minus truth", error, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ]
        panels = self._use(axes_for(ax, 1, 2, (4.4, 3.6)))[0]
        for panel, (title, values, style) in zip(panels, views, strict=True):
            mesh = panel.tripcolor(
                *self.nodes.T, values, triangles=self.triangles, shading="gouraud", **style
            )
            panel.figure.colorbar(mesh, ax=panel)
            panel.set(title=title, aspect="equal")
            panel.margins(0)
        return self
