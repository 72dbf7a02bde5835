"""Optimum: the best run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..._core.typing import Array
from ...storage import Field, Record, flag, floats, instance, number
from ...tables import Columns, Outputs
from .._base import check_flag
from .._protocol import Answer, Evidence, GoalReport
from .._quantity import Quantity
from .._reporting import as_point, can_plot, grade_search, input_labels, outputs_of, with_unit
from .criteria import Criterion, read_limits
from .display import OptimumDisplay
from .search import Search
from .standing import Standing


@dataclass
class OptimumAnswer(Answer):
    """The best run so far. With a noisy simulator, that is the one with the best ``mean``.

    Attributes
    ----------
    value : float
        Its result.
    point : ndarray of shape (n_features,)
        Its inputs as floats, a category as its level's position.
    columns : Columns
        The inputs' names and kinds.
    feasible : bool
        Whether it meets the limits. If no run does, it is the one that comes nearest.
    mean, std : float
        The output's predicted mean there, and that mean's standard deviation. Unless the runs show
        noise, they are ``value`` and 0.
    limited : ndarray
        The limited outputs there, one for each finite end of ``limits``; means, if they are noisy.
    """

    value: float
    point: Array
    columns: Columns = field(repr=False)
    feasible: bool = True
    mean: float = np.nan
    std: float = 0.0
    limited: Array = field(default_factory=lambda: np.empty(0), repr=False)

    def __post_init__(self) -> None:
        if not self.std:
            self.mean = self.value

    @property
    def x(self) -> Any:
        """Its inputs, as a row of the pool: a Series if that is a pandas frame."""
        return as_point(self.point, self.columns)

    def __str__(self) -> str:
        pairs = zip(input_labels(self.columns), self.x, strict=True)
        inputs = ", ".join(f"{label} = {with_unit(value)}" for label, value in pairs)
        start = "best" if self.feasible else "no run meets the limits; the nearest has"
        kind = "mean" if self.std else "value"
        return f"{start} {kind} {self._figure()} at {inputs}"

    def _figure(self) -> str:
        if not self.std:
            return f"{self.value:.6g}"
        decimals = 1 - int(np.floor(np.log10(self.std)))
        return f"{round(self.mean, decimals):.12g} ± {self.std:.2g}"


class Optimum(Search):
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
    limits : dict, optional
        From an output's name or position to the ``(low, high)`` that it must keep, ends included.
        None leaves an end open, as in ``{"stress": (None, 250)}``. No early run need meet them.
    inputs : sequence or dict, optional
        As for `make_pool`. With them, runs may leave the pool; without, the best pool row is
        sought. An unbounded distribution is searched between its 0.01% and 99.99% quantiles.
        ``(low, high)`` inputs that have one sum in all the pool's rows keep it.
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

    study_keys: ClassVar = {"output": str, "maximize": bool, "limits": dict}

    def __init__(
        self,
        *,
        output: str | int | Callable[[Array], Any] | None = None,
        maximize: bool = False,
        limits: Mapping[Any, Any] | None = None,
        inputs: Any = None,
        constraint: Callable[[Any], Any] | None = None,
        correlation: Any = None,
    ) -> None:
        self.output = output
        self.maximize = maximize
        self.limits = limits
        self.inputs = inputs
        self.constraint = constraint
        self.correlation = correlation

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        fields: dict[str, Any] = {
            "value": number,
            "point": floats(None),
            "columns": instance(Columns),
            "feasible": Field(flag, default=True),
            "mean": Field(number, default=np.nan),
            "std": Field(number, default=0.0),
            "limited": Field(floats(None), default=np.empty(0)),
        }
        return [cls._record("optimum"), OptimumAnswer.record("optimum.answer", fields)]

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Give the best run's result, its inputs and its limited outputs."""
        answer = model.answer_
        name = Quantity.in_study(self.output, model).label
        limits = read_limits(self.limits, outputs_of(model))
        value = with_unit(answer._figure(), units.get(name))
        subject = f"mean {name}" if answer.std else name
        if answer.feasible:
            best = "greatest" if self.maximize else "least"
            within = " within the limits" if limits else ""
            headline = f"The {best} {subject} found{within} is {value}."
        else:
            headline = f"No run meets the limits. The nearest has a {subject} of {value}."

        inputs = zip(input_labels(answer.columns), answer.x, strict=True)
        figures = [(label, with_unit(value, units.get(label))) for label, value in inputs]
        for limit, limited in zip(limits, answer.limited, strict=False):
            label = limit.quantity.label
            heading = f"{label} ({limit.in_words(units)})"
            figures.append((heading, with_unit(limited, units.get(label))))
        notes = []
        if answer.std:
            notes.append("The figure after ± is one standard deviation of that mean.")
            own = with_unit(answer.value, units.get(name))
            figures.append((f"That run's own noisy {name}", own))
        displays = [OptimumDisplay] if can_plot(self) else []
        grade = grade_search(model)
        return GoalReport(headline, figures, displays, answer.warnings, grade, notes, answer.point)

    def _objectives(self, outputs: Outputs | None) -> list[Criterion]:
        check_flag(self.maximize, "maximize")
        return [Criterion(Quantity(self.output, outputs), -1 if self.maximize else 1)]

    def _answer(self, standing: Standing, evidence: Evidence) -> tuple[OptimumAnswer, str]:
        best = standing.best[0]
        criteria = standing.criteria
        pairs = zip(criteria, standing.means[best], strict=True)
        means = [criterion.value(cost) for criterion, cost in pairs]
        answer = OptimumAnswer(
            float(criteria[0].quantity.of(evidence.Y)[best]),
            evidence.X[best].copy(),
            evidence.columns,
            standing.is_feasible,
            float(means[0]),
            float(standing.stds[best, 0]),
            np.array(means[1:]),
        )
        summary = f"best {answer._figure()}" if answer.feasible else "no feasible run"
        return answer, summary
