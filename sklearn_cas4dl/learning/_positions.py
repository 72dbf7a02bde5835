"""Having the oracle give its curves where a calibration's observations were made."""

from dataclasses import dataclass
from typing import Any

from .._core.code_digests import digest
from ..goals import Calibration
from ..goals._calibration.labelled import given_abscissae
from ..journal import Journal, JournalError
from ..oracles import CommandOracle
from ..oracles._positions import reading_at
from ._binding import FUNCTION, SIGNATURE
from ._dataset import OWN_STEPS, Dataset

READ_AT = "read_at"  # the journal's setting that holds `Dataset.read_at`


def oracle_for_goal(oracle: Any, goal: Any) -> Any:
    """Return the oracle that a study calls, which is the user's unless the goal has positions."""
    if oracle is None or not isinstance(goal, Calibration):
        return oracle
    wanted = given_abscissae(goal.observed)
    if not wanted:
        return oracle
    return reading_at(oracle, wanted)


@dataclass
class CurveReading:
    """Where one ``fit`` reads its curves. It keeps them apart from curves read elsewhere.

    Only a result with steps of its own depends on that, so runs that gave arrays always hold.
    """

    positions: str  # a digest, or OWN_STEPS
    is_command: bool  # whose signature tells a journal its positions
    is_in_use: bool = False  # whether any result depends on the positions

    @classmethod
    def of(cls, given_oracle: Any, oracle: Any, goal: Any) -> "CurveReading":
        """``oracle`` is what `oracle_for_goal` made of the given one."""
        is_command = isinstance(oracle, CommandOracle)
        if oracle is given_oracle:
            return cls(OWN_STEPS, is_command)
        by_name = {name: each.spelled for name, each in given_abscissae(goal.observed).items()}
        first, *others = by_name.values()
        # Positions that all curves share serve any curve, so a sensor may come or go.
        is_shared = all(other == first for other in others)
        positions = digest(first if is_shared else sorted(by_name.items()))
        return cls(positions, is_command, is_in_use=is_command)

    def check_dataset(self, dataset: Dataset, keep_runs: bool) -> None:
        """Refuse a study that goes on, if its runs were read elsewhere."""
        if dataset.read_at is None or not dataset.successes:
            return
        if dataset.read_at != self.positions and not keep_runs:
            raise ValueError(_read_elsewhere("this model", "fit with warm_start=False"))
        self.is_in_use = True

    def check_journal(self, journal: Journal, keep_runs: bool) -> None:
        """Refuse a journal whose runs were read elsewhere. It must not be bound yet."""
        if self.is_command or journal.outputs is None:
            return
        read_at = journal.setting(READ_AT)
        knows_simulator = journal.setting(FUNCTION) or journal.setting(SIGNATURE)
        if read_at is None and knows_simulator:
            return
        # Results of an unknown simulator were stored as they came, and may have had steps.
        if (read_at or OWN_STEPS) != self.positions and not keep_runs:
            raise JournalError(_read_elsewhere(str(journal.path), "name a new journal"))
        self.is_in_use = True

    def write(self, journal: Journal | None) -> None:
        if journal is None or self.is_command or not self.is_in_use:
            return
        if journal.setting(READ_AT) != self.positions and journal.write_refusal() is None:
            with journal.locked():
                journal.set(READ_AT, self.positions)

    def mark(self, dataset: Dataset) -> None:
        dataset.read_at = self.positions if self.is_in_use else None


def _read_elsewhere(place: str, fresh_start: str) -> str:
    return (
        f"The curves in {place} may have been read at other positions than this study's: they are "
        "interpolated at the index of a calibration's observed, and otherwise taken as they come. "
        "No run is lost. To go on as before, give observed its earlier index, or pass "
        "observed.reset_index(drop=True) if the curves were taken as they came. If each stored "
        "value does belong to its row of observed, as when the simulator returns arrays, pass "
        f"keep_runs=True once. If not, {fresh_start}."
    )
