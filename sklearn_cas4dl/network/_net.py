"""The MLP in torch, and its skorch nets: a weighted loss, quick batches, one class a solver."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from skorch.dataset import Dataset
from torch import Tensor, nn
from torch.nn import functional

from .._core.typing import Array
from ..surrogate._torch import FUNCTIONS
from ._layers import ACTIVATIONS
from ._slopes import Measurements

Batch = tuple[dict[str, Tensor], Tensor]


class MLP(nn.Module):
    """A fully connected network with a linear last layer, built from given weights."""

    def __init__(
        self, layers: Sequence[Array], activation: str, output_bias: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.activation = activation
        self.linears = nn.ModuleList()
        for index, layer in enumerate(layers):
            bias = output_bias or index < len(layers) - 1
            # The meta device skips torch's own initialisation, which uses the global generator.
            linear = nn.Linear(len(layer) - bias, layer.shape[1], bias, device="meta")
            linear.weight = nn.Parameter(
                torch.empty(linear.weight.shape, dtype=dtype, device="cpu")
            )
            if bias:
                linear.bias = nn.Parameter(torch.empty(layer.shape[1], dtype=dtype, device="cpu"))
            self.linears.append(linear)
        self.set_layers([torch.tensor(layer, device="cpu") for layer in layers])

    def forward(self, X: Tensor) -> Tensor:
        *hidden, last = self.linears
        for linear in hidden:
            # torch's own forms of the activations, whose backward passes are fused.
            X = FUNCTIONS[self.activation](linear(X))
        return last(X)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the outputs' derivatives by the inputs, of shape (points, outputs, inputs)."""
        (function, derivative), (*hidden, last) = ACTIVATIONS[self.activation], self.linears
        moves = torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
        for linear in hidden:
            X = function(z := linear(X))
            moves = functional.linear(moves, linear.weight) * derivative(z, X)[:, None]  # type: ignore[arg-type]
        return functional.linear(moves, last.weight).mT  # type: ignore[arg-type]

    def _weights_and_biases(self) -> list[tuple[Tensor, ...]]:
        return [tuple(p.detach() for p in linear.parameters()) for linear in self.linears]

    def get_layers(self) -> list[Tensor]:
        """Copy the weights out, shaped as in `layer_shapes`."""
        return [torch.vstack([weight.mT, *bias]) for weight, *bias in self._weights_and_biases()]

    def set_layers(self, layers: Sequence[Tensor]) -> None:
        for (weight, *bias), layer in zip(self._weights_and_biases(), layers, strict=True):
            weight.copy_(layer[: weight.shape[1]].mT)
            if bias:
                bias[0].copy_(layer[-1])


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
        for rows in order.split(self.batch_size):
            yield {name: values[rows] for name, values in self.X.items()}, self.y[rows]


class WeightedNet(NeuralNet):
    """Minimises the weighted mean squared error, and can stop by itself."""

    def get_default_callbacks(self) -> list[Any]:
        return []

    def infer(self, x: Any, **fit_params: Any) -> Tensor:
        if isinstance(x, dict):
            return self.module_(x["X"])
        return super().infer(x, **fit_params)

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, Rows):
            return dataset.batches()
        return super().get_iterator(dataset, training)

    def get_loss(
        self, y_pred: Tensor, y_true: Tensor, X: Any = None, training: bool = False
    ) -> Tensor:
        squares = (y_pred - y_true).square()
        if isinstance(X, dict) and "slopes" in X:
            misses = self.module_.slopes(X["X"]) - X["slopes"]
            squares = squares + (X["slope_weight"] * misses.square()).sum(2)
        return (squares * X["sample_weight"][:, None] if isinstance(X, dict) else squares).mean()

    def train(self, rows: Rows, epochs: int) -> int:
        """Train, and return the epochs run. Unlike ``fit``, this lets Ctrl-C through."""
        before = len(self.history)
        self.start(rows)
        self.notify("on_train_begin", X=rows, y=rows.y)
        try:
            self.fit_loop(rows, epochs=epochs)
        except KeyboardInterrupt:
            stoppers = [c for _, c in self.callbacks_ if isinstance(c, EarlyStopping)]
            if not any(stopper.misses_ >= stopper.patience for stopper in stoppers):
                raise
        finally:
            self.finish(rows)
        self.notify("on_train_end", X=rows, y=rows.y)
        return len(self.history) - before

    def fit_loop(self, X: Rows, y: None = None, epochs: int = 1, **fit_params: Any) -> None:
        datasets = {"dataset_train": X, "dataset_valid": None}
        for _ in range(epochs):
            self.notify("on_epoch_begin", **datasets)
            self.run_single_epoch(X.batches(), True, "train", self.train_step)
            batches = self.history[-1]["batches"]
            loss = sum(b["train_loss"] * b["train_batch_size"] for b in batches) / len(X)
            self.history.record("train_loss", loss)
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
    """One epoch is one Gauss-Newton step."""

    def start(self, rows: Rows) -> None:
        layers = [layer.double() for layer in self.module_.get_layers()]
        X, weights = rows.X["X"], rows.X["sample_weight"]
        self.optimizer_.start(
            layers, self.module_.activation, X, rows.y, weights, rows.measurements
        )

    def train_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        with torch.inference_mode():
            loss = self.optimizer_.step()
            self.module_.set_layers(self.optimizer_.layers)
            return {"loss": loss, "y_pred": self.optimizer_.predictions()}

    def end_epoch(self, loss: float) -> bool:
        return self.optimizer_.converged


class GradientNet(WeightedNet):
    """Keeps the best weights of a fit, since a gradient step can make the loss worse."""

    def start(self, rows: Rows) -> None:
        self.parameters = list(self.module_.parameters())
        self.full_batch = rows.batch_size is None or rows.batch_size >= len(rows)
        self.best_loss, self.best = np.inf, [p.detach().clone() for p in self.parameters]

    def remember(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best_loss = loss
            with torch.no_grad():
                for best, parameter in zip(self.best, self.parameters, strict=True):
                    best.copy_(parameter)

    def train_step_single(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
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
    """The learning rate is multiplied by ``decay`` each epoch, down to ``final_lr``."""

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

    def start(self, rows: Rows) -> None:
        super().start(rows)
        self.progress: list[float] = []

    def end_epoch(self, loss: float) -> bool:
        self.progress.append(self.best_loss)
        return len(self.progress) > 10 and self.progress[-1] >= (1 - self.tol) * self.progress[-11]
