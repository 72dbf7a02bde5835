"""The record of one run, the same in memory and in the journal."""

import time
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from ..tables import Outputs


def new_uid() -> str:
    return uuid.uuid4().hex


@dataclass(eq=False)
class Run:
    """A run only moves forward: pending, then finished, then perhaps withdrawn.

    A correction is a new run. Two records of one run are thus merged by taking the later.
    """

    x: Array
    position: int = -1  # in the pool; -1 if from outside it
    y: Array | None = None  # flat; a failed run keeps here what outputs it had
    cause: str | None = None
    seconds: float = 0.0
    finished: float | None = None  # Unix time
    withdrawn: str | None = None  # "replaced", "forgotten", or "retried" for a failure
    asked_as: Array | None = None  # the point asked for, if x came back rounded
    oracle_x: Array | None = None  # what the oracle got, if that is not x
    outputs: Outputs | None = None  # of a failed run's y, which need not be the study's
    uid: str = field(default_factory=new_uid)

    # What the run is to one study. The journal, which studies share, holds none of these.
    draws: int = 1  # Christoffel sampling draws with replacement
    repeat: int = 0  # 1 for the study's first repeat of this point, 2 for its second, and so on
    prior: bool = False  # paid for before this study
    weight: float = 0.0  # in the last training; 0 if the learner has not seen it
    round: int = -1  # in which the learner first saw it
    forecast: Array | None = None  # the mean and standard deviation predicted before that
    is_wild: bool = False
    fill_value: float | None = None  # the number in y that the study takes for a code of failure

    # The journal holds this too: a success's derivatives by `point`, (n_outputs, n_features).
    dy: Array | None = None  # NaN where unknown, and None if all are

    @property
    def pending(self) -> bool:
        return self.finished is None

    @property
    def succeeded(self) -> bool:
        return self.y is not None and self.cause is None

    @property
    def failure(self) -> str | None:
        """Why the study counts the run as failed: by its own cause, or for its fill value."""
        if self.fill_value is None:
            return self.cause
        return f"the result holds the fill value {self.fill_value:.9g}"

    @property
    def point(self) -> Array:
        """The point in the oracle's units, which are the journal's."""
        return self.x if self.oracle_x is None else self.oracle_x

    @property
    def site(self) -> Array:
        """The point that the run stands for. Replicates have one site."""
        return self.x if self.asked_as is None else self.asked_as

    def settle(self, outcome: Any, outputs: Outputs | None) -> None:
        """Take an oracle's outcome. A success is put in the order of the study's ``outputs``."""
        self.dy = None
        if outcome.cause is None:
            assert outputs is not None
            self.y = outcome.flat(outputs)
            if outcome.dy is not None and not np.isnan(outcome.dy).all():
                self.dy = outputs.conform_gradient(outcome.dy, outcome.outputs or outputs)
        elif outcome.value is not None:
            self.y, self.outputs = outcome.value.ravel(), outcome.outputs
        self.cause, self.seconds, self.finished = outcome.cause, outcome.seconds, time.time()

    def take_result_of(self, other: "Run") -> None:
        self.y, self.cause, self.outputs = other.y, other.cause, other.outputs
        self.dy, self.seconds, self.finished = other.dy, other.seconds, other.finished
        if self.oracle_x is None and other.asked_as is not None:
            self.x, self.asked_as = other.x, other.asked_as

    def has_result_of(self, other: "Run") -> bool:
        return self.has_values_of(other) and _are_equal(self.dy, other.dy)

    def has_values_of(self, other: "Run") -> bool:
        """Whether the results are the same, gradients aside."""
        is_alike = (self.pending, self.succeeded) == (other.pending, other.succeeded)
        return is_alike and _are_equal(self.y, other.y)


def _are_equal(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)
