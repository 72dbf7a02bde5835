"""The report's section on failed runs: what the solver said, and where they lie."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._core.privacy import shareable
from .._core.typing import Array
from ..oracles._outcome import group_causes
from ._html import Picture
from ._inputs import InputAxis, InputSpace
from ._pictures import failure_map
from ._verdict import counted

SHOWN_CAUSES = 20
CAUSE_CHARACTERS = 1000
# The chance of reporting a pattern among failures that strike at random is at most this.
FALSE_PATTERN = 0.05


@dataclass
class FailureRegion:
    """A side of one input, or one of its levels, and the runs in it."""

    words: str
    n_failed: int
    n_worked: int
    #: The chance of so many failures in one of the regions tried, if they struck at random.
    log_chance: float


@dataclass
class CauseRow:
    """Runs that failed alike, with the message and the inputs of the latest."""

    n_runs: int
    message: str
    point: str


@dataclass
class FailuresSection:
    n_failed: int
    n_runs: int
    pattern: str
    picture: Picture
    causes: list[CauseRow]
    #: The number of runs of each cause that is not listed.
    other_causes: list[int]


def find_region(axis: InputAxis, worked: Array, failed: Array) -> FailureRegion:
    """Return the region of this input with the most telling share of failures, by Fisher's test."""
    values = np.unique(failed)
    # Each count has the shape (2, n_values): a row for the failed runs, and one for the others.
    groups = np.sort(failed), np.sort(worked)
    n_below = np.array([np.searchsorted(runs, values, "left") for runs in groups])
    n_up_to = np.array([np.searchsorted(runs, values, "right") for runs in groups])
    if axis.levels is not None:
        relations = ["is"]
        counts = n_up_to - n_below
    else:
        relations = ["is at most", "is at least"]
        n_all = np.array([[len(failed)], [len(worked)]])
        counts = np.hstack([n_up_to, n_all - n_below])

    # If failures strike at random, their number in a region is hypergeometric.
    n_runs = len(failed) + len(worked)
    chances = stats.hypergeom.sf(counts[0] - 1, n_runs, len(failed), counts.sum(axis=0))
    best = int(chances.argmin())
    # Bonferroni's correction allows for the number of regions tried.
    log_chance = np.log(chances[best] * len(chances) + 1e-300)

    relation, position = divmod(best, len(values))
    words = f"{axis.name} {relations[relation]} {axis.format(values[position])}"
    n_failed, n_worked = counts[:, best]
    return FailureRegion(words, n_failed, n_worked, log_chance)


def describe_failed_runs(space: InputSpace) -> FailuresSection | None:
    """Return what ``templates/failures.html`` shows, or None if no run failed."""
    model = space.model
    if not model.failures_:
        return None
    worked = space.columns.encode(model.X_)
    failed = space.columns.encode(np.array([failure["x"] for failure in model.failures_]))
    n_runs = len(failed) + len(worked)

    regions = list(map(find_region, space.axes, worked.T, failed.T))
    leading = np.argsort([region.log_chance for region in regions], kind="stable")[:2]
    best = regions[leading[0]]
    # The same correction again, now for the number of inputs tried.
    is_beyond_chance = best.log_chance + np.log(len(regions)) < np.log(FALSE_PATTERN)
    pattern = _describe_region(best, len(failed), n_runs) if is_beyond_chance else ""

    figure = failure_map([space.axes[j] for j in leading], worked[:, leading], failed[:, leading])
    caption = "The runs, over the inputs that best tell the failed ones from the rest."

    causes = [shareable(str(failure["cause"]), model.oracle) for failure in model.failures_]
    points = dict(zip(causes, failed, strict=True))
    groups = group_causes(causes)
    rows = []
    for group in groups[:SHOWN_CAUSES]:
        latest = group[-1]
        point = space.describe(points[latest], exact=True)
        rows.append(CauseRow(len(group), latest[:CAUSE_CHARACTERS], point))
    others = [len(group) for group in groups[SHOWN_CAUSES:]]
    return FailuresSection(len(failed), n_runs, pattern, Picture(figure, caption), rows, others)


def _describe_region(region: FailureRegion, n_failed: int, n_runs: int) -> str:
    n_inside = region.n_failed + region.n_worked
    return (
        f"Where {region.words}, {region.n_failed} of {counted(n_inside, 'run')} failed; elsewhere "
        f"{n_failed - region.n_failed} of {n_runs - n_inside}. Look at the solver's settings "
        "there, or narrow that input's range."
    )
