"""Pareto: the runs that no other run beats in every objective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..._core.typing import Array
from ...storage import Record, floats, instance, list_of, text
from ...tables import Columns, Outputs
from .._base import check_flag
from .._protocol import Aim, Answer, Evidence, GoalReport
from .._quantity import Quantity
from .._reporting import MOST_LISTED, as_point, grade_search, input_labels, outputs_of, with_unit
from .criteria import Criterion
from .display import ParetoDisplay
from .search import Search
from .standing import Standing

# With more objectives, nearly every run is on the front, and its boxes are too many.
MOST_OBJECTIVES = 4


@dataclass
class ParetoAnswer(Answer):
    """The runs that meet the limits and that no other such run beats in every objective.

    They come best first in the first objective. If no run meets the limits, there are none.

    Attributes
    ----------
    Y : ndarray of shape (n_front, n_objectives)
        Their results, in the order of the goal's ``outputs``.
    mean, std : ndarray of shape (n_front, n_objectives)
        The predicted means that they were chosen by, and those means' standard deviations. Unless
        the runs show noise, they are ``Y`` and 0.
    points : ndarray of shape (n_front, n_features)
        Their inputs as floats, a category as its level's position.
    names : list of str
        The objectives.
    columns : Columns
        The inputs' names and kinds.
    """

    Y: Array
    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    points: Array
    names: list[str]
    columns: Columns = field(repr=False)

    @property
    def X(self) -> Any:
        """Their inputs, in the pool's kind of table."""
        return self.columns.decode(self.points.copy())

    @property
    def feasible(self) -> bool:
        """Whether any run meets the limits."""
        return bool(len(self.Y))

    def __str__(self) -> str:
        if not self.feasible:
            return "no run meets the limits"
        ends = zip(self.names, self.mean.min(0), self.mean.max(0), strict=True)
        ranges = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ends)
        return f"{_runs(len(self.Y))} on the front: {ranges}"


