"""``cas4dl check --gradient``: the solver's gradients beside finite differences."""

import shutil
import sys
from typing import Any

import numpy as np

from .._core.typing import Array
from ..oracles import CommandOracle, OracleError
from ..oracles.command import Case, Trial
from ._console import say
from ._study import StudyFile

STEP = 0.01  # of an input's probability; long, as solvers print few digits
TOLERANCE = 0.05  # real adjoints are inexact by a few percent
NEGLIGIBLE = 0.002  # of the largest change that a step makes in the output


def plan_steps(study: StudyFile, case: Case, centre: dict[str, Any]) -> dict[str, list[float]]:
    """Return each continuous input's values to either side, as far as the deck may hold them."""
    steps = {}
    for each in study.inputs:
        if each.kind != "float" or each.levels is not None:
            continue
        low, high = each.quantile(np.array([0.5 - STEP, 0.5 + STEP])).tolist()
        sides = [case.held(each.name, centre[each.name] + s * (high - low) / 2) for s in (-1, 1)]
        moved = {name: np.array([value] * 2) for name, value in centre.items()}
        moved[each.name] = np.array(sides)
        is_usable = study.allows(moved) & each.covers(moved[each.name])
        steps[each.name] = moved[each.name][is_usable & (moved[each.name] != centre[each.name])]
    return {name: sides.tolist() for name, sides in steps.items() if len(sides)}


def compare_with_differences(
    study: StudyFile,
    oracle: CommandOracle,
    centre: dict[str, Any],
    trial: Trial,
    steps: dict[str, list[float]],
) -> None:
    moves = [(name, value) for name, sides in steps.items() for value in sides]
    sys.stdout.flush()
    trials = oracle.trials(oracle.case(study.columns()), [centre | {n: v} for n, v in moves])
    for (name, value), moved in zip(moves, trials, strict=True):
        if moved.problems:
            raise OracleError(f"The run with {name} = {value!r} failed: {moved.cause}")
        shutil.rmtree(moved.folder, ignore_errors=True)
    wrong = []
    for output, gradient in trial.gradients.items():
        base = np.ravel(trial.readings[output].value)
        slopes: dict[str, list[Array]] = {name: [] for name in steps}
        for (name, value), moved in zip(moves, trials, strict=True):
            if np.size(found := moved.readings[output].value) != base.size:
                raise OracleError(f"{output} has another length where {name} = {value!r}.")
            slopes[name].append((np.ravel(found) - base) / (value - centre[name]))
        lengths = {name: abs(sides[0] - centre[name]) for name, sides in steps.items()}
        largest = max(_size(np.mean(slopes[name], 0)) * lengths[name] for name in steps)
        say()
        say(f"The gradient of {output}, and finite differences:")
        for name, given in zip(centre, gradient.value.reshape(base.size, -1).T, strict=True):
            if name not in steps:
                say(f"  by {name}: not compared, as it cannot take a small step here")
            elif np.isnan(given).any():
                say(f"  by {name}: the solver gives none")
            else:
                floor = NEGLIGIBLE * largest / lengths[name]
                line, is_wrong = _judge(given, np.array(slopes[name]), floor)
                say(f"  by {name}: {line}")
                wrong += [f"{output} by {name}"] * is_wrong
    say()
    if wrong:
        raise OracleError(
            f"The gradient disagrees with finite differences: {', '.join(wrong[:12])}. Check its "
            "sign, its units and the order of its rows, and that the outputs have enough digits."
        )


def _judge(given: Array, slopes: Array, floor: float) -> tuple[str, bool]:
    """Where the output bends, the slopes to either side differ, and any between may be true."""
    central, bend = slopes.mean(0), _size(np.ptp(slopes, axis=0)) / 2
    size, gap = max(_size(given), _size(central)), _size(given - central)
    worst = np.abs(given - central).argmax()
    where = f" at its value {worst + 1}" if len(given) > 1 else ""
    line = f"{given[worst]:.6g} and {central[worst]:.6g}{where}"
    if gap > TOLERANCE * size + bend + floor:
        return f"{line}: WRONG", True
    if size <= bend + floor:
        return f"{line}: too small here to tell", False
    return f"{line}: {gap / size:.1%} apart", False


def _size(values: Array) -> float:
    return float(np.linalg.norm(values))
