"""Reading a simulator's curves where they were measured, whatever steps it took."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tables import column_names, is_frame, to_floats
from ..tables._abscissa import Abscissa, Interpolated
from ..tables.text import Positions
from ._outcome import OracleWarning
from ._pointwise import PointwiseOracle
from .command import CommandOracle
from .command._curves import interpolate

# Where each curve is wanted, by its name. The empty name is that of a lone curve.
Abscissae = Mapping[str, Abscissa]


def reading_at(oracle: Callable[[Any], Any], wanted: Abscissae) -> Callable[[Any], Any]:
    """Return an oracle whose curves are interpolated at these positions. The given one is kept.

    A command's curves have an ``x``, and a function's have a pandas index. Others pass as they are.
    """
    if not isinstance(oracle, PointwiseOracle):
        return InterpolatedBatches(oracle, wanted)

    # `copy.copy` would go through the oracle's pickled state, which drops its executor.
    other = object.__new__(type(oracle))
    vars(other).update(vars(oracle))
    if not isinstance(other, CommandOracle):
        other._finish = RunInterpolator(wanted)
        return other

    at = {}
    for name, reader in other.readers.items():
        abscissa = _abscissa_for(name, wanted)
        if reader.lacks_positions and abscissa is not None:
            at[name] = abscissa
    if not at:
        return oracle
    other._set_positions(at)
    return other


@dataclass
class RunInterpolator:
    """The last step of each run of a `PointwiseOracle`."""

    wanted: Abscissae

    def __call__(self, answer: Any) -> Any:
        return _interpolate_run(answer, self.wanted)


@dataclass
class InterpolatedBatches:
    """A function of a batch. Only a list of runs can have curves with steps of their own."""

    func: Callable[[Any], Any]
    wanted: Abscissae

    def __call__(self, X: Any) -> Any:
        answer = self.func(X)
        if not isinstance(answer, list):
            return answer
        runs = []
        for run in answer:
            try:
                runs.append(_interpolate_run(run, self.wanted))
            except ValueError as error:
                # To raise would have the rest of the batch run again.
                warnings.warn(f"A run counts as failed. {error}", OracleWarning, stacklevel=2)
                runs.append(None)
        return runs


def _abscissa_for(name: Any, wanted: Abscissae) -> Abscissa | None:
    """A curve that was not observed follows the others, if they all have the same positions."""
    if str(name) in wanted:
        return wanted[str(name)]
    first, *others = wanted.values()
    if all(np.array_equal(other.positions, first.positions) for other in others):
        return first
    return None


def _interpolate_run(answer: Any, wanted: Abscissae) -> Any:
    """Take a frame with a column for each curve, a Series, or a dict that holds Series."""
    if isinstance(answer, Mapping):
        return {name: _interpolate_curve(name, part, wanted) for name, part in answer.items()}
    if is_frame(answer) and Abscissa.of_index(answer) is not None:
        curves = _interpolate_run(dict(answer.items()), wanted)
        if column_names(answer):
            return curves
        return np.column_stack(list(curves.values())).view(Interpolated)
    curve = _interpolate_curve("", answer, wanted)
    name = getattr(answer, "name", None)
    if curve is not answer and name and name in wanted:
        return {name: curve}
    return curve


def _interpolate_curve(name: Any, curve: Any, wanted: Abscissae) -> Any:
    steps = Abscissa.of_index(curve)
    target = _abscissa_for(name, wanted)
    if steps is None or target is None or is_frame(curve):
        return curve
    if np.array_equal(steps.positions, target.positions):
        # It stays as it is, since a position may recur with another value.
        return to_floats(curve).view(Interpolated)
    order = np.argsort(steps.positions, kind="stable")
    x = Positions(steps.positions[order], steps.kind)
    at = Positions(target.positions, target.kind)
    try:
        return interpolate(x, to_floats(curve)[order], at, is_grid=False).view(Interpolated)
    except ValueError as error:
        raise ValueError(f"The index of {name or 'its curve'} {error}.") from None
