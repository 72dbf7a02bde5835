"""What the package's goals share: their inputs, their constraint, and reading their arguments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from .._core.dependence import InputDependence
from .._core.sums import INSTEAD_OF_EXACT_SUM, shares_in_constraint, shares_in_pool
from .._core.typing import Array
from ..pools import as_pairs, meets
from ..storage import Record
from ..tables import Columns, Outputs
from ._agreement import lost_dependence
from ._coordinates import Coordinates
from ._measures import merged
from ._protocol import Aim, Evidence, Goal, describe
from ._reporting import input_labels
from ._space import Space, sobol

# A sample of the inputs has this many points, and a small one a quarter as many.
SAMPLE_POINTS = 2048
FEW_POINTS = SAMPLE_POINTS // 4
# Up to this many points are tried to find a small sample that meets the constraint.
MOST_SAMPLE_POINTS = 1_048_576
# Journals hold signatures that were written without these arguments.
NAMED_ONLY_IF_GIVEN = ("correlation", "limits")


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
            unit = sobol(FEW_POINTS, space.n_features, np.random.default_rng(0))
            meets(self.constraint, space.points(unit), columns)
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
        # After a `tell`, the runs may stand in for the pool.
        has_pool = evidence.pool is not evidence.X
        if self.inputs is None or not has_pool or not evidence.is_new_pool:
            return
        # An independent pool says nothing against a goal that adds a correlation or a constraint.
        if not InputDependence(evidence.pool, evidence.measure).inputs:
            return
        space = self._space_with(self.correlation, evidence)

        def is_inside(points: Array) -> Array:
            return self._is_inside(points, evidence) & space.keeps_sums(points)

        lost = lost_dependence(evidence, space, is_inside)
        if lost:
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
        return Aim(*merged(points))

    def _aim(self, evidence: Evidence) -> Aim:
        raise NotImplementedError

    def _space(self, evidence: Evidence) -> Space | None:
        if self.inputs is None:
            return None
        correlation = self.correlation if self.follows_correlation else None
        return self._space_with(correlation, evidence)

    def _space_with(self, correlation: Any, evidence: Evidence) -> Space:
        """Map the inputs so that shares keep the sums that the pool or the constraint give them."""
        space = Space(self.inputs, evidence.columns, correlation)
        ranges = space.share_ranges()
        space.shares = shares_in_pool(evidence.pool[evidence.measure > 0], ranges)
        if space.shares or self.constraint is None:
            return space

        # A constraint that one sample meets often enough needs no map of its own.
        is_inside = partial(self._is_inside, evidence=evidence)
        unit = sobol(SAMPLE_POINTS, space.n_features, np.random.default_rng(0))
        if np.count_nonzero(is_inside(space.points(unit))) < FEW_POINTS:
            space.shares = shares_in_constraint(is_inside, space.points, space.n_features, ranges)
        return space

    def _sample(self, space: Space, columns: Columns, rng: np.random.Generator) -> Array:
        """Return points of the unit cube that meet the constraint."""
        size = SAMPLE_POINTS
        while size <= MOST_SAMPLE_POINTS:
            unit = sobol(size, space.n_features, rng)
            unit = unit[meets(self.constraint, space.points(unit), columns)]
            if len(unit) >= FEW_POINTS:
                return unit[:SAMPLE_POINTS]
            size *= 8
        raise ValueError(
            f"Only {len(unit)} of {MOST_SAMPLE_POINTS:,} points meet the goal's constraint. "
            f"Tighten the bounds around the domain. {INSTEAD_OF_EXACT_SUM}"
        )

    def _pool_measure(self, evidence: Evidence) -> Array:
        measure = evidence.measure * self._is_inside(evidence.pool, evidence)
        if not measure.any():
            raise ValueError("No row of the pool meets the goal's constraint.")
        return measure / measure.sum()

    def _on_pool(self, aim: Aim, evidence: Evidence) -> Aim:
        aim.allowed = self._pool_measure(evidence) > 0
        return aim

    def _coordinates(self, space: Space | None, evidence: Evidence) -> Coordinates:
        if space is None:
            return Coordinates(evidence.pool[evidence.measure > 0], evidence.columns, evidence.X)
        sample = space.points(sobol(FEW_POINTS, space.n_features, evidence.rng))
        return Coordinates(sample, evidence.columns, evidence.X, space.is_share)

    def _runs_with(self, results: Array, coordinates: Coordinates, evidence: Evidence) -> Evidence:
        """Keep the runs that have these results. Near the others, a run is as good as failed."""
        is_known = np.asarray(np.isfinite(results.reshape(len(results), -1)).all(1))
        if is_known.all():
            return evidence
        runs = KDTree(coordinates(evidence.X))

        def will_run(points: Array) -> Array:
            nearest_run = runs.query(coordinates(points))[1]
            if evidence.will_run is None:
                return is_known[nearest_run]
            return is_known[nearest_run] & evidence.will_run(points)

        return replace(evidence.of_runs(is_known), will_run=will_run)

    def _is_inside(self, points: Array, evidence: Evidence) -> Array:
        return meets(self.constraint, points, evidence.columns)

    def _is_runnable(self, points: Array, evidence: Evidence) -> Array:
        if evidence.will_run is None:
            return self._is_inside(points, evidence)
        return self._is_inside(points, evidence) & evidence.will_run(points)


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
