"""The skorch nets: a weighted loss, quick batches, and one class a solver."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet
from skorch.dataset import Dataset
from torch import Tensor, nn

from .._core.threads import one_blas_thread
from ._callbacks import has_stopped_early
from ._mlp import MLP
from ._modules import row_losses
from ._slopes import Measurements
from ._user_network import UserNetwork

Batch = tuple[dict[str, Tensor], Tensor]
AnyNetwork = MLP | UserNetwork

# Up to this many values, NumPy on one core takes Gauss-Newton steps faster than torch on several.
MOST_VALUES_ON_ONE_CORE = 1000


class Rows(Dataset):
    """Weighted training rows that stay on the device and are batched without a DataLoader."""

    def __init__(
        self, X: Tensor, y: Tensor, weights: Tensor, batch_size: int | None, seed: int
    ) -> None:
        super().__init__({"X": X, "sample_weight": weights}, y)
        self.batch_size, self.rng = batch_size, np.random.default_rng(seed)
        self.measurements: Measurements | None = None  # the derivatives, for Gauss-Newton

    def add_slopes(self, slopes: Tensor) -> None:
        """Add derivatives for a first-order solver. NaN is unknown.

        An output's relative errors in them count as much as those in its standardised values.
        """
        known, slopes = ~slopes.isnan(), slopes.nan_to_num()
        sizes = slopes.square().sum(2, keepdim=True).mean(0)
        self.X |= {"slopes": slopes, "slope_weight": known / torch.where(sizes > 0, sizes, 1.0)}

    def batches(self) -> Iterator[Batch]:
        if self.batch_size is None or self.batch_size >= len(self):
            yield self.X, self.y
            return
        order = torch.from_numpy(self.rng.permutation(len(self))).to(self.y.device)
        batches = list(order.split(self.batch_size))
        if len(batches[-1]) == 1 < self.batch_size:  # a batch norm cannot train on one row
            batches[-2:] = [torch.cat(batches[-2:])]
        for rows in batches:
            yield {name: values[rows] for name, values in self.X.items()}, self.y[rows]


class WeightedNet(NeuralNet):
    """Minimises the weighted mean of the rows' losses, and can stop by itself."""

    user_network: UserNetwork | None = None

    @property
    def network(self) -> AnyNetwork:
        return self.user_network or self.module_

    def get_default_callbacks(self) -> list[Any]:
        return []

    def infer(self, x: Any, **fit_params: Any) -> Tensor:
        if isinstance(x, dict):
            return self.network(x["X"])
        return super().infer(x, **fit_params)

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, Rows):
            return dataset.batches()
        return super().get_iterator(dataset, training)

    def get_loss(
        self, y_pred: Tensor, y_true: Tensor, X: Any = None, training: bool = False
    ) -> Tensor:
        if type(self.criterion_) is nn.MSELoss:
            losses = (y_pred - y_true).square()
        else:
            losses = row_losses(self.criterion_, y_pred, y_true)[:, None]
        if not isinstance(X, dict):
            return losses.mean()
        if "slopes" in X:
            misses = self.network.slopes(X["X"]) - X["slopes"]
            losses = losses + (X["slope_weight"] * misses.square()).sum(2)
        return (losses * X["sample_weight"][:, None]).mean()

    def train(self, rows: Rows, epochs: int) -> int:
        """Train, and return the epochs run. Unlike ``fit``, this lets Ctrl-C through."""
        before = len(self.history)
        self.start(rows)
        self.notify("on_train_begin", X=rows, y=rows.y)
        try:
            self.fit_loop(rows, epochs=epochs)
        except KeyboardInterrupt:
            if not has_stopped_early(self):
                raise
        finally:
            self.module_.eval()
            self.finish(rows)
        self.notify("on_train_end", X=rows, y=rows.y)
        return len(self.history) - before

    def fit_loop(self, X: Rows, y: None = None, epochs: int = 1, **fit_params: Any) -> None:
        datasets = {"dataset_train": X, "dataset_valid": None}
        least_loss = np.inf
        for _ in range(epochs):
            self.notify("on_epoch_begin", **datasets)
            self.run_single_epoch(X.batches(), True, "train", self.train_step)
            batches = self.history[-1]["batches"]
            loss = sum(b["train_loss"] * b["train_batch_size"] for b in batches) / len(X)
            self.history.record("train_loss", loss)
            self.history.record("train_loss_best", bool(loss < least_loss))
            least_loss = min(loss, least_loss)
            done = self.end_epoch(loss)
            self.notify("on_epoch_end", **datasets)
            if done:
                break

    def start(self, rows: Rows) -> None:
        """Prepare the solver for these rows."""

    def end_epoch(self, loss: float) -> bool:
        """Say whether training has converged."""
        return False

    def finish(self, rows: Rows) -> None:
        """Leave the best weights in the module."""


