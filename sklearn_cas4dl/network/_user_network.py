"""A user's module as Gauss-Newton and the error bars see it, differentiated by torch."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, grad_and_value, vmap

from .._core.devices import as_tensor
from .._core.linalg import like, namespace
from ..surrogate import Chain, Piece, Scaling
from ..surrogate._torch import TorchFunction
from ._layers import BIAS_VARIANCE
from ._modules import (
    converted,
    device_of,
    dictionary_of,
    dtype_of,
    evaluating,
    linear_layers,
    prediction_of,
    trace,
    trial_points,
)
from ._slopes import Measurements
from ._tangent import Jacobian, flatten, repeat_rows


class UserNetwork:
    """Gives a user's module the methods of `MLP`.

    Each trainable parameter is a layer. The weights of a Linear that reads the inputs have a row
    for each input, so that each gets a prior of its own; any other parameter is one row.
    """

    def __init__(self, module: nn.Module, n_features: int, dictionary_layer: str | None) -> None:
        self.module = module
        self.n_features = n_features
        self.dictionary_layer = dictionary_layer

        X = trial_points(module, n_features)
        calls = trace(module, X, linear_layers(module))
        with evaluating(module):
            self.n_outputs = self(X).shape[1]
        on_inputs = [layer.weight for layer, inputs, _ in calls if inputs is X]
        last = calls[-1][0].weight if calls else None
        trained = [(name, p) for name, p in module.named_parameters() if p.requires_grad]
        self.names = [name for name, p in sorted(trained, key=lambda entry: entry[1] is last)]
        self.reads_inputs = {name for name, p in trained if any(p is w for w in on_inputs)}

    def __call__(self, X: Tensor) -> Tensor:
        return prediction_of(self.module(X)).reshape(len(X), -1)

    def slopes(self, X: Tensor) -> Tensor:
        """Return the outputs' derivatives by the inputs, of shape (points, outputs, inputs)."""
        X = X.detach().requires_grad_()
        with evaluating(self.module), torch.enable_grad():
            totals = self(X).sum(0)
            rows = [torch.autograd.grad(total, X, create_graph=True)[0] for total in totals]
        return torch.stack(rows, 1)

    def as_layer(self, name: str, values: Tensor) -> Tensor:
        return values.mT if name in self.reads_inputs else values.reshape(1, -1)

    def as_parameter(self, name: str, layer: Tensor) -> Tensor:
        if name in self.reads_inputs:
            return layer.mT
        return layer.reshape(self.module.get_parameter(name).shape)

    def get_layers(self) -> list[Tensor]:
        parameters = dict(self.module.named_parameters())
        return [self.as_layer(name, parameters[name].detach()).clone() for name in self.names]

    def set_layers(self, layers: Sequence[Tensor]) -> None:
        for name, layer in zip(self.names, layers, strict=True):
            self.module.get_parameter(name).detach().copy_(self.as_parameter(name, layer))

    def architecture(self) -> "ModuleArchitecture":
        return ModuleArchitecture(self)

    def piece(self, inputs: Scaling, outputs: Scaling) -> Piece:
        module = converted(deepcopy(self.module).cpu(), torch.float64, self.n_features)
        exported = InFloat64(module.requires_grad_(False)).eval()
        function = TorchFunction(exported, len(outputs.center))
        return Chain([inputs.apply_piece(), function, outputs.undo_piece()])


