"""A user's module as Gauss-Newton and the error bars see it, differentiated by torch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import functional_call, grad, grad_and_value, vmap

from .._core.devices import as_tensor
from .._core.linalg import like
from ._jacobian import DenseJacobian, Jacobian, repeat_rows
from ._layers import BIAS_VARIANCE
from ._measurements import Measurements
from ._modules import convert_module, device_of, dictionary_of, dtype_of, prediction_of

if TYPE_CHECKING:
    from ._user_network import UserNetwork


class ModuleArchitecture:
    """The `Architecture` of a user's module: a float64 copy in eval mode, with given weights.

    Its Jacobian is dense, with each row from `torch.func.grad`. That serves any module that
    `torch.func.vmap` can run, at more cost than a `Perceptron`.
    """

    def __init__(self, network: "UserNetwork") -> None:
        self.network = network
        self.module = convert_module(network.module, torch.float64, network.n_features)
        self.module.eval().requires_grad_(False)
        self.dtype = dtype_of(self.module)
        self.device = device_of(self.module)

    def forward(self, layers: list[Any], X: Any) -> Any:
        outputs = self._outputs(self._to_tensors(layers), self._to_tensor(X))
        return _to_kind_of(X, outputs)

    def hidden(self, layers: list[Any], X: Any) -> Any:
        for name, values in self._parameters(self._to_tensors(layers)).items():
            self.module.get_parameter(name).copy_(values)
        values = dictionary_of(self.module, self._to_tensor(X), self.network.dictionary_layer)
        return _to_kind_of(X, values)

    def measure(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
        measure_rows = vmap(self._measurement, in_dims=(None, 0, 0, 0, 0))
        values = measure_rows(self._to_tensors(layers), *self._measurement_rows(X, measurements))
        return _to_kind_of(X, values)

    def jacobian(
        self,
        layers: list[Any],
        X: Any,
        row_scale: Any = None,
        measurements: Measurements | None = None,
        output: int | None = None,
    ) -> Jacobian:
        if measurements is None:
            one_row: Any = self._value
            rows = self._value_rows(self._to_tensor(X), output)
        else:
            one_row = self._measurement
            rows = self._measurement_rows(X, measurements)

        # Every row has the same layers, and its own entry of each other argument.
        differentiate_rows = vmap(grad(one_row), in_dims=(None, *[0] * len(rows)))
        by_layer = differentiate_rows(self._to_tensors(layers), *rows)
        matrix = _to_kind_of(X, torch.cat([block.flatten(1) for block in by_layer], 1))
        if row_scale is not None:
            matrix *= row_scale[:, None]
        return DenseJacobian(matrix, [tuple(layer.shape) for layer in layers])

    def prior_groups(self, layers: list[Any]) -> tuple[Any, Any]:
        """Each row is a group. It starts as a perceptron's would, unless its weights are larger."""
        variances: list[float] = []
        for name, layer in zip(self.network.names, layers, strict=True):
            parameter = self.module.get_parameter(name)
            usual = 1 / parameter[0].numel() if parameter.ndim > 1 else BIAS_VARIANCE
            mean_square = float((layer**2).mean())
            variances += [max(usual, mean_square)] * len(layer)
        groups = list(range(len(variances)))
        return like(groups, layers[0]), like(variances, layers[0])

    def _to_tensor(self, values: Any) -> Tensor:
        if not isinstance(values, Tensor):
            values = as_tensor(values)
        return values.to(self.device, self.dtype)

    def _to_tensors(self, arrays: Sequence[Any]) -> list[Tensor]:
        return [self._to_tensor(values) for values in arrays]

    def _parameters(self, layers: list[Tensor]) -> dict[str, Tensor]:
        named_layers = zip(self.network.names, layers, strict=True)
        return {name: self.network.as_parameter(name, layer) for name, layer in named_layers}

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
        """Return the arguments of `_value` for each point and output, or one ``output``."""
        units = torch.eye(self.network.n_outputs, dtype=self.dtype, device=self.device)
        if output is not None:
            units = units[output : output + 1]
        return [repeat_rows(X, len(units)), units.repeat(len(X), 1)]

    def _measurement_rows(self, X: Any, rows: Measurements) -> list[Tensor]:
        """Return the arguments of `_measurement` for each row."""
        points, units, directions = self._to_tensors([X[rows.points], rows.units, rows.directions])
        is_value = torch.zeros_like(units[:, 0])
        is_value[: rows.n_values] = 1
        return [points, units, directions, is_value]


def _to_kind_of(X: Any, values: Tensor) -> Any:
    """Return the values in float64: as a tensor if ``X`` is one, and else as an array."""
    if isinstance(X, Tensor):
        return values.double()
    return values.double().cpu().numpy()
