"""The skorch nets: a weighted loss, and one class a solver."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet
from torch import Tensor, nn

from .._core.threads import one_blas_thread
from ._callbacks import has_stopped_early
from ._mlp import MLP
from ._modules import row_losses
from ._rows import Batch, Rows
from ._user_network import UserNetwork

AnyNetwork = MLP | UserNetwork

# Up to this many values, NumPy on one core takes Gauss-Newton steps faster than torch on several.
MOST_VALUES_ON_ONE_CORE = 1000
# L-BFGS stops when this many epochs lower the loss by less than the share ``tol``.
LBFGS_PATIENCE = 10


class WeightedNet(NeuralNet):
    """Minimises the weighted mean of the rows' losses, and can stop by itself.

    A solver's subclass overrides skorch's training step, and `start`, `end_epoch` and `finish`.
    """

    user_network: UserNetwork | None = None

    @property
    def network(self) -> AnyNetwork:
        return self.user_network or self.module_

    @property
    def log_evidence(self) -> float:
        """The log evidence a row, or minus infinity if the solver has not computed any."""
        return -np.inf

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
        """Return the mean of weight * (criterion + weighted squared errors of any slopes)."""
        if type(self.criterion_) is nn.MSELoss:
            losses = (y_pred - y_true).square()
        else:
            losses = row_losses(self.criterion_, y_pred, y_true)[:, None]
        if not isinstance(X, dict):
            return losses.mean()
        if "slopes" in X:
            slope_errors = self.network.slopes(X["X"]) - X["slopes"]
            losses = losses + (X["slope_weight"] * slope_errors.square()).sum(2)
        return (losses * X["sample_weight"][:, None]).mean()

    def train(self, rows: Rows, epochs: int) -> int:
        """Train, and return the epochs run. Unlike ``fit``, this lets Ctrl-C through."""
        n_earlier = len(self.history)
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
        return len(self.history) - n_earlier

    def fit_loop(self, X: Rows, y: None = None, epochs: int = 1, **fit_params: Any) -> None:
        datasets = {"dataset_train": X, "dataset_valid": None}
        least_loss = np.inf
        for _ in range(epochs):
            self.notify("on_epoch_begin", **datasets)
            self.run_single_epoch(X.batches(), True, "train", self.train_step)
            batches = self.history[-1]["batches"]
            total = sum(batch["train_loss"] * batch["train_batch_size"] for batch in batches)
            loss = total / len(X)
            self.history.record("train_loss", loss)
            self.history.record("train_loss_best", bool(loss < least_loss))
            least_loss = min(loss, least_loss)
            has_converged = self.end_epoch(loss)
            self.notify("on_epoch_end", **datasets)
            if has_converged:
                break

    def start(self, rows: Rows) -> None:
        """Prepare the solver for these rows."""

    def end_epoch(self, loss: float) -> bool:
        """Say whether training has converged."""
        return False

    def finish(self, rows: Rows) -> None:
        """Leave the best weights in the module."""


class GaussNewtonNet(WeightedNet):
    """Runs `GaussNewton`, the choice for a squared error wherever its steps are affordable.

    One epoch is one step. The module stays in eval mode: the priors take the place of dropout.
    """

    @property
    def log_evidence(self) -> float:
        return self.optimizer_.log_evidence

    def train(self, rows: Rows, epochs: int) -> int:
        is_small = rows.y.numel() <= MOST_VALUES_ON_ONE_CORE
        self.on_arrays = rows.y.is_cpu and (is_small or torch.get_num_threads() == 1)
        with one_blas_thread() if self.on_arrays else nullcontext():
            return super().train(rows, epochs)

    def start(self, rows: Rows) -> None:
        convert = self._convert_for_solver
        self.optimizer_.start(
            [convert(layer) for layer in self.network.get_layers()],
            self.network.architecture(),
            convert(rows.X["X"]),
            convert(rows.y),
            convert(rows.X["sample_weight"]),
            rows.measurements and rows.measurements.converted(convert),
        )

    def _convert_for_solver(self, values: Any) -> Any:
        """Return float64 values, as an array or as a tensor on the net's device."""
        if isinstance(values, np.ndarray):
            values = torch.as_tensor(values, device="cpu")
        if self.on_arrays:
            return values.double().numpy()
        return values.to(self.device).double()

    @torch.no_grad()
    def train_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        solver = self.optimizer_
        to_tensor = partial(torch.as_tensor, device=self.device)
        loss = solver.step()
        self.network.set_layers([to_tensor(layer) for layer in solver.layers])
        return {"loss": to_tensor(loss), "y_pred": to_tensor(solver.fitted_values)}

    def end_epoch(self, loss: float) -> bool:
        return self.optimizer_.converged


class GradientNet(WeightedNet):
    """The base of the first-order solvers. It keeps the best weights, as a step can be uphill."""

    is_stochastic = True  # whether dropout and batch statistics are on

    def start(self, rows: Rows) -> None:
        self.parameters = [*self.module_.parameters(), *self.module_.buffers()]
        self.is_full_batch = rows.is_full_batch
        self.best_loss = np.inf
        self.best = [parameter.detach().clone() for parameter in self.parameters]

    def keep_if_best(self, loss: float) -> None:
        if loss < self.best_loss:
            self.best_loss = loss
            with torch.no_grad():
                for best, parameter in zip(self.best, self.parameters, strict=True):
                    best.copy_(parameter)

    def train_step_single(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        if self.module_.training != self.is_stochastic:
            self.module_.train(self.is_stochastic)
        X, y = batch
        y_pred = self.infer(X)
        loss = self.get_loss(y_pred, y, X=X, training=True)
        loss.backward()
        if self.is_full_batch:
            self.keep_if_best(loss.item())
        return {"loss": loss, "y_pred": y_pred}

    @torch.no_grad()
    def finish(self, rows: Rows) -> None:
        if self.is_full_batch:
            # The weights after the last step have not been scored yet.
            last_loss = self.get_loss(self.infer(rows.X), rows.y, X=rows.X)
            self.keep_if_best(last_loss.item())
        for best, parameter in zip(self.best, self.parameters, strict=True):
            parameter.copy_(best)


class AdamNet(GradientNet):
    """Runs Adam, or the user's optimiser: the choice for mini-batches, and for very many rows.

    The learning rate is multiplied by ``decay`` each epoch, down to ``final_lr``.
    """

    decay = 1.0
    final_lr = 0.0

    def end_epoch(self, loss: float) -> bool:
        if not self.is_full_batch:
            self.keep_if_best(loss)
        for group in self.optimizer_.param_groups:
            if group["lr"] > self.final_lr:
                group["lr"] = max(group["lr"] * self.decay, self.final_lr)
        return False


class LBFGSNet(GradientNet):
    """Runs L-BFGS: the choice where Gauss-Newton cannot serve, but full batches are affordable.

    One epoch is 20 iterations.
    """

    tol = 0.0
    is_stochastic = False  # a line search needs the same loss at each call

    def start(self, rows: Rows) -> None:
        super().start(rows)
        self.progress: list[float] = []

    def end_epoch(self, loss: float) -> bool:
        self.progress.append(self.best_loss)
        if len(self.progress) <= LBFGS_PATIENCE:
            return False
        earlier_loss = self.progress[-1 - LBFGS_PATIENCE]
        return self.best_loss >= (1 - self.tol) * earlier_loss
