"""What Gauss-Newton and the error bars need to know of a network, whatever its form."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

from .._core.linalg import like
from ._jacobian import Jacobian
from ._layers import BIAS_VARIANCE, forward, hidden_values
from ._measurements import Measurements
from ._slopes import SlopeTangent
from ._tangent import Tangent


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

    def measure(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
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
    """The `Architecture` of a multilayer perceptron: the default network, and a committee's.

    Its derivatives are written out, so it needs no torch and never forms its Jacobian.
    """

    activation: str

    def forward(self, layers: list[Any], X: Any) -> Any:
        return forward(layers, self.activation, X)

    def hidden(self, layers: list[Any], X: Any) -> Any:
        return hidden_values(layers, self.activation, X)

    def measure(self, layers: list[Any], X: Any, measurements: Measurements) -> Any:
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
        """Each input has a group; so do each later layer's weights, and each layer's biases.

        With a variance of its own, an input that does not matter can be pruned. This is automatic
        relevance determination.
        """
        n_features = len(layers[0]) - 1
        groups = list(range(n_features))
        variances = [1 / n_features] * n_features

        def add_group(n_rows: int, variance: float) -> None:
            groups.extend([groups[-1] + 1] * n_rows)
            variances.extend([variance] * n_rows)

        add_group(1, BIAS_VARIANCE)
        for earlier, layer in pairwise(layers):
            fan_in = earlier.shape[1]
            add_group(fan_in, 1 / fan_in)
            add_group(len(layer) - fan_in, BIAS_VARIANCE)
        return like(groups, layers[0]), like(variances, layers[0])
