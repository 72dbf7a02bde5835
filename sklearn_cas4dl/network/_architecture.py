"""What Gauss-Newton and the error bars need to know of a network, whatever its form."""

from dataclasses import dataclass
from typing import Any, Protocol

from .._core.linalg import like
from ._layers import BIAS_VARIANCE, forward, hidden_values
from ._slopes import Measurements, SlopeTangent
from ._tangent import Jacobian, Tangent


class Architecture(Protocol):
    """A network as a function of its weights.

    The weights come as ``layers``: matrices in which each row has one prior variance. The last of
    them holds the output's weights. Layers and points are NumPy arrays, or tensors on one device,
    and results are of the same kind.
    """

    def forward(self, layers: list[Any], X: Any) -> Any:
        """Return the outputs, of shape (n_points, n_outputs)."""

    def hidden(self, layers: list[Any], X: Any) -> Any:
        """Return the dictionary, of shape (n_points, n_functions)."""

    def measured(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
        """Return the network's value for each of the measurements."""

    def jacobian(
        self,
        layers: list[Any],
        X: Any,
        row_scale: Any = None,
        measurements: Measurements | None = None,
        output: int | None = None,
    ) -> Jacobian:
        """Differentiate the ``measurements``, or one ``output``, or else all outputs in turn."""

    def prior_groups(self, layers: list[Any]) -> tuple[Any, Any]:
        """Return, for each row of each layer, its group and its starting variance."""


@dataclass(frozen=True)
class Perceptron:
    """The architecture of a multilayer perceptron, with its derivatives written out."""

    activation: str

    def forward(self, layers: list[Any], X: Any) -> Any:
        return forward(layers, self.activation, X)

    def hidden(self, layers: list[Any], X: Any) -> Any:
        return hidden_values(layers, self.activation, X)

    def measured(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
        return measurements.predicted(layers, self.activation, X)

    def jacobian(
        self,
        layers: list[Any],
        X: Any,
        row_scale: Any = None,
        measurements: Measurements | None = None,
        output: int | None = None,
    ) -> Jacobian:
        if measurements is None:
            return Tangent(layers, self.activation, X, row_scale, output)
        return SlopeTangent(layers, self.activation, X, measurements, row_scale)

    def prior_groups(self, layers: list[Any]) -> tuple[Any, Any]:
        """Each input has a group; so do each later layer's weights, and each layer's biases."""
        groups: list[int] = []
        variances: list[float] = []
        for index, layer in enumerate(layers):
            if index == 0:
                fan_in = len(layer) - 1
                groups += range(fan_in)
            else:
                fan_in = layers[index - 1].shape[1]
                groups += [groups[-1] + 1] * fan_in
            n_biases = len(layer) - fan_in
            groups += [groups[-1] + 1] * n_biases
            variances += [1 / fan_in] * fan_in + [BIAS_VARIANCE] * n_biases
        return like(groups, layers[0]), like(variances, layers[0])