class InFloat64(nn.Module):
    """Takes and gives float64 tables, whatever the precision and the shape of ``module``'s."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, X: Tensor) -> Tensor:
        rows = X.reshape(-1, X.shape[-1]).to(dtype_of(self.module))
        return prediction_of(self.module(rows)).reshape(*X.shape[:-1], -1).to(X.dtype)


class ModuleArchitecture:
    """The `Architecture` of a user's module: a float64 copy in eval mode, with given weights."""

    def __init__(self, network: UserNetwork) -> None:
        self.network = network
        self.module = converted(network.module, torch.float64, network.n_features).eval()
        self.module.requires_grad_(False)
        self.dtype, self.device = dtype_of(self.module), device_of(self.module)

    def forward(self, layers: list[Any], X: Any) -> Any:
        outputs = self._outputs(self._tensors(layers), self._tensor(X))
        return _same_kind(outputs, X)

    def hidden(self, layers: list[Any], X: Any) -> Any:
        for name, values in self._parameters(self._tensors(layers)).items():
            self.module.get_parameter(name).copy_(values)
        values = dictionary_of(self.module, self._tensor(X), self.network.dictionary_layer)
        return _same_kind(values, X)

    def measured(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
        measure = vmap(self._measurement, in_dims=(None, 0, 0, 0, 0))
        values = measure(self._tensors(layers), *self._rows_of(X, measurements))
        return _same_kind(values, X)

    def jacobian(
        self,
        layers: list[Any],
        X: Any,
        row_scale: Any = None,
        measurements: Measurements | None = None,
        output: int | None = None,
    ) -> Jacobian:
        weights = self._tensors(layers)
        if measurements is None:
            function: Any = self._value
            rows = self._value_rows(self._tensor(X), output)
        else:
            function = self._measurement
            rows = self._rows_of(X, measurements)
        blocks = vmap(grad(function), in_dims=(None, *[0] * len(rows)))(weights, *rows)
        matrix = _same_kind(torch.cat([block.flatten(1) for block in blocks], 1), X)
        if row_scale is not None:
            matrix *= row_scale[:, None]
        return DenseJacobian(matrix, [tuple(layer.shape) for layer in layers])

    def prior_groups(self, layers: list[Any]) -> tuple[Any, Any]:
        """Each row is a group. It starts as a perceptron's would, unless its weights are larger."""
        variances: list[float] = []
        for name, layer in zip(self.network.names, layers, strict=True):
            parameter = self.module.get_parameter(name)
            usual = 1 / parameter[0].numel() if parameter.ndim > 1 else BIAS_VARIANCE
            variances += [max(usual, float((layer**2).mean()))] * len(layer)
        return like(list(range(len(variances))), layers[0]), like(variances, layers[0])

    def _tensor(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else as_tensor(values)
        return tensor.to(self.device, self.dtype)

    def _tensors(self, arrays: Sequence[Any]) -> list[Tensor]:
        return [self._tensor(values) for values in arrays]

    def _parameters(self, layers: list[Tensor]) -> dict[str, Tensor]:
        pairs = zip(self.network.names, layers, strict=True)
        return {name: self.network.as_parameter(name, layer) for name, layer in pairs}

    def _outputs(self, layers: list[Tensor], X: Tensor) -> Tensor:
        answer = functional_call(self.module, self._parameters(layers), (X,))
        return prediction_of(answer).reshape(len(X), -1)

    def _value(self, layers: list[Tensor], x: Tensor, unit: Tensor) -> Tensor:
        """Return, at one point, the output that the one-hot ``unit`` selects."""
        return (self._outputs(layers, x[None])[0] * unit).sum()

    def _measurement(
        self, layers: list[Tensor], x: Tensor, unit: Tensor, direction: Tensor, is_value: Tensor
    ) -> Tensor:
        """Return that value, or its derivative along ``direction``, which is 0 for a value."""
        gradient, value = grad_and_value(self._value, argnums=1)(layers, x, unit)
        return is_value * value + (gradient * direction).sum()

    def _value_rows(self, X: Tensor, output: int | None) -> list[Tensor]:
        units = torch.eye(self.network.n_outputs, dtype=self.dtype, device=self.device)
        if output is not None:
            units = units[output : output + 1]
        return [repeat_rows(X, len(units)), units.repeat(len(X), 1)]

    def _rows_of(self, X: Any, rows: Measurements) -> list[Tensor]:
        points, units, directions = self._tensors([X[rows.points], rows.units, rows.directions])
        is_value = torch.zeros_like(units[:, 0])
        is_value[: rows.n_values] = 1
        return [points, units, directions, is_value]


def _same_kind(values: Tensor, X: Any) -> Any:
    """Return float64 values as an array if ``X`` is one."""
    return values.double() if isinstance(X, Tensor) else values.double().cpu().numpy()


class DenseJacobian(Jacobian):
    """A Jacobian that is held as a matrix, with a column for each weight."""

    def __init__(self, matrix: Any, shapes: list[tuple[int, int]]) -> None:
        self.matrix, self.shapes, self.n_rows = matrix, shapes, len(matrix)

    def times(self, vector: Any) -> Any:
        return self.matrix @ vector

    def transpose_times(self, vector: Any) -> Any:
        return vector @ self.matrix

    def features(self, variances: Sequence[Any], rows: Any = slice(None)) -> Any:
        pairs = zip(variances, self.shapes, strict=True)
        prior = flatten([repeat_rows(variance, n_columns) for variance, (_, n_columns) in pairs])
        return self.matrix[rows] * namespace(prior).sqrt(prior)


def can_differentiate(network: UserNetwork) -> bool:
    """Say whether torch can give each row's gradient. Branching on the data prevents that."""
    X = trial_points(network.module, network.n_features)
    try:
        network.architecture().jacobian(network.get_layers(), X)
    except (RuntimeError, NotImplementedError):
        return False
    return True
