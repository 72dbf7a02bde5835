"""The paper's parametric diffusion equation, solved with scikit-fem."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._core.typing import Array
from .._core.validation import check_count, import_extra

CORRELATION_LENGTH = 1 / 8
SOURCE = 10.0


class ParametricDiffusion:
    """An oracle for -div(a(x, y) grad u) = 10 on the unit square, with u = 0 on its edge.

    The coefficient is the paper's layered log-Fourier series in the parameters y, which lie in
    [-1, 1]^dim. Calling it maps shape (n, dim) to the nodal values, of shape (n, 1089).

    Parameters
    ----------
    dim : int
        Number of parameters.
    n_cells : int, default=32
        Cells along each side of the mesh of P1 triangles.

    Examples
    --------
    >>> from sklearn_cas4dl.problems import ParametricDiffusion
    >>> u = ParametricDiffusion(2)([[0.0, 0.0]])
    >>> u.shape, round(float(u.max()), 4)
    ((1, 1089), 0.2708)
    """

    def __init__(self, dim: int, n_cells: int = 32) -> None:
        check_count(dim, "dim")
        check_count(n_cells, "n_cells", minimum=2)
        fem = import_extra("skfem", "pde")
        self.dim, self.n_cells = dim, n_cells
        ticks = np.linspace(0, 1, n_cells + 1)
        self._basis = fem.Basis(fem.MeshTri.init_tensor(ticks, ticks), fem.ElementTriP1())

    @property
    def nodes(self) -> Array:
        """Coordinates of the nodes, of shape (n_nodes, 2)."""
        return self._basis.mesh.p.T

    @property
    def triangles(self) -> Array:
        """Nodes of each triangle, of shape (n_triangles, 3)."""
        return self._basis.mesh.t.T

    @cached_property
    def mass(self) -> Any:
        """The sparse Gram matrix of the L2 norm."""
        return import_extra("skfem.models.poisson", "pde").mass.assemble(self._basis)

    @cached_property
    def stiffness(self) -> Any:
        """The sparse Gram matrix of the H1 seminorm, which is a norm for these solutions."""
        return import_extra("skfem.models.poisson", "pde").laplace.assemble(self._basis)

    def coefficient(self, x: Array, y: Array) -> Array:
        """Evaluate a(x, y); the first axis of ``x`` holds the two coordinates."""
        scale = np.sqrt(np.sqrt(np.pi) * CORRELATION_LENGTH)
        exponent = np.full_like(x[0], 1 + y[0] * scale / np.sqrt(2))
        for i, parameter in enumerate(y[1:], start=2):
            frequency, wave = i // 2 * np.pi, np.cos if i % 2 else np.sin
            size = scale * np.exp(-((frequency * CORRELATION_LENGTH) ** 2) / 8)
            exponent += size * wave(frequency * x[0]) * parameter
        return np.exp(exponent)

    def solve(self, y: ArrayLike, source: Callable[[Array], Array] | None = None) -> Array:
        """Solve for one parameter vector, optionally with another source term ``source(x)``."""
        fem, basis = import_extra("skfem", "pde"), self._basis
        a = self.coefficient(np.asarray(basis.global_coordinates()), np.asarray(y))
        matrix = fem.BilinearForm(lambda u, v, _: a * (u.grad * v.grad).sum(0)).assemble(basis)
        load = fem.LinearForm(lambda v, w: (source(w.x) if source else SOURCE) * v).assemble(basis)
        return fem.solve(*fem.condense(matrix, load, D=basis.get_dofs()))

    def __call__(self, X: ArrayLike) -> Array:
        points = check_array(X, dtype=np.float64)
        if points.shape[1] != self.dim:
            raise ValueError(f"Expected {self.dim} parameters a row; got {points.shape[1]}.")
        return np.array([self.solve(y) for y in points])

    def __repr__(self) -> str:
        return f"ParametricDiffusion({self.dim}, n_cells={self.n_cells})"
