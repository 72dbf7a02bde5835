"""Sobol indices as bars."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.drawing import Display, axes_for, literal
from .._core.typing import Array, Seed
from ..uq import SobolIndices, sobol_indices
from ..uq._outputs import ChosenOutputs


class SobolDisplay(Display):
    """First-order and total indices for each input, with their intervals.

    Parameters
    ----------
    indices : SobolIndices
        From `sklearn_cas4dl.uq.sobol_indices`.
    output : int or str, default=0
        Which output to show, by position or name, if there are several.
    """

    def __init__(self, indices: SobolIndices, output: int | str = 0) -> None:
        self.indices = indices
        self.output = output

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
        indices = self.indices
        outputs = ChosenOutputs.among(indices.total.shape[:-1], indices.output_names, self.output)
        if outputs.shape:
            raise ValueError(f"output must be one number, such as {self.output}[0]; got a curve.")
        ax = self._use(axes_for(ax))
        rows = np.arange(len(indices.names))

        def chosen(shares: Array) -> Array:
            return shares.reshape(-1, len(rows))[outputs.positions[0]]

        for label, shift, shares, low, high in [
            (
                "First order",
                -0.2,
                indices.first_order,
                indices.first_order_low,
                indices.first_order_high,
            ),
            ("Total", 0.2, indices.total, indices.total_low, indices.total_high),
        ]:
            ax.barh(rows + shift, chosen(shares), 0.4, label=label)
            if low is not None:
                ax.hlines(rows + shift, chosen(low), chosen(high), color="0.15", linewidth=1)
        of_what = f" of {literal(outputs.names[0])}" if outputs.names else ""
        ax.set_yticks(rows, [literal(name) for name in indices.names])
        ax.set(xlabel=f"Share of the variance{of_what}", ylim=(len(rows) - 0.4, -0.6))
        ax.legend()
        return self
