"""Training rows as tensors, and their batches."""

from collections.abc import Iterator

import numpy as np
import torch
from skorch.dataset import Dataset
from torch import Tensor

from ._measurements import Measurements

# The inputs with their weights and any slopes, and the targets.
Batch = tuple[dict[str, Tensor], Tensor]


class Rows(Dataset):
    """Weighted training rows that stay on the device and are batched without a DataLoader."""

    def __init__(
        self, X: Tensor, y: Tensor, weights: Tensor, batch_size: int | None, seed: int
    ) -> None:
        super().__init__({"X": X, "sample_weight": weights}, y)
        self.batch_size = batch_size or len(X)
        self.rng = np.random.default_rng(seed)
        # Gauss-Newton takes derivatives in this form. Other solvers get them by `add_slopes`.
        self.measurements: Measurements | None = None

    @property
    def is_full_batch(self) -> bool:
        return self.batch_size >= len(self)

    def add_slopes(self, slopes: Tensor) -> None:
        """Add derivatives of shape (n_points, n_outputs, n_features). NaN is unknown.

        An output's relative errors in them count as much as those in its standardised values.
        """
        is_known = ~slopes.isnan()
        slopes = slopes.nan_to_num()
        mean_square = slopes.square().sum(2, keepdim=True).mean(0)
        self.X["slopes"] = slopes
        self.X["slope_weight"] = is_known / torch.where(mean_square > 0, mean_square, 1.0)

    def batches(self) -> Iterator[Batch]:
        """Go through the rows once, in a new random order unless they are one batch."""
        if self.is_full_batch:
            yield self.X, self.y
            return
        order = torch.from_numpy(self.rng.permutation(len(self))).to(self.y.device)
        batches = list(order.split(self.batch_size))
        if self.batch_size > 1 and len(batches[-1]) == 1:
            # A batch norm cannot train on one row, so that row joins the batch before it.
            batches[-2:] = [torch.cat(batches[-2:])]
        for rows in batches:
            yield {name: values[rows] for name, values in self.X.items()}, self.y[rows]
