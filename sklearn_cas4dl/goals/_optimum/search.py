"""What `Optimum` and `Pareto` share: a round of the search for the best runs, under limits."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from ..._core.rows import among, row_keys
from ..._core.typing import Array
from ...tables import Columns, Outputs
from .._base import InputGoal
from .._coordinates import Coordinates
from .._measures import merged, shares
from .._models import Embed
from .._protocol import Aim, Evidence, first_batch_size
from .._space import Space, inward_steps
from .batch import ImprovementAim
from .criteria import Criterion, costs_of, read_limits
from .front import Boxes, hypervolume
from .improvement import Improvement
from .noise import TWIN_DISTANCE, NoiseTest
from .peaks import PeakSearch
from .response import Observed, Response
from .standing import Standing, find_doubts

# The next two are shares of what the best runs have gained on a typical one.
# The search over all inputs leaves smaller gains than this to the polishing.
WORTHWHILE = 0.005
# A smaller gain than this is not worth a run.
POLISHED = 1e-9
# A point this near to a run repeats it, in coordinates of unit spread.
NEAR_REPEAT = 0.005
# Only so many boxes count. A front of 200 runs in four objectives has 16 times as many.
MOST_BOXES = 1024
# The local model takes this many runs for each coefficient of a plane, up to the second number.
NEIGHBOURS_A_SLOPE = 6
MOST_NEIGHBOURS = 150


class Search(InputGoal):
    """A goal whose answer is among the runs. A subclass names the objectives, and answers."""

    needs_learner = False
    needs_pool = False
    follows_correlation = False
    output_keys: ClassVar = ("output", "outputs", "limits")

    limits: Mapping[str | int, Any] | None = None

    def _objectives(self, outputs: Outputs | None) -> list[Criterion]:
        raise NotImplementedError

    def _answer(self, standing: Standing, evidence: Evidence) -> tuple[Any, str]:
        """Return the answer, and its summary."""
        raise NotImplementedError

    def _criteria(self, outputs: Outputs | None) -> list[Criterion]:
        return self._objectives(outputs) + read_limits(self.limits, outputs)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        self._criteria(outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Keep rounds small: a search gains more from each result than a surrogate does."""
        if not n_runs:
            return first_batch_size(n_features)
        return max(2, n_runs // 24)

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may improve on the best runs, and those runs."""
        criteria = self._criteria(evidence.outputs)
        space = self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(costs_of(criteria, evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        X = evidence.X
        unit_runs, in_domain = self._locate_runs(space, evidence)
        if not in_domain.any():
            return self._explore(evidence)

        # Rank the runs by their results, and model each criterion.
        observed = [Observed(each, X, evidence.Y, evidence.dy) for each in criteria]
        results = np.column_stack([each.costs for each in observed])
        standing = Standing(observed, results, np.zeros_like(results), in_domain)
        extremes = evidence.pool if space is None else space.points(space.box)
        log_coordinates = coordinates.with_all_logarithms(np.vstack([extremes, X]))
        responses = {
            j: each.fit_all(coordinates, log_coordinates, standing.order)
            for j, each in enumerate(observed)
            if each.matters_at(slice(None))
        }

        # If the results are noisy, rank the runs again by their predicted means.
        searched = space if evidence.may_leave_pool else None
        twin = None
        if searched is not None:
            twin = self._twin(standing.best[0], unit_runs, searched, coordinates, evidence)
        noise_test = NoiseTest(coordinates(X), can_run_twin=twin is not None)
        standing = _denoised(standing, observed, responses, noise_test)
        if not noise_test.wants_twin:
            twin = None

        # Find the candidates, and what each is expected to gain.
        improvements = _improvements(standing, observed, responses, coordinates)
        if searched is None:
            aim = self._rate(evidence.pool, improvements, standing, coordinates, evidence)
            self._on_pool(aim, evidence)
        else:
            points = self._candidates(improvements, searched, unit_runs, standing, evidence)
            if twin is not None:
                points = np.vstack([points[(points != twin).any(1)], twin])
            aim = self._rate(points, improvements, standing, coordinates, evidence)
            aim.has_twin = twin is not None
            aim.is_promising[-1] |= aim.has_twin

        aim.answer, aim.summary = self._answer(standing, evidence)
        for message in find_doubts(standing, X.shape[1]):
            aim.warn(message)
        return aim

    def _locate_runs(self, space: Space | None, evidence: Evidence) -> tuple[Array, Array]:
        """Return the runs' places in the unit cube, if there is one, and mark those in domain."""
        in_domain = self._is_inside(evidence.X, evidence)
        if space is not None:
            unit_runs = space.unit_of(evidence.X)
            return unit_runs, in_domain & space.holds(evidence.X, unit_runs)
        if evidence.in_domain is not None:
            in_domain = in_domain & evidence.in_domain
        return np.empty(0), in_domain

    def _twin(
        self, best: int, unit_runs: Array, space: Space, coordinates: Embed, evidence: Evidence
    ) -> Array | None:
        """Return a point all but equal to the best run, if the inputs have one."""
        unit = unit_runs[[best]]
        twin = space.points(unit + inward_steps(unit))
        step = coordinates(twin) - coordinates(evidence.X[[best]])
        is_near = 0 < np.sqrt(np.mean(step**2)) < TWIN_DISTANCE
        if is_near and self._is_inside(twin, evidence)[0]:
            return twin
        return None

    def _candidates(
        self,
        improvements: list[Improvement],
        space: Space,
        unit_runs: Array,
        standing: Standing,
        evidence: Evidence,
    ) -> Array:
        """Search from the front, or, if that is one run, from the runs in their order of merit."""
        leaders = standing.best
        if len(leaders) == 1:
            leaders = standing.order[: standing.in_domain.sum()]
        search = PeakSearch(
            space,
            inside=partial(self._is_inside, evidence=evidence),
            is_constrained=self.constraint is not None,
            will_run=evidence.will_run,
            everywhere=self._sample(space, evidence.columns, evidence.rng),
            rng=evidence.rng,
        )
        points = np.vstack([search.run(each, unit_runs[leaders]) for each in improvements])
        return merged(points)[0]

    def _rate(
        self,
        points: Array,
        improvements: list[Improvement],
        standing: Standing,
        coordinates: Coordinates,
        evidence: Evidence,
    ) -> ImprovementAim:
        """Find each candidate's expected gain, and drop the improvements that have none left."""
        X = evidence.X
        is_polishing = len(improvements) > 1

        # A point beside a run is worth another only if the local model is sure of a gain.
        runs = KDTree(coordinates(X))
        is_repeat = runs.query(coordinates(points), distance_upper_bound=NEAR_REPEAT)[0] < np.inf
        if is_polishing and is_repeat.any():
            least = POLISHED * standing.sizes[0]
            is_repeat[is_repeat] = ~improvements[1].predicts_gain(points[is_repeat], least)
        is_promising = self._is_runnable(points, evidence) & ~is_repeat
        is_open = is_promising & ~among(row_keys(points), row_keys(X))

        scores = [each.score(points) for each in improvements]
        gained = hypervolume(standing.front, standing.reference())
        gains = np.exp(scores) * is_open / (gained or 1.0)
        n_kept = len(improvements)
        if is_polishing and gains[1].max() < POLISHED:
            n_kept = 1
        if standing.is_feasible and gains.max() < POLISHED:
            n_kept = 0

        aim = ImprovementAim(
            points,
            shares(gains.max(0)),
            improvements=improvements[:n_kept],
            scores=scores[:n_kept],
            is_promising=is_promising,
            embed=coordinates,
        )
        has_runs_to_stop = len(X) >= 5 * (X.shape[1] + 2)
        if has_runs_to_stop and standing.is_feasible and np.ptp(standing.costs, axis=0).any():
            aim.error = float(gains.max())
        return aim


def _denoised(
    standing: Standing, observed: list[Observed], responses: dict[int, Response], test: NoiseTest
) -> Standing:
    """Put predicted means in place of the results that the test finds to be noisy."""
    means = standing.means.copy()
    stds = np.zeros_like(means)
    for j, response in responses.items():
        means[:, j], stds[:, j] = test.estimate(observed[j], response, standing.best[0])
    if not stds.any():
        return standing
    return Standing(observed, means, stds, standing.in_domain)


def _improvements(
    standing: Standing, observed: list[Observed], responses: dict[int, Response], coordinates: Embed
) -> list[Improvement]:
    """Return the improvement over all runs and, for one objective, that near the best run."""
    objectives = list(responses.values())[: standing.n_objectives]
    limits = list(responses.values())[standing.n_objectives :]
    if standing.n_objectives > 1:
        squeeze = standing.squeeze()
        corner = standing.reference() if squeeze is None else squeeze.farthest
        boxes = Boxes.below(corner, standing.front).largest(MOST_BOXES)
        return [Improvement(objectives, limits, boxes, squeeze=squeeze)]

    boxes = Boxes.below(standing.reference(), standing.front)
    if standing.is_feasible:
        warp = objectives[0].warp
        step = WORTHWHILE * objectives[0].unit
        boxes = Boxes(boxes.lower, warp.inverse(warp(standing.front) - step))
    local = _local_improvement(standing, observed, responses, coordinates)
    return [Improvement(objectives, limits, boxes), local]


def _local_improvement(
    standing: Standing, observed: list[Observed], responses: dict[int, Response], coordinates: Embed
) -> Improvement:
    """Model the best run's neighbours, and trust those models as far as its nearest few."""
    X = observed[0].X
    n_runs, n_features = X.shape
    best = standing.best[0]
    center = coordinates(X[[best]])
    distances = np.linalg.norm(coordinates(X) - center, axis=1)
    rows = np.argsort(distances)[: min(NEIGHBOURS_A_SLOPE * (n_features + 1), MOST_NEIGHBOURS)]
    reach = np.sort(distances)[min(n_features + 2, n_runs - 1)] or 1.0

    def overshoot(points: Array) -> Array:
        return np.linalg.norm(coordinates(points) - center, axis=1) / reach - 1

    local = dict(responses)
    for j, overall in responses.items():
        if observed[j].matters_at(rows):
            local[j] = observed[j].fit_near(best, rows, coordinates, overall)
    objective, *limits = local.values()

    boxes = Boxes.below(standing.reference(), standing.front)
    if standing.is_feasible:  # Gains count from the model's own value there, which has no noise.
        incumbent = objective.warp.inverse(objective.mean(X[[best]]))
        boxes = Boxes(boxes.lower, incumbent[None])
    return Improvement([objective], limits, boxes, overshoot)
