"""Knowing a goal again in a journal: by its arguments, and by the code of its functions."""

from dataclasses import asdict

from .._core.code_digests import digest
from ..goals import Goal
from ..journal import Choice, Journal
from ..migrations.old_plans import has_bare_signature, has_probed_goal
from ..oracles._fingerprint import Fingerprint
from ._binding import note_state
from ._pool import Pool

FUNCTION_ARGUMENTS = ("constraint", "output")  # of a goal; its signature says only "code" of these
BEFORE_CODE = " with code "


class Question:
    """What a study's runs are chosen for: a goal, or None for the whole pool.

    Each batch in the journal carries the `description`. For a goal with functions, that ends in a
    digest, under which the journal's settings hold their fingerprints.
    """

    def __init__(self, goal: Goal | None) -> None:
        self.goal = goal
        self.fingerprints = self._take_fingerprints()
        self.code_digest = digest(self.fingerprints)
        self.description = None
        if goal is not None:
            self.description = goal.signature()
            if self.fingerprints:
                self.description += BEFORE_CODE + self.code_digest

    def _take_fingerprints(self) -> dict[str, Fingerprint]:
        fingerprints = {}
        for argument in FUNCTION_ARGUMENTS:
            function = getattr(self.goal, argument, None)
            if callable(function):
                fingerprints[argument] = Fingerprint.of(function)
        return fingerprints

    def write(self, journal: Journal) -> None:
        """Keep the fingerprints that the description refers to."""
        for argument, fingerprint in self.fingerprints.items():
            key = _setting_key(argument, self.code_digest)
            if journal.setting(key) is None:
                journal.set(key, asdict(fingerprint))

    def note_state(self, journal: Journal) -> None:
        """What has changed during a fit, such as a counter, must not count against the next."""
        now = self._take_fingerprints()
        for argument, before in self.fingerprints.items():
            key = _setting_key(argument, self.code_digest)
            note_state(journal, key, now[argument].differences(before))

    def has_chosen_any(self, batches: list[Choice], journal: Journal, pool: Pool) -> bool:
        """Say whether any of the journal's batches was chosen for this question."""
        descriptions = {batch.goal for batch in batches}
        if self.description in descriptions:
            return True
        if self.goal is None or not self.fingerprints:
            return False

        prefix = self.goal.signature() + BEFORE_CODE
        for description in filter(None, descriptions):
            is_alike = description.startswith(prefix)
            if is_alike and self._has_same_code(journal, description.removeprefix(prefix)):
                return True

        if has_probed_goal(batches, self.goal, pool.points, pool.columns, journal.outputs):
            return True
        columns = None if pool.has_own_units else pool.columns
        return has_bare_signature(batches, self.goal, columns)

    def _has_same_code(self, journal: Journal, code_digest: str) -> bool:
        """The digests of the same code differ with a counter's value, or the version of Python."""
        for argument, fingerprint in self.fingerprints.items():
            stored = journal.setting(_setting_key(argument, code_digest))
            if stored is None or fingerprint.differences(Fingerprint(**stored)):
                return False
        return True


def _setting_key(argument: str, code_digest: str) -> str:
    return f"goal_{argument}_{code_digest}"
