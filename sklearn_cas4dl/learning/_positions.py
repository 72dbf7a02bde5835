"""Having the oracle give its curves where a calibration's observations were made."""

from typing import Any

from ..goals import Calibration
from ..goals._calibration.labelled import given_abscissae
from ..oracles._positions import reading_at


def oracle_for_goal(oracle: Any, goal: Any) -> Any:
    """Return the oracle that a study calls, which is the user's unless the goal has positions."""
    if oracle is None or not isinstance(goal, Calibration):
        return oracle
    wanted = given_abscissae(goal.observed)
    if not wanted:
        return oracle
    return reading_at(oracle, wanted)
