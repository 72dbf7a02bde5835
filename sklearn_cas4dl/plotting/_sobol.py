"""Sobol indices as bars."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.drawing import Display, axes_for, literal
from .._core.typing import Seed
from ..uq import SobolIndices, sobol_indices


class SobolDisplay(Display):
    """First-order and total indices for each input.

    Parameters
    ----------
    indices : SobolIndices
        From `sklearn_cas4dl.uq.sobol_indices`.
    output : int or str, default=0
        Which output to show, by position or name, if there are several.
    """

    def __init__(self, indices: SobolIndices, output: int | str = 0) -> None:
        self.indices, self.output = indices, output

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: ArrayLike,
        *,
        output: int | str = 0,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Compute the indices over ``X``, a sample of independent inputs, and plot them."""
        return cls(sobol_indices(model, X, random_state), output).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax, rows = self._use(axes_for(ax)), np.arange(len(self.indices.names))
        names, output = self.indices.output_names, self.output
        if isinstance(output, str):
            if output not in (names or ()):
                raise ValueError(f"output must be a position or one of {names}; got {output!r}.")
            output = (names or []).index(output)
        of_what = f" of {literal(names[output])}" if names else ""
        bars = ("First order", -0.2, self.indices.first_order), ("Total", 0.2, self.indices.total)
        for label, shift, shares in bars:
            ax.barh(rows + shift, shares.reshape(-1, len(rows))[output], 0.4, label=label)
        ax.set_yticks(rows, [literal(name) for name in self.indices.names])
        ax.set(xlabel=f"Share of the variance{of_what}", ylim=(len(rows) - 0.4, -0.6))
        ax.legend()
        return self
