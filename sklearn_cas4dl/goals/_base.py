"""What the package's goals share: their inputs, their constraint, and reading their arguments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree
from sklearn.utils.validation import check_is_fitted

from .._core.rows import row_keys
from .._core.typing import Array
from ..pools import as_pairs
from ..storage import LeftOut, Record
from ..tables import Columns, Outputs, split_rows
from ._agreement import lost_dependence
from ._protocol import Aim, Evidence, Goal, describe
from ._space import Coordinates, Space, meets, sobol

SAMPLE_POINTS = 2048
MOST_SAMPLE_POINTS = 2**20
# Journals hold signatures that were written without these arguments.
NAMED_ONLY_IF_GIVEN = ("correlation", "limits")
MOST_ROWS = 400  # of a Gaussian process; a fit takes about a second there


class InputGoal(Goal):
    """A goal that reweights the pool, or leaves it if it has ``inputs``."""

    #: The keys of the study file's ``[goal]``, with their types; None takes any type.
    study_keys: ClassVar[Mapping[str, type | None]] = {}
    #: Those of them that name outputs: as text, in a list, or as a table's keys.
    output_keys: ClassVar[tuple[str, ...]] = ("output",)
    #: False for a search, which covers the inputs' ranges however they are correlated.
    follows_correlation: ClassVar[bool] = True

    inputs: Any
    constraint: Callable[[Any], Any] | None
    correlation: Any = None

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how the goal and its answer are stored."""
        raise NotImplementedError

    @classmethod
    def _record(cls, name: str) -> Record:
        return Record(name, cls, code=("inputs", "constraint", "output"), take=cls._stored)

    def _stored(self) -> dict[str, Any]:
        return vars(self) | {"correlation": as_pairs(self.correlation)}

    def signature(self) -> str:
        """Describe the arguments alike in every process, so that a journal knows its study."""
        given = self.get_params(deep=False) | {"correlation": as_pairs(self.correlation)}
        kept = {k: v for k, v in given.items() if v is not None or k not in NAMED_ONLY_IF_GIVEN}
        return f"{type(self).__name__}({describe(kept)})"

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        if self.constraint is not None and not callable(self.constraint):
            raise TypeError(f"constraint must be a function of points; got {self.constraint!r}.")
        if self.inputs is not None:
            space = Space(self.inputs, columns, self.correlation)
            self._sample(space, columns, np.random.default_rng(0))
        elif self.correlation is not None:
            raise ValueError(
                "correlation needs the goal's inputs= too. Without them the pool is the "
                "distribution, so give the correlation to make_pool alone."
            )

    @property
    def needs_pool(self) -> bool:  # type: ignore[override]
        return self.inputs is None

    def explore(self, evidence: Evidence) -> Aim:
        """Give the candidates to spread runs over, while none has succeeded."""
        self._check_against_pool(evidence)
        return self._explore(evidence)

    def aim(self, evidence: Evidence) -> Aim:
        """Give the candidates, their measure and the answer, from one successful run or more."""
        self._check_against_pool(evidence)
        return self._aim(evidence)

    def _check_against_pool(self, evidence: Evidence) -> None:
        """Raise if the pool's inputs go together in a way that the goal's do not."""
        has_pool = evidence.pool is not evidence.X  # after a `tell`, the runs may stand in for it
        if self.inputs is None or not has_pool:
            return
        space = Space(self.inputs, evidence.columns, self.correlation)
        is_inside = partial(meets, self.constraint, columns=evidence.columns)
        if lost := lost_dependence(evidence, space, is_inside):
            raise ValueError(
                f"In the pool, {lost.name_inputs(input_labels(evidence.columns))} depend on each "
                "other in a way that the goal's inputs do not, so its answer would be for other "
                "inputs than the pool's. Give the goal the pool's correlation= and constraint=, or "
                "leave out its inputs=. If the goal is right, make the pool from its inputs."
            )

    def _explore(self, evidence: Evidence) -> Aim:
        space = self._space(evidence)
        if space is None or not evidence.may_leave_pool:
            return self._on_pool(Aim(evidence.pool, self._pool_measure(evidence)), evidence)
        points = space.points(self._sample(space, evidence.columns, evidence.rng))
        return Aim(*merged(points, np.ones(len(points))))

    def _aim(self, evidence: Evidence) -> Aim:
        raise NotImplementedError

    def _space(self, evidence: Evidence) -> Space | None:
        correlation = self.correlation if self.follows_correlation else None
        return None if self.inputs is None else Space(self.inputs, evidence.columns, correlation)

    def _sample(self, space: Space, columns: Columns, rng: np.random.Generator) -> Array:
        """Return points of the unit cube that meet the constraint."""
        size = SAMPLE_POINTS
        while size <= MOST_SAMPLE_POINTS:
            unit = sobol(size, space.n_features, rng)
            unit = unit[meets(self.constraint, space.points(unit), columns)]
            if len(unit) >= SAMPLE_POINTS // 4:
                return unit[:SAMPLE_POINTS]
            size *= 8
        raise ValueError(
            f"Only {len(unit)} of {MOST_SAMPLE_POINTS:,} points meet the goal's constraint. "
            "Tighten the bounds around the domain."
        )

    def _pool_measure(self, evidence: Evidence) -> Array:
        measure = evidence.measure * meets(self.constraint, evidence.pool, evidence.columns)
        if not measure.any():
            raise ValueError("No row of the pool meets the goal's constraint.")
        return measure / measure.sum()

    def _on_pool(self, aim: Aim, evidence: Evidence) -> Aim:
        aim.allowed = self._pool_measure(evidence) > 0
        return aim

    def _coordinates(self, space: Space | None, evidence: Evidence) -> Coordinates:
        if space is None:
            sample = evidence.pool[evidence.measure > 0]
        else:
            sample = space.points(sobol(512, space.n_features, evidence.rng))
        return Coordinates(sample, evidence.columns, evidence.X)

    def _runs_with(self, results: Array, coordinates: Coordinates, evidence: Evidence) -> Evidence:
        """Keep the runs that have these results. Near the others, a run is as good as failed."""
        is_known = np.asarray(np.isfinite(results.reshape(len(results), -1)).all(1))
        if is_known.all():
            return evidence
        runs, works = KDTree(coordinates(evidence.X)), evidence.will_run

        def will_run(points: Array) -> Array:
            is_near_known = is_known[runs.query(coordinates(points))[1]]
            return is_near_known if works is None else is_near_known & works(points)

        return replace(evidence.of_runs(is_known), will_run=will_run)

    def _is_runnable(self, points: Array, evidence: Evidence) -> Array:
        inside = meets(self.constraint, points, evidence.columns)
        return inside if evidence.will_run is None else inside & evidence.will_run(points)