class GaussNewtonNet(WeightedNet):
    """One epoch is one Gauss-Newton step, in eval mode: the priors take the place of dropout."""

    def train(self, rows: Rows, epochs: int) -> int:
        is_small = rows.y.numel() <= MOST_VALUES_ON_ONE_CORE
        self.on_arrays = rows.y.is_cpu and (is_small or torch.get_num_threads() == 1)
        with one_blas_thread() if self.on_arrays else nullcontext():
            return super().train(rows, epochs)

    def start(self, rows: Rows) -> None:
        def convert(values: Any) -> Any:
            tensor = torch.as_tensor(values, device="cpu") if type(values) is np.ndarray else values
            return tensor.double().numpy() if self.on_arrays else tensor.to(self.device).double()

        self.optimizer_.start(
            [convert(layer) for layer in self.network.get_layers()],
            self.network.architecture(),
            convert(rows.X["X"]),
            convert(rows.y),
            convert(rows.X["sample_weight"]),
            rows.measurements and rows.measurements.converted(convert),
        )

    def train_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        with torch.no_grad():
            results = [self.optimizer_.step(), self.optimizer_.predictions()]
            results += self.optimizer_.layers
            loss, y_pred, *layers = (torch.as_tensor(r, device=self.device) for r in results)
            self.network.set_layers(layers)
        return {"loss": loss, "y_pred": y_pred}

    def end_epoch(self, loss: float) -> bool:
        return self.optimizer_.converged


class GradientNet(WeightedNet):
    """Keeps the best weights of a fit, since a gradient step can make the loss worse."""

    is_stochastic = True  # whether dropout and batch statistics are on

    def start(self, rows: Rows) -> None:
        self.parameters = [*self.module_.parameters(), *self.module_.buffers()]
        self.full_batch = rows.batch_size is None or rows.batch_size >= len(rows)
        self.best_loss, self.best = np.inf, [p.detach().clone() for p in self.parameters]

    def remember(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best_loss = loss
            with torch.no_grad():
                for best, parameter in zip(self.best, self.parameters, strict=True):
                    best.copy_(parameter)

    def train_step_single(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        if self.module_.training != self.is_stochastic:
            self.module_.train(self.is_stochastic)
        y_pred = self.infer(batch[0])
        loss = self.get_loss(y_pred, batch[1], X=batch[0], training=True)
        loss.backward()
        if self.full_batch:
            self.remember(loss.item())
        return {"loss": loss, "y_pred": y_pred}

    @torch.no_grad()
    def finish(self, rows: Rows) -> None:
        if self.full_batch:
            self.remember(self.get_loss(self.infer(rows.X), rows.y, X=rows.X).item())
        for best, parameter in zip(self.best, self.parameters, strict=True):
            parameter.copy_(best)


class AdamNet(GradientNet):
    """Runs Adam, or the user's optimiser.

    The learning rate is multiplied by ``decay`` each epoch, down to ``final_lr``.
    """

    decay = 1.0
    final_lr = 0.0

    def end_epoch(self, loss: float) -> bool:
        if not self.full_batch:
            self.remember(loss)
        for group in self.optimizer_.param_groups:
            group["lr"] = max(group["lr"] * self.decay, min(self.final_lr, group["lr"]))
        return False


class LBFGSNet(GradientNet):
    """One epoch is 20 iterations; it stops when ten epochs gain less than ``tol``."""

    tol = 0.0
    is_stochastic = False  # a line search needs the same loss at each call

    def start(self, rows: Rows) -> None:
        super().start(rows)
        self.progress: list[float] = []

    def end_epoch(self, loss: float) -> bool:
        self.progress.append(self.best_loss)
        return len(self.progress) > 10 and self.progress[-1] >= (1 - self.tol) * self.progress[-11]
