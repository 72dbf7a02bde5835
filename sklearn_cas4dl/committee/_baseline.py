"""The user's cheaper model: calling it, and how a member leans on it."""

import inspect
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.linalg import solve, sure_cholesky
from .._core.typing import Array
from ..surrogate import Chain, Join, Map, Piece, Sum, correlation
from ..tables import Columns, Outputs, is_frame, read_outputs
from ._training_set import MOST_AUXILIARY_ROWS, TrainingSet, thinned

# A function's answers are remembered up to so many numbers in all.
MOST_REMEMBERED = 2**24
# Each remembered answer takes about as much memory as so many further numbers.
ENTRY_OVERHEAD = 32
# The kernel of the difference from the baseline has this length, times the root of the number of
# features, and this nugget. The features span about 2.
DIFFERENCE_LENGTH = 2.0
DIFFERENCE_NUGGET = 1e-4


def is_copied(model: Any) -> bool:
    """Say whether this is an estimator, or a method of one, which its owner might fit again."""
    return hasattr(_owner_of(model), "get_params")


def _owner_of(model: Any) -> Any:
    """Return the object that a method is bound to; anything else is its own owner."""
    return getattr(model, "__self__", model)


def private_copy(model: Any) -> Any:
    """Copy a fitted estimator, but not its oracle: that may hold a licence or a connection."""
    if not is_copied(model):
        return model
    parameters = _owner_of(model).get_params()
    oracles = [value for name, value in parameters.items() if name.split("__")[-1] == "oracle"]
    return deepcopy(model, memo={id(oracle): oracle for oracle in oracles})


class Baseline:
    """Gives the baseline's outputs in the committee's order, for the committee's encoded rows."""

    def __init__(self, model: Any, columns: Columns, outputs: Outputs | None) -> None:
        self.model = model
        self.columns = columns
        self.outputs = outputs
        self.predict = getattr(model, "predict", model)
        self.has_std = hasattr(model, "predict") and _takes_return_std(self.predict)
        self.remembered: dict[bytes, Array] = {}

    def values(self, points: Array) -> Array:
        """Return an array of shape (n_points, n_outputs)."""
        if hasattr(self.model, "predict"):
            return self._read(self.predict(self._table(points)), points)
        return self._call_function(points)

    def _call_function(self, points: Array) -> Array:
        """Remember its answers: it may be a coarse simulator, asked about one pool each round."""
        keys = [row.tobytes() for row in points]
        new_rows = {key: row for row, key in enumerate(keys) if key not in self.remembered}
        answers: dict[bytes, Array] = {}
        if new_rows:
            asked = points[list(new_rows.values())]
            values = self._read(self.predict(self.columns.decode(asked.copy())), asked)
            answers = dict(zip(new_rows, values, strict=True))
            n_entries = len(self.remembered) + len(answers)
            if n_entries * (values.shape[1] + ENTRY_OVERHEAD) <= MOST_REMEMBERED:
                self.remembered.update(answers)
        return np.array([answers[key] if key in answers else self.remembered[key] for key in keys])

    def values_and_stds(self, points: Array) -> tuple[Array, Array]:
        if not self.has_std:
            values = self.values(points)
            return values, np.zeros_like(values)
        mean, std = self.predict(self._table(points), return_std=True)
        # A regressor may give one standard deviation for all its outputs.
        std = np.reshape(std, (len(points), -1))
        std = np.broadcast_to(std, (len(points), np.size(mean[0]))).reshape(np.shape(mean))
        return self._read(mean, points), self._read(std, points)

    def _table(self, points: Array) -> Any:
        """Take the columns that the model was fitted on, in its order. They may be fewer."""
        table = self.columns.decode(points)
        names = _input_names(self.model)
        if not (names and self.columns.names and is_frame(table)):
            return table
        missing = [name for name in names if name not in self.columns.names]
        if missing:
            raise ValueError(
                f"baseline needs the input {missing[0]!r}, but the simulator has only "
                f"{self.columns.names!r:.200}. Rename it, or pass a function that fills it in."
            )
        return table[names]

    def _read(self, answer: Any, points: Array) -> Array:
        """Check an answer, and put its outputs in the committee's order."""
        try:
            values, found = read_outputs(answer, points)
            names = getattr(self.model, "output_names_", None)
            if found.names is None and names is not None:
                found = Outputs(found.shape, list(names))
            if self.outputs is not None:
                values = self.outputs.conform(values, found)
        except ValueError as error:
            raise ValueError(f"baseline must give the simulator's outputs, but {error}.") from error
        if not np.isfinite(values).all():
            point = points[np.isfinite(values).all(1).argmin()]
            raise ValueError(
                f"baseline gives NaN or infinity at {point}. It must work wherever the simulator "
                "may be run; if it can fail, fit a surrogate to it and pass that."
            )
        return values

    def piece(self) -> Piece:
        """Describe `values`, if the baseline is one of this package's models."""
        if not (hasattr(self.model, "freeze") or hasattr(self.model, "piece")):
            raise TypeError(
                "The baseline is code, which cannot be frozen or exported. Fit a "
                "CommitteeRegressor or a CAS4DLRegressor to it, and pass that as baseline."
            )
        frozen = self.model.freeze() if hasattr(self.model, "freeze") else self.model
        assert self.outputs is not None
        positions = np.arange(frozen.outputs.size, dtype=np.float64)[None]
        order = self.outputs.conform(positions, frozen.outputs)[0].astype(int)
        return Chain([_recoding(self.columns, frozen.columns), frozen.piece, Map(columns=order)])


