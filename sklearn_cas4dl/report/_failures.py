"""The report's section on failed runs: what the solver said, and where they lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._core.privacy import shareable
from .._core.typing import Array
from ..oracles._outcome import group_causes
from ._html import Html, figure, note, table, tag
from ._inputs import InputAxis, InputSpace
from ._pictures import failure_map
from ._verdict import counted

SHOWN_CAUSES = 20
CAUSE_CHARACTERS = 1000
FALSE_PATTERN = 0.05  # the most chance of finding one among failures that strike at random


@dataclass
class FailureRegion:
    """A side of one input, or one of its levels, and the runs in it."""

    words: str
    n_failed: int
    n_worked: int
    log_chance: float  # of so many failures in one of the regions tried, if they struck at random


def find_region(axis: InputAxis, worked: Array, failed: Array) -> FailureRegion:
    """Return the region of this input with the most telling share of failures, by Fisher's test."""
    worked, failed, values = np.sort(worked), np.sort(failed), np.unique(failed)
    below, up_to = (
        np.array([np.searchsorted(runs, values, side) for runs in (failed, worked)])
        for side in ("left", "right")
    )
    if axis.levels is not None:
        relations, counts = ["is"], up_to - below
    else:
        relations = ["is at most", "is at least"]
        counts = np.hstack([up_to, [[len(failed)], [len(worked)]] - below])
    n_runs = len(failed) + len(worked)
    chances = stats.hypergeom.sf(counts[0] - 1, n_runs, len(failed), counts.sum(axis=0))
    best = int(chances.argmin())
    relation, value = relations[best // len(values)], values[best % len(values)]
    log_chance = np.log(chances[best] * len(chances) + 1e-300)
    n_failed, n_worked = counts[:, best]
    words = f"{axis.name} {relation} {axis.format(value)}"
    return FailureRegion(words, n_failed, n_worked, log_chance)


def failures_section(space: InputSpace) -> Iterator[Html]:
    model = space.model
    yield tag("h2", "Failed runs")
    if not model.failures_:
        yield tag("p", "No run failed.")
        return
    rows = np.array([failure["x"] for failure in model.failures_])
    worked, failed = space.columns.encode(model.X_), space.columns.encode(rows)
    yield tag(
        "p",
        f"{len(failed):,} of {counted(len(failed) + len(worked), 'run')} failed. The model has "
        "learned nothing from them, yet it gives a number there as anywhere: do not rely on it "
        "near them.",
    )
    yield from _where(space.axes, worked, failed)

    causes = [shareable(str(failure["cause"]), model.oracle) for failure in model.failures_]
    points, groups = dict(zip(causes, failed, strict=True)), group_causes(causes)
    listed = [
        (
            len(group),
            tag("code", group[-1][:CAUSE_CHARACTERS]),
            tag("small", space.describe(points[group[-1]], exact=True)),
        )
        for group in groups[:SHOWN_CAUSES]
    ]
    yield table(["Runs", "The latest of this cause", "Its inputs"], listed, class_="causes")
    if rest := groups[SHOWN_CAUSES:]:
        yield note(f"Another {sum(map(len, rest))} runs failed from {len(rest)} other causes.")


def _where(axes: list[InputAxis], worked: Array, failed: Array) -> Iterator[Html]:
    regions = list(map(find_region, axes, worked.T, failed.T))
    leading = np.argsort([region.log_chance for region in regions], kind="stable")[:2]
    best = regions[leading[0]]
    if best.log_chance + np.log(len(axes)) < np.log(FALSE_PATTERN):
        n_inside = best.n_failed + best.n_worked
        yield tag(
            "p",
            f"Where {best.words}, {best.n_failed} of {counted(n_inside, 'run')} failed; elsewhere "
            f"{len(failed) - best.n_failed} of {len(failed) + len(worked) - n_inside}. Look at "
            "the solver's settings there, or narrow that input's range.",
            class_="box fair",
        )
    else:
        yield tag("p", "No single input explains them beyond chance.")
    picture = failure_map([axes[j] for j in leading], worked[:, leading], failed[:, leading])
    yield figure(picture, "The runs, over the inputs that best tell the failed ones from the rest.")
