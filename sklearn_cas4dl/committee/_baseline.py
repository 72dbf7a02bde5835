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
from ._training_set import TrainingSet

MOST_REMEMBERED = 2**24  # numbers that a function has returned
MOST_ROWS = 512
DIFFERENCE_LENGTH = 2.0  # in features that span about 2, and times the root of their number
DIFFERENCE_NUGGET = 1e-4


def is_copied(model: Any) -> bool:
    """Say whether this is an estimator, or a method of one, which its owner might fit again."""
    return hasattr(getattr(model, "__self__", model), "get_params")


def private_copy(model: Any) -> Any:
    """Copy a fitted estimator, but not its oracle: that may hold a licence or a connection."""
    if not is_copied(model):
        return model
    owner = getattr(model, "__self__", model)
    oracles = [v for name, v in owner.get_params().items() if name.split("__")[-1] == "oracle"]
    return deepcopy(model, {id(oracle): oracle for oracle in oracles})


class Baseline:
    """Gives the baseline's outputs in the committee's order, for the committee's encoded rows."""

    def __init__(self, model: Any, columns: Columns, outputs: Outputs | None) -> None:
        self.model, self.columns, self.outputs = model, columns, outputs
        self.predict = getattr(model, "predict", model)
        self.has_std = hasattr(model, "predict") and _takes_return_std(self.predict)
        self.remembered: dict[bytes, Array] = {}

    def values(self, points: Array) -> Array:
        if hasattr(self.model, "predict"):
            return self._read(self.predict(self._table(points)), points)
        # A function may be a coarse simulator, and each round asks about the same pool.
        keys = [row.tobytes() for row in points]
        if not (new := {key: k for k, key in enumerate(keys) if key not in self.remembered}):
            return np.array([self.remembered[key] for key in keys])
        asked = points[list(new.values())]
        values = self._read(self.predict(self.columns.decode(asked.copy())), asked)
        answers = dict(zip(new, values, strict=True))
        if (len(self.remembered) + len(new)) * (values.shape[1] + 32) <= MOST_REMEMBERED:
            self.remembered.update(answers)
        return np.array([answers[key] if key in answers else self.remembered[key] for key in keys])

    def values_and_stds(self, points: Array) -> tuple[Array, Array]:
        if not self.has_std:
            values = self.values(points)
            return values, np.zeros_like(values)
        mean, std = self.predict(self._table(points), return_std=True)
        std = np.broadcast_to(np.reshape(std, (len(points), -1)), (len(points), np.size(mean[0])))
        return self._read(mean, points), self._read(std.reshape(np.shape(mean)), points)

    def _table(self, points: Array) -> Any:
        """Take the columns that the model was fitted on, in its order. They may be fewer."""
        table, names = self.columns.decode(points), _input_names(self.model)
        if not (names and self.columns.names and is_frame(table)):
            return table
        if missing := [name for name in names if name not in self.columns.names]:
            raise ValueError(
                f"baseline needs the input {missing[0]!r}, but the simulator has only "
                f"{self.columns.names!r:.200}. Rename it, or pass a function that fills it in."
            )
        return table[names]

    def _read(self, answer: Any, points: Array) -> Array:
        try:
            values, found = read_outputs(answer, points)
            names = getattr(self.model, "output_names_", None)
            if found.names is None and names is not None:
                found = Outputs(found.shape, list(names))
            values = values if self.outputs is None else self.outputs.conform(values, found)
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
    if isinstance(columns := getattr(model, "columns", None), Columns):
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
    for j, known in zip(order, theirs.levels, strict=True):
        if (levels := ours.levels[j]) is None:
            parts.append(Map(columns=[j]))
        else:
            codes = [level if known is None else known.index(level) for level in levels]
            parts.append(Sum([Map("indicator", [j], center=k) for k in range(len(levels))], codes))
    return Join(parts)


@dataclass(frozen=True)
class Correction:
    """The outputs are ``factor`` times the baseline's, plus a difference.

    All three pieces take the features, which end with the baseline's prediction and its error bar.
    """

    inputs: Piece  # the main features
    values: Piece
    stds: Piece
    subtracts: bool  # else the member has the baseline only as an input
    factor: float = 0.0

    def fitted(self, data: TrainingSet) -> "Correction":
        """Find the factor that leaves the smoothest difference, by generalised least squares."""
        rows = slice(None, None, -(-len(data.X) // MOST_ROWS))
        U, B, Y = self.inputs(data.X[rows]), self.values(data.X[rows]), data.Y[rows]
        U = U / (DIFFERENCE_LENGTH * U.shape[1] ** 0.5)
        kernel = correlation(U, U, "matern") + 1 + U @ U.T
        B, Y = B - B.mean(0), Y - Y.mean(0)
        weighted = solve(sure_cholesky(kernel, DIFFERENCE_NUGGET), B) * data.metric
        return replace(self, factor=float(np.vdot(weighted, Y) / (np.vdot(weighted, B) or np.inf)))

    def remainder(self, data: TrainingSet) -> Array:
        return data.Y - self.factor * self.values(data.X) if self.subtracts else data.Y

    def variance(self, X: Array) -> Array:
        """Return what the baseline's own error adds."""
        return (self.factor * self.stds(X)) ** 2
