"""With many rows, a trial on a few of them decides which members are worth training on all."""

from dataclasses import dataclass

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ._member import Member
from ._training_set import MANY_ROWS, TrainingSet, thinned

TRIAL_ROWS = 1024
# So many kinds of member go on, since the best on few rows need not be the best on many.
N_FINALISTS = 2


@dataclass(frozen=True)
class MemberTrial:
    """Rows to train on, and others to test on.

    It trains on none of the latest rows, so a finalist can start warm and still be tested on them.
    """

    data: TrainingSet
    is_training: Array  # (n_rows,)

    @classmethod
    def of(cls, data: TrainingSet, rng: np.random.Generator) -> "MemberTrial":
        earlier_rows = np.flatnonzero(data.is_ranked & ~data.latest)
        is_training = np.zeros(len(data.X), dtype=bool)
        is_training[rng.permutation(earlier_rows)[:TRIAL_ROWS]] = True
        return cls(data, is_training)

    @property
    def training_set(self) -> TrainingSet:
        """None of its rows counts as one of the latest, so each member is fitted only once."""
        return self.data.of_rows(self.is_training)

    def pick_finalists(self, trained: list[Member]) -> list[Member]:
        """Return the best member of each of the best kinds."""
        errors = [self._squared_error(member) for member in trained]
        best_by_kind: dict[type, Member] = {}
        for k in np.argsort(errors, kind="stable"):
            best_by_kind.setdefault(type(trained[k].model), trained[k])
        return list(best_by_kind.values())[:N_FINALISTS]

    def _squared_error(self, member: Member) -> float:
        data = self.data
        rows = np.flatnonzero(~self.is_training)
        rows = rows[thinned(len(rows), MANY_ROWS)]
        errors = data.Y[rows] - in_chunks(member.piece, data.X[rows])
        return float(data.weights[rows] @ errors**2 @ data.metric)