def _input_names(model: Any) -> list[str]:
    """Read them off a fitted regressor or a frozen `Surrogate`."""
    columns = getattr(model, "columns", None)
    if isinstance(columns, Columns):
        return columns.names or []
    return list(getattr(model, "feature_names_in_", ()))


def _takes_return_std(predict: Any) -> bool:
    try:
        return "return_std" in inspect.signature(predict).parameters
    except (TypeError, ValueError):
        return False


def _recoding(ours: Columns, theirs: Columns) -> Piece:
    """Map our encoded rows to theirs, which may have fewer columns, and another order."""
    order = list(range(ours.n_features))
    if ours.names and theirs.names:
        order = [ours.names.index(name) for name in theirs.names]
    if not ours.categories:
        return Map(columns=order)
    parts: list[Piece] = []
    for j, their_levels in zip(order, theirs.levels, strict=True):
        our_levels = ours.levels[j]
        if our_levels is None:
            parts.append(Map(columns=[j]))
            continue
        their_codes = list(our_levels)  # if they take this input as a number
        if their_levels is not None:
            their_codes = [their_levels.index(level) for level in our_levels]
        indicators = [Map("indicator", [j], center=code) for code in range(len(our_levels))]
        parts.append(Sum(indicators, their_codes))
    return Join(parts)


@dataclass(frozen=True)
class Correction:
    """The outputs are ``factor`` times the baseline's, plus a difference.

    This is the model of Kennedy and O'Hagan (2000), and a member learns the difference.
    All three pieces take the features, which end with the baseline's prediction and its error bar.
    """

    inputs: Piece  # the main features
    values: Piece
    stds: Piece
    subtracts: bool  # else the member has the baseline only as an input
    factor: float = 0.0

    def fitted(self, data: TrainingSet) -> "Correction":
        """Find the factor that leaves the smoothest difference, by generalised least squares.

        B and Y are the centred outputs of the baseline and of the runs. K is the covariance of the
        difference: a Matérn kernel plus a linear trend. Then, summed over the outputs::

            factor = B' inv(K) Y / B' inv(K) B
        """
        rows = thinned(len(data.X), MOST_AUXILIARY_ROWS)
        U = self.inputs(data.X[rows])
        U = U / (DIFFERENCE_LENGTH * U.shape[1] ** 0.5)
        K = correlation(U, U, "matern") + 1 + U @ U.T
        B = self.values(data.X[rows])
        B = B - B.mean(0)
        Y = data.Y[rows] - data.Y[rows].mean(0)
        weighted = solve(sure_cholesky(K, DIFFERENCE_NUGGET), B) * data.metric
        factor = np.vdot(weighted, Y) / (np.vdot(weighted, B) or np.inf)
        return replace(self, factor=float(factor))

    def remainder(self, data: TrainingSet) -> Array:
        """Return what is left for the member to learn."""
        if not self.subtracts:
            return data.Y
        return data.Y - self.factor * self.values(data.X)

    def variance(self, X: Array) -> Array:
        """Return what the baseline's own error adds."""
        return (self.factor * self.stds(X)) ** 2