class Pareto(Search):
    """Find the best trade-offs between two to four outputs.

    Runs go where they are expected to add most to the volume that the front dominates.
    ``target_error`` stops once no candidate is expected to add that share of it.

    Parameters
    ----------
    outputs : sequence of str or int
        The objectives' names or positions.
    maximize : bool, sequence of bool or dict, default=False
        Whether the greatest is the best: for all, for each in turn, or for those that a dict names.
    limits : dict, optional
        As for `Optimum`. A limit on an objective keeps the runs to the useful part of the front.
    inputs, constraint, correlation
        As for `Optimum`.

    Examples
    --------
    >>> from sklearn_cas4dl import CAS4DLRegressor, make_pool
    >>> from sklearn_cas4dl.goals import Pareto
    >>> def beam(X):
    ...     return {"mass": X.width * X.height, "sag": 1 / (X.width * X.height**3)}
    >>> inputs = {"width": (1, 4), "height": (1, 2)}
    >>> goal = Pareto(["mass", "sag"], limits={"mass": (2, None)}, inputs=inputs)
    >>> model = CAS4DLRegressor(oracle=beam, goal=goal, n_samples=20, random_state=0)
    >>> print(model.fit(make_pool(inputs, random_state=0)).answer_.X.height.median().round(2))
    2.0
    """

    study_keys: ClassVar = {"outputs": list, "maximize": None, "limits": dict}

    def __init__(
        self,
        outputs: Sequence[str | int],
        *,
        maximize: bool | Sequence[bool] | Mapping[Any, bool] = False,
        limits: Mapping[Any, Any] | None = None,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
        correlation: Any = None,
    ) -> None:
        self.outputs = outputs
        self.maximize = maximize
        self.limits = limits
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        fields = {
            **dict.fromkeys(("Y", "mean", "std"), floats("runs", "objectives")),
            "points": floats("runs", None),
            "names": list_of(text, "objectives"),
            "columns": instance(Columns),
        }
        return [cls._record("pareto"), ParetoAnswer.record("pareto.answer", fields)]

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """List runs from all along the front."""
        answer = model.answer_
        n_front = len(answer.Y)
        if not answer.feasible:
            return GoalReport(
                "No run meets the limits.",
                [],
                [ParetoDisplay],
                answer.warnings,
                grade_search(model),
            )

        def in_words(labels: list[str], values: Any) -> str:
            pairs = zip(labels, values, strict=True)
            return ", ".join(f"{k} = {with_unit(value, units.get(k))}" for k, value in pairs)

        aims = [
            f"{'low' if each.sign > 0 else 'high'} {each.quantity.label}"
            for each in self._objectives(outputs_of(model))
        ]
        within = ", within the limits," if self.limits else ""
        headline = (
            f"The best trade-off between {', '.join(aims[:-1])} and {aims[-1]}{within} is made by "
            f"{_runs(n_front)}."
        )
        if n_front > MOST_LISTED:
            headline += f" Here are {MOST_LISTED} of them."
        if answer.std.any():
            headline += " The figures are predicted means."

        figures = []
        for row in np.unique(np.linspace(0, n_front - 1, MOST_LISTED).round().astype(int)):
            objectives = in_words(answer.names, answer.mean[row])
            point = as_point(answer.points[row], answer.columns)
            figures.append((objectives, in_words(input_labels(answer.columns), point)))
        return GoalReport(headline, figures, [ParetoDisplay], answer.warnings, grade_search(model))

    def _objectives(self, outputs: Outputs | None) -> list[Criterion]:
        names = _as_list(self.outputs)
        if names is None or not 2 <= len(names) <= MOST_OBJECTIVES:
            raise ValueError(
                f"Pareto needs a list of 2 to {MOST_OBJECTIVES} outputs; got {self.outputs!r}. "
                "For one, use Optimum. Of more, turn some into limits."
            )
        if any(name is None or callable(name) for name in names):
            raise ValueError(f"Pareto's outputs must be names or positions; got {self.outputs!r}.")
        quantities = [Quantity(name, outputs) for name in names]
        identities = names if outputs is None else [each.position for each in quantities]
        if len(set(identities)) < len(names):
            raise ValueError(f"Pareto's outputs must differ; got {self.outputs!r}.")
        pairs = zip(quantities, self._maximized(names), strict=True)
        return [Criterion(quantity, -1 if flag else 1) for quantity, flag in pairs]

    def _maximized(self, names: list[Any]) -> list[Any]:
        """Read ``maximize`` as one flag an objective."""
        flags = _as_list(self.maximize)
        if isinstance(self.maximize, Mapping):
            unknown = [name for name in self.maximize if name not in names]
            if unknown:
                raise ValueError(f"maximize names {unknown[0]!r}, which is not among {names}.")
            flags = [self.maximize.get(name, False) for name in names]
        elif flags is None:
            flags = [self.maximize] * len(names)
        if len(flags) != len(names):
            raise ValueError(f"maximize needs one flag, or one for each of {names}; got {flags}.")
        for flag in flags:
            check_flag(flag, "maximize")
        return flags

    def _answer(self, standing: Standing, evidence: Evidence) -> tuple[ParetoAnswer, str]:
        objectives = standing.criteria[: standing.n_objectives]
        rows = standing.best[np.argsort(standing.front[:, 0])]
        Y = np.column_stack([each.quantity.of(evidence.Y)[rows] for each in objectives])
        means = standing.costs[rows] * [each.sign for each in objectives]
        stds = standing.stds[rows, : len(objectives)]
        names = [each.quantity.label for each in objectives]
        answer = ParetoAnswer(
            Y, np.where(stds > 0, means, Y), stds, evidence.X[rows], names, evidence.columns
        )
        summary = f"{len(rows)} on the front" if answer.feasible else "no feasible run"
        return answer, summary

    def _aim(self, evidence: Evidence) -> Aim:
        aim = super()._aim(evidence)
        if aim.answer is not None and len(aim.answer.Y) == 1 and len(evidence.X) > 1:
            aim.warn(
                "One run beats all others in every objective, so no trade-off has been found. "
                "Check maximize, or spend more runs; or the objectives do not conflict."
            )
        return aim


def _as_list(value: Any) -> list[Any] | None:
    is_sequence = isinstance(value, list | tuple | range) or np.ndim(value) == 1
    return list(value) if is_sequence else None


def _runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count} runs"
