"""The runs of a search, ranked, and the doubts that they leave about the best."""

import numpy as np

from ..._core.typing import Array
from .._models import typical_size
from .._protocol import LEAST_BATCH, first_batch_size
from .front import ReferenceSqueeze, count_dominators, hypervolume
from .response import Observed

# A noisy output's mean must meet its limit by this many standard deviations.
SAFE = 2
# The reference point lies this many spacings of the front beyond its ends.
SPACINGS_BEYOND = 2
# The answer warns if the last tenth of the runs brought more than a tenth of all the gain.
LAST_SHARE = 0.1


class Standing:
    """The runs, ranked by their mean costs.

    ``means`` and ``stds`` have a row a run, and a column a criterion: the objectives, and then the
    limits. Only runs that are ``in_domain`` can be the best. ``best`` has the rows of the front, or
    the row nearest to the limits if none meets them.
    """

    def __init__(
        self, observed: list[Observed], means: Array, stds: Array, in_domain: Array
    ) -> None:
        self.criteria = [each.criterion for each in observed]
        self.sizes = np.array([each.size for each in observed])
        self.means = means
        self.stds = stds
        self.in_domain = in_domain
        self.n_objectives = sum(not each.is_limit for each in observed)

        limits = slice(self.n_objectives, None)
        self.costs = means[:, : self.n_objectives]
        self.excess = (means + SAFE * stds)[:, limits].clip(min=0)
        violations = np.log1p(self.excess / self.sizes[limits]).sum(1)
        self.is_eligible = in_domain & ~self.excess.any(1)
        self.is_feasible = bool(self.is_eligible.any())

        ranks = self.costs[:, 0].copy()
        n_best = 1
        if self.n_objectives > 1 and self.is_feasible:
            ranks[self.is_eligible] = count_dominators(self.costs[self.is_eligible])
            n_best = int(np.count_nonzero(ranks[self.is_eligible] == 0))
        self.order = np.lexsort([ranks, violations, ~in_domain])
        self.best = self.order[:n_best]
        self.front = self.costs[self.best if self.is_feasible else []]

    def reference(self) -> Array:
        """Return the costs from which gains are measured."""
        sizes = self.sizes[: self.n_objectives]
        if not self.is_feasible:  # Any feasible run is a gain.
            return self.costs.max(0) + sizes
        if self.n_objectives == 1:
            return self.front[0] + sizes
        # A sparse front may be a small part of the true one, so its ends count for more.
        spacing = len(self.front) ** (-1 / (self.n_objectives - 1))
        return self.front.max(0) + SPACINGS_BEYOND * spacing * (np.ptp(self.front, axis=0) + sizes)

    def squeeze(self) -> ReferenceSqueeze | None:
        """Reach as far past the worst run as the reference lies past the front."""
        if not self.is_feasible:
            return None
        ends = self.front.max(0)
        reference = self.reference()
        return ReferenceSqueeze(ends, reference, farthest=self.costs.max(0) + reference - ends)


def find_doubts(standing: Standing, n_features: int) -> list[str]:
    """Say where the runs do not support the answer."""
    if not standing.is_feasible:
        return [_describe_broken_limits(standing)]
    doubts = []
    for j, objective in enumerate(standing.criteria[: standing.n_objectives]):
        costs = standing.costs[standing.in_domain, j]
        label = objective.quantity.label
        best_std = standing.stds[standing.best[0], j]
        if len(costs) > 1 and not np.ptp(costs):
            doubts.append(
                f"Every run gave the same {label}, so none is known to be the best. Check that the "
                "simulator reads its inputs, and prints enough digits."
            )
        elif SAFE * best_std > typical_size(costs - costs.min(), n_features):
            doubts.append(
                f"The noise in {label} hides the differences between the runs, so the choice among "
                "them is largely chance. Spend more runs, or average within each."
            )

    n_runs = len(standing.costs)
    n_last = max(LEAST_BATCH, int(LAST_SHARE * n_runs))
    if n_runs >= first_batch_size(n_features) + n_last:
        earlier = standing.costs[:-n_last][standing.is_eligible[:-n_last]]
        before = hypervolume(earlier, standing.reference())
        now = hypervolume(standing.front, standing.reference())
        if before < (1 - LAST_SHARE) * now:
            doubts.append(
                f"The last {n_last} runs brought {1 - before / now:.0%} of all that the search "
                "has gained, so it has not settled. More runs will probably find better."
            )
    return doubts


def _describe_broken_limits(standing: Standing) -> str:
    nearest = standing.best[0]
    limits = slice(standing.n_objectives, None)
    costs = standing.means[nearest, limits]
    is_broken = standing.excess[nearest] > 0
    broken = " and ".join(
        f"{limit.quantity.label} = {limit.value(cost):.6g}, which must be {limit.in_words({})}"
        for limit, cost, is_over in zip(standing.criteria[limits], costs, is_broken, strict=True)
        if is_over
    )
    is_noisy = standing.stds[nearest, limits].any()
    margin = " by more than the noise leaves in doubt" if is_noisy else ""
    return (
        f"No run meets the limits{margin}. The nearest has {broken}. Spend more runs, widen "
        "the inputs or relax the limits."
    )
