"""Maps from the inputs to the coordinates in which a kernel has unit length scales.

An embedding reads its hyperparameters by name. It has two faces. `Embedding.piece` is the map once
they are settled, for prediction and export. `Embedding.trace` is the map during tuning, with its
gradient by reverse-mode differentiation. In the formulas, x is a row of inputs and u of results.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from .._core.typing import Array
from ..surrogate import Chain, Join, Layer, Map, Piece
from ._hyperparameters import Hyperparameter, Parameters
from ._observations import Points

# Takes a loss's derivatives by an embedding's results. Adds those by its hyperparameters to the
# second argument, and returns those by its inputs.
Backward: TypeAlias = Callable[[Points, Parameters], Points]


class Embedding:
    def piece(self, parameters: Parameters) -> Piece:
        raise NotImplementedError

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        raise NotImplementedError


def _dot_by_column(first: Points, second: Points) -> Array:
    return np.vecdot(first.stacked().T, second.stacked().T)


@dataclass(frozen=True)
class Scale(Embedding):
    """u = x · base · exp(power · Σ θ), over the hyperparameters θ that ``names`` lists.

    Each θ is one number, or one an input. A ``power`` of -1 makes exp(θ) a length scale, and one of
    1/2 makes it the variance of a trend's coefficient.
    """

    names: tuple[str, ...]
    power: float = 1.0
    base: Array | float = 1.0

    def _factor(self, parameters: Parameters) -> Array:
        factor = self.base
        for name in self.names:
            factor = factor * np.exp(self.power * parameters[name])
        return np.asarray(factor)

    def piece(self, parameters: Parameters) -> Piece:
        return Map(factor=self._factor(parameters))

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        factor = self._factor(parameters)
        u = x.times(factor)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            for name in self.names:
                if gradient[name].ndim:
                    gradient[name] += self.power * _dot_by_column(by_u, u)
                else:
                    gradient[name] += self.power * np.vdot(by_u.stacked(), u.stacked())
            return by_u.times(factor)

        return u, backward


class Relevance(Embedding):
    """u = x · r / |r|, with r = exp(log_relevance).

    The squared factors add up to 1, so the prior is as smooth with many inputs as with few.
    """

    def _factor(self, parameters: Parameters) -> Array:
        relevances = np.exp(parameters["log_relevance"])
        return relevances / np.sqrt(relevances @ relevances)

    def piece(self, parameters: Parameters) -> Piece:
        return Map(factor=self._factor(parameters))

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        factor = self._factor(parameters)
        u = x.times(factor)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            by_logarithm = _dot_by_column(by_u, u)
            gradient["log_relevance"] += by_logarithm - factor**2 * by_logarithm.sum()
            return by_u.times(factor)

        return u, backward


class InputWarp(Embedding):
    """u = (2 a(x) - a(-1) - a(1)) / (a(1) - a(-1)), with a(x) = asinh(s (x - c)), for each input.

    The centre c is ``warp_center``, and s is exp(``log_sharpness``). The warp keeps -1 and 1 in
    place. It can act as a logarithm, tame heavy tails, or add resolution near c.
    """

    @staticmethod
    def prior(n_inputs: int) -> dict[str, Hyperparameter]:
        """Expect a nearly straight line, on inputs that span about -1 to 1."""
        return {
            "warp_center": Hyperparameter(0.0, 1.5, (n_inputs,)),
            "log_sharpness": Hyperparameter(-0.5, 1.0, (n_inputs,)),
        }

    def piece(self, parameters: Parameters) -> Piece:
        center = parameters["warp_center"]
        sharpness = np.exp(parameters["log_sharpness"])
        low = np.arcsinh(sharpness * (-1 - center))
        high = np.arcsinh(sharpness * (1 - center))
        span = high - low
        offset = -(high + low) / span
        return Map("asinh", center=center, factor=sharpness, scale=2 / span, offset=offset)

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        sharpness = np.exp(parameters["log_sharpness"])
        # The points -1 and 1 go through the same steps as the runs, as the last two rows.
        z = np.empty((len(x.values) + 2, len(sharpness)))
        z[:-2] = x.values
        z[-2] = -1
        z[-1] = 1
        z -= parameters["warp_center"]
        z *= sharpness
        a = np.arcsinh(z)
        a_by_z = 1 / np.sqrt(1 + z**2)
        span = a[-1] - a[-2]
        u = Points((2 * a[:-2] - (a[-1] + a[-2])) / span)
        if x.directions is not None:
            slopes = 2 * sharpness * a_by_z[x.rows] / span
            u = Points(u.values, x.directions * slopes, x.rows)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            by_span = -_dot_by_column(by_u, u) / span
            by_middle = -by_u.values.sum(axis=0) / span
            by_z = np.empty_like(z)
            by_z[:-2] = by_u.values * (2 / span)
            by_z[-2] = by_middle - by_span
            by_z[-1] = by_middle + by_span
            by_z *= a_by_z
            by_directions = None
            if by_u.directions is not None:
                # A direction is multiplied by the slope, 2 s / (span √(1 + z²)).
                by_log_slope = x.sum_by_run(by_u.directions * u.directions)
                by_z[:-2] -= by_log_slope * (z * a_by_z**2)[:-2]
                gradient["log_sharpness"] += by_log_slope.sum(axis=0)
                by_directions = by_u.directions * slopes
            gradient["warp_center"] -= sharpness * by_z.sum(axis=0)
            gradient["log_sharpness"] += np.vecdot(by_z.T, z.T)
            return Points(by_z[:-2] * sharpness, by_directions, x.rows)

        return u, backward


class LearnedFeatures(Embedding):
    """u = tanh(x W + b) V: a small network, which can find ridges that length scales cannot.

    W is ``hidden_weights`` (inputs, units), b is ``hidden_bias``, and V is ``feature_weights``
    (units, features). A kernel on such features is a deep kernel (Wilson et al., 2016).
    """

    @staticmethod
    def prior(
        n_inputs: int, n_hidden: int, n_features: int, sparsity: float = 0.0
    ) -> dict[str, Hyperparameter]:
        """Give each feature about unit variance. A ``sparsity`` lets whole inputs drop out."""
        return {
            "hidden_weights": Hyperparameter(0.0, 1.0, (n_inputs, n_hidden), sparsity=sparsity),
            "hidden_bias": Hyperparameter(0.0, 1.0, (n_hidden,)),
            "feature_weights": Hyperparameter(0.0, n_hidden**-0.5, (n_hidden, n_features)),
        }

    def piece(self, parameters: Parameters) -> Piece:
        hidden = Layer(parameters["hidden_weights"], parameters["hidden_bias"], "tanh")
        V = parameters["feature_weights"]
        return Chain([hidden, Layer(V, np.zeros(V.shape[1]))])

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        W = parameters["hidden_weights"]
        V = parameters["feature_weights"]
        hidden = np.tanh(x.values @ W + parameters["hidden_bias"])
        tanh_slopes = 1 - hidden**2
        u = Points(hidden @ V)
        if x.directions is not None:
            drive_directions = x.directions @ W
            hidden_directions = drive_directions * tanh_slopes[x.rows]
            u = Points(u.values, hidden_directions @ V, x.rows)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            gradient["feature_weights"] += hidden.T @ by_u.values
            by_hidden = by_u.values @ V.T
            by_directions = None
            if x.directions is not None and by_u.directions is not None:
                gradient["feature_weights"] += hidden_directions.T @ by_u.directions
                by_hidden_directions = by_u.directions @ V.T
                by_hidden -= 2 * hidden * x.sum_by_run(by_hidden_directions * drive_directions)
                by_drive_directions = by_hidden_directions * tanh_slopes[x.rows]
                gradient["hidden_weights"] += x.directions.T @ by_drive_directions
                by_directions = by_drive_directions @ W.T
            by_drive = by_hidden * tanh_slopes
            gradient["hidden_weights"] += x.values.T @ by_drive
            gradient["hidden_bias"] += by_drive.sum(axis=0)
            return Points(by_drive @ W.T, by_directions, x.rows)

        return u, backward


class Square(Embedding):
    """u = x², for a quadratic trend."""

    def piece(self, parameters: Parameters) -> Piece:
        return Map("square")

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        u = Points(x.values**2)
        if x.directions is not None:
            u = Points(u.values, 2 * x.values[x.rows] * x.directions, x.rows)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            by_values = 2 * x.values * by_u.values
            if x.directions is None:
                return Points(by_values)
            by_values += 2 * x.sum_by_run(x.directions * by_u.directions)
            return Points(by_values, 2 * x.values[x.rows] * by_u.directions, x.rows)

        return u, backward


class Constant(Embedding):
    """u = 1, a single column, for a constant trend."""

    def piece(self, parameters: Parameters) -> Piece:
        return Map(columns=[0], factor=0.0, offset=1.0)

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        nothing = x.times(np.zeros(1))
        u = replace(nothing.columns(slice(1)), values=np.ones((len(x.values), 1)))
        return u, lambda by_u, gradient: nothing


class InSeries(Embedding):
    """Each of ``steps`` applied to the result of the one before."""

    def __init__(self, *steps: Embedding) -> None:
        self.steps = steps

    def piece(self, parameters: Parameters) -> Piece:
        pieces: list[Piece] = []
        for step in self.steps:
            piece = step.piece(parameters)
            # A factor joins the map before it, which makes each prediction quicker.
            if pieces and isinstance(pieces[-1], Map) and _is_a_factor(piece):
                pieces[-1] = _multiplied(pieces[-1], piece)
            else:
                pieces.append(piece)
        if len(pieces) == 1:
            return pieces[0]
        return Chain(pieces)

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        backwards = []
        for step in self.steps:
            x, step_backward = step.trace(parameters, x)
            backwards.append(step_backward)

        def backward(by_u: Points, gradient: Parameters) -> Points:
            for step_backward in reversed(backwards):
                by_u = step_backward(by_u, gradient)
            return by_u

        return x, backward


def _is_a_factor(piece: Piece) -> bool:
    return isinstance(piece, Map) and piece.columns is None and piece.steps == ("factor",)


def _multiplied(first: Map, second: Piece) -> Map:
    assert isinstance(second, Map)
    return replace(first, scale=first.scale * second.factor, offset=first.offset * second.factor)


class SideBySide(Embedding):
    """The columns of each of ``parts``, which all take the same inputs."""

    def __init__(self, *parts: Embedding) -> None:
        self.parts = parts

    def piece(self, parameters: Parameters) -> Piece:
        return Join([part.piece(parameters) for part in self.parts])

    def trace(self, parameters: Parameters, x: Points) -> tuple[Points, Backward]:
        traces = [part.trace(parameters, x) for part in self.parts]

        def backward(by_u: Points, gradient: Parameters) -> Points:
            by_parts = []
            start = 0
            for u, part_backward in traces:
                end = start + u.values.shape[1]
                by_parts.append(part_backward(by_u.columns(slice(start, end)), gradient))
                start = end
            return reduce(Points.plus, by_parts)

        return Points.side_by_side([u for u, _ in traces]), backward
