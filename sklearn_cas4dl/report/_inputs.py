"""The inputs as a reader sees them, and lines through the middle of the pool along each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.dependence import InputDependence
from .._core.rows import input_names
from .._core.typing import Array
from ..goals._reporting import is_logarithmic
from ..pools import Domain
from ._findings import check_names, columns_of, predict_flat, sample_pool
from ._verdict import quantity

MOST_LISTED = 12  # levels; an input with more numbers than this is a range
RUN_DIGITS = 8
BOUND_DIGITS = 12
SWEEP_POINTS = 61
TAIL = 0.002  # of the pool, left out at each end of a sweep
SHORT_TAILS = 0.05  # of the range: tails no longer than this are kept
CENTRED = 0.04  # of the pool: a median this near an input's centre is off it only by chance
NEIGHBOURS = 24  # rows of an even pool that lie near a point, in any two inputs
LOG_UNIFORM = ("loguniform", "reciprocal")  # SciPy's names


@dataclass
class InputAxis:
    """One input. Its values are floats, a category's being its levels' positions."""

    name: str
    unit: str
    levels: list[Any] | None
    steps: Array  # across the pool, in order
    is_discrete: bool
    is_log: bool
    centre: float
    extent: str = ""
    law: str = ""

    def format(self, value: float, exact: bool = False) -> str:
        if self.levels is not None:
            return str(self.levels[int(value)])
        if exact:
            return quantity(value, self.unit, RUN_DIGITS)
        return quantity(self.rounded(value), self.unit, BOUND_DIGITS)

    def rounded(self, value: float) -> float:
        """Round to three digits of the range."""
        scale = abs(value) if self.is_log else np.ptp(self.steps)
        if self.is_discrete or not scale:
            return value
        return round(float(value), 2 - int(np.floor(np.log10(1.05 * scale)))) + 0.0


@dataclass
class Sweep:
    """The prediction along one input, with the others at their held values."""

    axis: InputAxis
    mean: Array  # a row a step
    std: Array
    is_inside: Array  # the pool, and where runs work
    answer: float | None = None  # this input's value in the goal's answer


class InputSpace:
    """The pool's axes. Sweeps pass through ``middle``: a goal's answer, or the pool's middle."""

    def __init__(
        self, model: Any, inputs: Any, units: Mapping[str, str] | None, answer: Array | None = None
    ) -> None:
        self.model = model
        names = input_names(model, model.n_features_in_)
        pool = sample_pool(model, feasible=False)
        self.columns = columns_of(model)
        self.feasible = self.columns.encode(sample_pool(model, feasible=True))
        self.ordered = np.sort(self.columns.encode(pool), axis=0)
        given = _by_name(inputs, names)
        units = units or {}
        self.axes = [
            self._axis(j, name, str(units.get(name, "")), given.get(name))
            for j, name in enumerate(names)
        ]
        self.feasible_ranks = self._ranks(self.feasible)
        # Gaps between independent inputs are chance: a Sobol pool of many inputs has some.
        self.are_linked = InputDependence(self.feasible).pairs | np.eye(len(names), dtype=bool)
        self.is_at_answer = answer is not None
        self.middle = self._middle() if answer is None else answer

    def _axis(self, j: int, name: str, unit: str, given: Any) -> InputAxis:
        """``given`` is the input as `make_pool` took it, or None if only the pool is known."""
        values = self.ordered[:, j]
        kind = self.columns.kinds[j]
        levels = self.columns.levels[j]
        distinct = np.unique(values)
        is_few = len(distinct) <= min(MOST_LISTED, max(1, len(self.model.y_) // 2))
        is_discrete = is_few or kind != "float"
        is_log = levels is None and (_has_log_law(given) or is_logarithmic(values))
        is_log = is_log and values[0] > 0
        low, high = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
        if is_log or high - low > (1 - SHORT_TAILS) * np.ptp(values):
            low, high = values[0], values[-1]
        steps = (np.geomspace if is_log else np.linspace)(low, high, SWEEP_POINTS)
        if is_discrete:
            steps = distinct if is_few or levels else np.unique(steps.round())
        levels = [False, True] if kind == "boolean" else levels
        centre = steps[len(steps) // 2]
        axis = InputAxis(name, unit, levels, steps, is_discrete, is_log, centre)
        if is_few or levels:
            listed = [levels[int(value)] if levels else f"{value:g}" for value in distinct]
            more = len(listed) - MOST_LISTED
            axis.extent = ", ".join(map(str, listed[:MOST_LISTED]))
            axis.extent += f" and {more} more" if more > 0 else ""
        else:
            axis.extent = _extent(axis.rounded(values[0]), axis.rounded(values[-1]))
        if given is not None:
            _describe_as_given(axis, given)
        return axis

    def _middle(self) -> Array:
        """Return each input's median; if a constraint or failures rule that out, a point nearby."""
        medians = np.quantile(self.feasible, 0.5, axis=0, method="nearest")
        for j in self.columns.categories:
            medians[j] = np.bincount(self.feasible[:, j].astype(int)).argmax()
        centres = np.array([axis.centre for axis in self.axes])
        is_centred = np.ptp(self._ranks(np.array([centres, medians])), axis=0) <= CENTRED
        chosen = np.where(is_centred, centres, medians)
        middle = np.array([axis.rounded(x) for axis, x in zip(self.axes, chosen, strict=True)])
        is_outside = np.array([not self._is_inside(middle[None], j)[0] for j in range(len(middle))])
        moved = self.are_linked[is_outside].any(axis=0)
        distances = np.square(self.feasible_ranks - self._ranks(middle[None]))[:, moved].sum(axis=1)
        return np.where(moved, self.feasible[distances.argmin()], middle)

    def _ranks(self, points: Array) -> Array:
        pairs = zip(self.ordered.T, points.T, strict=True)
        ranks = [np.searchsorted(pool, x) + np.searchsorted(pool, x, "right") for pool, x in pairs]
        return np.transpose(ranks) / (2 * len(self.ordered))

    def _is_inside(self, points: Array, j: int) -> Array:
        """Mark the points with rows of the pool on both sides in j, near in each linked input."""
        reach, inside = np.sqrt(NEIGHBOURS / len(self.feasible)) / 2, []
        for ranks in self._ranks(points):
            offsets = self.feasible_ranks[:, j] - ranks[j]
            is_near = np.abs(self.feasible_ranks - ranks) <= reach
            is_near = is_near[:, self.are_linked[j]] & is_near[:, [j]]
            has_below = is_near[offsets <= 0].any(axis=0) | (ranks[j] < reach)
            has_above = is_near[offsets >= 0].any(axis=0) | (ranks[j] > 1 - reach)
            inside.append((has_below & has_above & is_near.any(axis=0)).all())
        return np.array(inside)

    def predict(self, points: Array, positions: list[int]) -> tuple[Array, Array]:
        """Return some outputs' means and standard deviations; NaN for a learner without those."""
        mean, std = predict_flat(self.model, self.columns.decode(points))
        std = np.broadcast_to(np.nan if std is None else std, mean.shape)
        return mean[:, positions], std[:, positions]

    def sweep(self, j: int, positions: list[int]) -> Sweep:
        points = np.tile(self.middle, (len(self.axes[j].steps), 1))
        points[:, j] = self.axes[j].steps
        mean, std = self.predict(points, positions)
        answer = self.middle[j] if self.is_at_answer else None
        return Sweep(self.axes[j], mean, std, self._is_inside(points, j), answer)

    def dependent_inputs(self) -> str:
        """Name inputs that go together in the pool, or without one in the runs; empty if none."""
        if (pool := self.model._study.support) is None:
            dependence = InputDependence(self.columns.encode(self.model.X_))
        else:
            dependence = InputDependence(pool.points, pool.measure)
        names = [axis.name for axis in self.axes]
        return dependence.name_inputs(names) if dependence.inputs else ""

    def ranked_by_response(self, positions: list[int]) -> Array:
        """Order the inputs by how much these outputs vary along their sweeps, within the pool."""
        variances = np.zeros(len(self.axes))
        for j in range(len(self.axes)):
            sweep = self.sweep(j, positions)
            if sweep.is_inside.any():
                variances[j] = sweep.mean[sweep.is_inside].var(axis=0).sum()
        return np.argsort(-variances, kind="stable")

    def describe(self, point: Array, exact: bool = False) -> str:
        pairs = zip(self.axes, point, strict=True)
        return ", ".join(f"{axis.name} = {axis.format(value, exact)}" for axis, value in pairs)


def _by_name(inputs: Sequence[Any] | Mapping[str, Any] | None, names: list[str]) -> dict[str, Any]:
    if inputs is not None and not isinstance(inputs, Mapping):
        if len(inputs) != len(names):
            raise ValueError(
                f"inputs has {len(inputs)} entries; the study has {len(names)} inputs."
            )
        inputs = dict(zip(names, inputs, strict=True))
    return check_names(inputs, "inputs", names)


def _has_log_law(given: Any) -> bool:
    """Over a short range, the pool alone cannot show that an input is logarithmic."""
    return hasattr(given, "dist") and given.dist.name in (*LOG_UNIFORM, "lognorm")


def _describe_as_given(axis: InputAxis, given: Any) -> None:
    """Put the user's own bounds and distribution in place of what the pool shows."""
    domain = Domain([given])
    low, median, high = domain.quantiles[0](np.array([0, 0.5, 1]))
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        axis.law = _name_of_law(given)
    elif isinstance(given, range):
        axis.law = "whole numbers" + (f", in steps of {given.step}" if given.step != 1 else "")
    elif isinstance(given, set | frozenset) or domain.columns.kinds != ["float"]:
        axis.law = "levels"
        return
    else:
        axis.law = "uniform"
    axis.centre = median
    if np.isfinite([low, high]).all():
        axis.extent = _extent(low, high)
    else:
        axis.extent += " in the pool"


def _extent(low: float, high: float) -> str:
    return " to ".join(quantity(end, "", BOUND_DIGITS) for end in sorted({low, high}))


def _name_of_law(law: Any) -> str:
    if not hasattr(law, "dist"):  # SciPy's newer distributions print themselves
        return str(law)
    if law.dist.name in LOG_UNIFORM:
        return "log-uniform"
    arguments = [f"{value:g}" for value in law.args]
    arguments += [f"{key}={value:g}" for key, value in law.kwds.items()]
    return f"{law.dist.name}({', '.join(arguments)})"
