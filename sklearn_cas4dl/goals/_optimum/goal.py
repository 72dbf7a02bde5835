"""Optimum: the best run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..._core.rows import among, row_keys
from ..._core.typing import Array
from ...storage import Record, floats, instance, number
from ...tables import Columns, Outputs
from .._base import (
    InputGoal,
    as_point,
    can_plot,
    check_flag,
    input_labels,
    merged,
    shares,
    typical_size,
    with_unit,
)
from .._protocol import MOST_CANDIDATES, Aim, Answer, Evidence, GoalReport
from .._quantity import ComposedProcess, Quantity
from .._space import Space, meets
from .display import OptimumDisplay
from .improvement import (
    Improvement,
    KrigingBeliever,
    PeakSearch,
    global_improvement,
    local_improvement,
)

POLISHED = 1e-9  # of a typical run's excess: a smaller gain is not worth a run


@dataclass
class OptimumAnswer(Answer):
    """The best run so far.

    Attributes
    ----------
    value : float
        Its result.
    point : ndarray of shape (n_features,)
        Its inputs as floats, a category as its level's position.
    columns : Columns
        The inputs' names and kinds.
    """

    value: float
    point: Array
    columns: Columns = field(repr=False)

    @property
    def x(self) -> Any:
        """Its inputs, as a row of the pool: a Series if that is a pandas frame."""
        return as_point(self.point, self.columns)

    def __str__(self) -> str:
        pairs = zip(input_labels(self.columns), self.x, strict=True)
        inputs = [f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in pairs]
        return f"best value {self.value:.6g} at {', '.join(inputs)}"


@dataclass
class ImprovementAim(Aim):
    """Improvements take turns to pick their best candidate, each knowing of the picks so far."""

    improvements: list[Improvement] = field(default_factory=list)
    is_runnable: Array | bool = True

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        usable = usable * (1 if self.allowed is None else self.allowed)
        is_promising = (usable > 0) & self.is_runnable
        if np.count_nonzero(is_promising) >= n_samples:
            usable = usable * is_promising
        free = np.flatnonzero(usable)
        if len(free) <= n_samples:
            return free
        if len(free) > (most := max(MOST_CANDIDATES, 4 * n_samples)):
            orders = [np.argsort(-each.score(self.candidates[free])) for each in self.improvements]
            free = free[np.unique([order[:most] for order in orders])]
        points, odds = self.candidates[free], np.log(usable[free])
        believers = [
            KrigingBeliever(each, points, odds, pending, n_samples) for each in self.improvements
        ]
        picks: list[int] = []
        for turn in range(n_samples):
            believer = believers[(len(evidence.X) + len(pending) + turn) % len(believers)]
            picks.append(believer.best(picks))
        return free[picks]


class Optimum(InputGoal):
    """Find the inputs with the least output, or the greatest.

    Runs alternate between polishing the best one and searching elsewhere. ``target_error`` stops
    once no candidate is expected to gain that share of what the best run has gained on the
    median of the first ones.

    Parameters
    ----------
    output : str, int or callable, optional
        The output's name or position, if there are several. Or a function of them all, from ``Y``
        of shape (n, n_outputs) to n numbers.
    maximize : bool, default=False
        Seek the greatest value.
    inputs : sequence or dict, optional
        As for `make_pool`. With them, runs may leave the pool; without, the best pool row is
        sought. An unbounded distribution is searched between its 0.01% and 99.99% quantiles.
    constraint : callable, optional
        Takes a batch of points and returns True for each one in the domain.
    correlation : dict or array-like, optional
        As for `make_pool`. The search covers the inputs' ranges, so it changes nothing here.

    Examples
    --------
    >>> from sklearn_cas4dl import CAS4DLRegressor, make_pool
    >>> from sklearn_cas4dl.goals import Optimum
    >>> def cost(X):
    ...     return (X[:, 0] - 0.3) ** 2 + (X[:, 0] + X[:, 1] - 1) ** 2
    >>> inputs = [(0, 1), (0, 1)]
    >>> model = CAS4DLRegressor(oracle=cost, goal=Optimum(inputs=inputs), n_samples=20)
    >>> model.set_params(random_state=0).fit(make_pool(inputs, random_state=0)).answer_.x.round(2)
    array([0.3, 0.7])
    """

    needs_learner = False
    needs_pool = False
    follows_correlation = False
    study_keys: ClassVar = {"output": str, "maximize": bool}

    def __init__(
        self,
        *,
        output: str | int | Callable[[Array], Any] | None = None,
        maximize: bool = False,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
        correlation: Any = None,
    ) -> None:
        self.output = output
        self.maximize = maximize
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        fields = {"value": number, "point": floats(None), "columns": instance(Columns)}
        return [
            cls._record("optimum"),
            OptimumAnswer.record("optimum.answer", fields),
        ]

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give the best run's result and its inputs."""
        answer, name = model.answer_, Quantity.in_study(self.output, model).label
        best = "greatest" if self.maximize else "least"
        headline = f"The {best} {name} found is {with_unit(answer.value, units.get(name))}."
        inputs = zip(input_labels(answer.columns), answer.x, strict=True)
        figures = [(label, with_unit(value, units.get(label))) for label, value in inputs]
        displays = [OptimumDisplay] if can_plot(self) else []
        return GoalReport(headline, figures, displays, answer.warnings)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        check_flag(self.maximize, "maximize")
        Quantity(self.output, outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Keep rounds small: a search gains more from each result than a surrogate does."""
        return max(2, n_runs // 24) if n_runs else max(8, 2 * n_features)

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may improve on the best run, and that run."""
        quantity, space = Quantity(self.output, evidence.outputs), self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(quantity.of(evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        X, values = evidence.X, quantity.of(evidence.Y)
        costs = -values if self.maximize else values
        counts = meets(self.constraint, X, evidence.columns)
        if space is not None:
            unit = space.unit_of(X)
            counts = counts & space.holds(X, unit)
        if not counts.any():
            return self._explore(evidence)
        best = int(np.argmin(np.where(counts, costs, np.inf)))

        def compose(embed: Callable[[Array], Array], rows: Array) -> ComposedProcess | None:
            sign = -1 if self.maximize else 1
            return quantity.composed(embed, X[rows], evidence.Y[rows], values[best], sign)

        improvements = [
            global_improvement(coordinates, X, costs, best, compose),
            local_improvement(coordinates, X, costs, best, compose),
        ]
        if space is not None and evidence.may_leave_pool:
            best_runs = unit[counts][np.argsort(costs[counts])]
            points, allowed = self._candidates(improvements, space, best_runs, evidence), None
        else:
            points, allowed = evidence.pool, self._pool_measure(evidence) > 0
        is_runnable = self._is_runnable(points, evidence)
        is_open = is_runnable & ~among(row_keys(points), row_keys(X))
        spread = typical_size(costs - costs.min(), X.shape[1])
        found, polished = (each.expected_gain(points) * is_open for each in improvements)
        gains = np.maximum(found, polished)
        if polished.max() < POLISHED * spread:
            improvements = improvements[:1]
        is_trusted = len(X) >= 5 * (X.shape[1] + 2) and np.ptp(costs) > 0
        answer = OptimumAnswer(float(values[best]), X[best].copy(), evidence.columns)
        return ImprovementAim(
            points,
            shares(gains),
            answer,
            summary=f"best {answer.value:.6g}",
            error=float(gains.max() / spread) if is_trusted else np.inf,
            allowed=allowed,
            improvements=improvements,
            is_runnable=is_runnable,
        )

    def _candidates(
        self, improvements: list[Improvement], space: Space, best_runs: Array, evidence: Evidence
    ) -> Array:
        inside = partial(meets, self.constraint, columns=evidence.columns)
        everywhere = self._sample(space, evidence.columns, evidence.rng)
        search = PeakSearch(space, inside, evidence.will_run, everywhere, evidence.rng)
        points = np.vstack([search.run(each, best_runs) for each in improvements])
        return merged(points, np.ones(len(points)))[0]
