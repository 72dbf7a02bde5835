"""A stock skorch net, given what a study needs of a learner."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import has_fit_parameter
from skorch import NeuralNet
from skorch.dataset import ValidSplit
from torch import Tensor, nn

from .._core.devices import evaluate, seeded_torch
from .._core.typing import Array
from ..network._callbacks import has_stopped_early, listed, watches_validation
from ..network._modules import (
    dictionary_of,
    dtype_of,
    evaluating,
    linear_layers,
    prediction_of,
    row_losses,
)
from ..tables._numbers import plain_array


@dataclass
class SkorchLearner:
    """Trains the net as it is set up, and goes on from its weights in each round.

    It keeps no state of its own, and hands on any attribute that it lacks.
    """

    net: NeuralNet
    seed: int

    def start(self) -> None:
        """Draw the first weights."""
        net = self.net
        # By default skorch withholds a fifth of the rows, and these are paid runs.
        is_watched = any(map(watches_validation, listed(net.callbacks)))
        if isinstance(net.train_split, ValidSplit) and not is_watched:
            net.set_params(train_split=None)
        # skorch trains an instance in place, and a restart needs it as it was.
        untrained = net.module
        if isinstance(untrained, nn.Module):
            untrained = deepcopy(untrained)
        with seeded_torch(self.seed, self._device):
            net.set_params(warm_start=True).initialize()
        net.module = untrained

    def fit(self, X: Any, y: Array, sample_weight: Array) -> None:
        net = self.net
        points = self._in_module_dtype(X)
        targets = self._shaped_as_prediction(y, points)
        weights = (sample_weight / sample_weight.mean()).astype(points.dtype)
        n_epochs_due = len(net.history) + net.max_epochs

        with seeded_torch(self.seed + len(net.history), self._device):
            if has_fit_parameter(net, "sample_weight"):
                net.fit(points, targets, sample_weight=weights)
            elif self._module_takes_weights or np.ptp(weights) == 0:
                net.fit(self._inputs(points, weights), targets)
            else:
                with _weighted_loss(net):
                    net.fit({"X": points, "sample_weight": weights}, targets)

        # skorch swallows Ctrl-C, after which the study would go on spending runs.
        # An epoch gets its duration in the history only when it ends.
        is_cut_short = len(net.history) < n_epochs_due or "dur" not in net.history[-1]
        if is_cut_short and net.callbacks != "disable" and not has_stopped_early(net):
            raise KeyboardInterrupt

    def predict(self, X: Any, **options: Any) -> Any:
        points = self._in_module_dtype(X)
        inputs = self._inputs(points, np.ones(len(points), points.dtype))
        with seeded_torch(self.seed):  # a DataLoader draws a seed, even if it does not shuffle
            return np.asarray(self.net.predict(inputs, **options), dtype=np.float64)

    @property
    def dictionary(self) -> Any:
        """The net's own method, or else the input of its last Linear; absent if it has neither."""
        if hasattr(self.net, "dictionary"):
            return lambda X: self.net.dictionary(self._in_module_dtype(X))
        if not linear_layers(self.net.module_):
            raise AttributeError("dictionary")
        return self._last_hidden_layer

    def __getattr__(self, name: str) -> Any:
        return getattr(self.net, name)

    @property
    def _device(self) -> Any:
        return self.net.device or "cpu"

    def _last_hidden_layer(self, X: Any) -> Array:
        module = self.net.module_

        def with_constant(rows: Tensor) -> Tensor:
            rows = rows.to(dtype_of(module))
            hidden = dictionary_of(module, rows, None, **self._unit_weights(rows))
            return torch.cat([hidden, torch.ones_like(hidden[:, :1])], dim=1)  # 1 is for the bias

        return evaluate(with_constant, self._in_module_dtype(X), self._device)

    def _in_module_dtype(self, X: Any) -> Array:
        dtype = np.float64 if dtype_of(self.net.module_) == torch.float64 else np.float32
        return np.array(plain_array(X), dtype=dtype)

    def _shaped_as_prediction(self, y: Array, points: Array) -> Array:
        """A loss would broadcast (n,) against (n, 1), and the net would learn a constant."""
        rows = torch.from_numpy(points[:2]).to(self._device)
        with evaluating(self.net.module_):
            prediction = prediction_of(self.net.module_(rows, **self._unit_weights(rows)))
        n_outputs = prediction.numel() // len(rows)
        n_wanted = y.size // len(y)
        if n_outputs != n_wanted:
            raise ValueError(
                f"The module gives {n_outputs} numbers a row, but y has {n_wanted}. Give its last "
                f"layer {n_wanted} outputs."
            )
        return y.reshape(len(y), *prediction.shape[1:]).astype(points.dtype)

    # skorch's own recipe for weights has them as an argument of the module, and in get_loss.

    @property
    def _arguments(self) -> list[str]:
        return list(inspect.signature(self.net.module_.forward).parameters)

    @property
    def _module_takes_weights(self) -> bool:
        return "sample_weight" in self._arguments

    def _inputs(self, points: Array, weights: Array) -> Any:
        if not self._module_takes_weights:
            return points
        return {self._arguments[0]: points, "sample_weight": weights}

    def _unit_weights(self, rows: Tensor) -> dict[str, Tensor]:
        if not self._module_takes_weights:
            return {}
        return {"sample_weight": torch.ones_like(rows[:, 0])}


@contextmanager
def _weighted_loss(net: NeuralNet) -> Iterator[None]:
    """Take the weights out of each batch before the module runs, and apply them to its loss."""
    weights: Tensor | None = None

    def take_weights(module: nn.Module, args: Any, batch: dict[str, Tensor]) -> Any:
        nonlocal weights
        weights = batch.get("sample_weight")
        if weights is None:
            return args, batch
        return (batch["X"],), {}

    def weigh(criterion: nn.Module, args: Any, loss: Tensor) -> Tensor:
        if weights is None:
            return loss
        if loss.ndim:  # the net's own get_loss reduces it
            return loss * weights.reshape(-1, *[1] * (loss.ndim - 1))
        losses = weights * row_losses(criterion.forward, *args)
        if getattr(criterion, "reduction", None) == "sum":
            return losses.sum()
        return losses.mean()

    with (
        net.module_.register_forward_pre_hook(take_weights, with_kwargs=True),
        net.criterion_.register_forward_hook(weigh),
    ):
        yield