def merged(points: Array, measure: Array) -> tuple[Array, Array]:
    """Join equal points, and add up their measure."""
    _, first, inverse = np.unique(row_keys(points), return_index=True, return_inverse=True)
    return points[first], np.bincount(inverse, measure)


def shares(mass: Array) -> Array:
    return mass / (mass.sum() or 1.0)


def typical_size(values: Array, n_features: int) -> float:
    """Take the median size over the first runs, since later ones crowd where it is small."""
    return float(np.median(abs(values[: 2 * n_features + 12])) or abs(values).max() or 1.0)


def subset_of_runs(order: Array) -> Array:
    """Cut ranked runs down to what a process can hold: the leading ones, and a spread of others."""
    if len(order) <= MOST_ROWS:
        return order
    head = MOST_ROWS // 2
    return np.append(order[:head], order[np.linspace(head, len(order) - 1, head).astype(int)])


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def goal_of(model: Any, kind: str) -> Any:
    """Return the goal of a study that a display is asked to plot."""
    check_is_fitted(model)
    kinds = [cls.__name__ for cls in type(model.goal).__mro__]
    if kind not in kinds or getattr(model, "answer_", None) is None:
        raise ValueError(f"This display needs a study fitted with goal={kind}(...).")
    return model.goal


def can_plot(goal: Any) -> bool:
    """A function of the outputs is code, which a loaded study lacks until it is set again."""
    return not isinstance(goal.output, LeftOut)


def outputs_of(model: Any) -> Outputs:
    names = getattr(model, "output_names_", None)
    return Outputs(np.shape(model.y_)[1:], None if names is None else list(names))


def with_unit(value: Any, unit: str | None) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return f"{text} {unit}" if unit and unit != "1" else text


def as_point(point: Array, columns: Columns) -> Any:
    """Return an encoded point as one row of the user's table."""
    return split_rows(columns.decode(point[None].copy()))[0]


def by_input(values: Array, columns: Columns) -> Any:
    """Label one number an input, if the pool was a pandas frame."""
    if columns.library != "pandas" or columns.names is None:
        return values
    return import_module("pandas").Series(values, index=columns.names)


def input_labels(columns: Columns) -> list[str]:
    return columns.names or [f"x{j}" for j in range(columns.n_features)]
