"""What a member is: the `Model` that each kind provides, and what all members share."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from .._core.caching import Caching
from .._core.typing import Array, Posterior
from ..gp import Derivatives, ScaledPosterior, SumPosterior, Trained
from ..storage import Record
from ..surrogate import Chain, Join, Layer, Map, Piece, Sum
from ._baseline import Correction
from ._inputs import Views
from ._training_set import TrainingSet

TINY = 1e-200
FEWEST_KEPT = 20  # held-out rows on record; beyond that, half as many as there are runs
MOST_HEADROOM = 10.0  # of a log member above its largest run, so that it cannot overflow
MOST_DIRECTIONS = 4  # along which the gradients are largest; members get them as further inputs

Subject = Literal["number", "mode", "field"]  # a single output, one mode of a field, a whole field


class Model(Caching):
    """A kind of member. It never changes: training gives a new one, which may start from this one.

    A subclass provides `fitted`, `piece`, `posterior` and `records`, and says through `standing`
    or `n_starts` which members to make of it. The committee asks, and never tests a type.
    """

    learns: ClassVar[tuple[Subject, ...]] = ("number",)
    cost: ClassVar[float] = 1.0  # of training, in standard kernels; the dearest jobs start first
    needs_hybrid: ClassVar[bool] = True  # whether ``hybrid=False`` leaves it out
    can_leap: ClassVar[bool] = False  # from far behind to the lead, within one round
    has_ensembles: ClassVar[bool] = False  # then it trains in the main process, and has a trainer
    uses_derivatives: ClassVar[bool] = False  # else its training set has none

    @classmethod
    def standing(cls, task: "LearningTask") -> list["Member"]:
        """Propose untrained members. One that the ensemble has by that name is continued."""
        return []

    @classmethod
    def n_starts(cls, task: "LearningTask") -> int:
        """Count the members to keep from random starts. Each round restarts the worst."""
        return 0

    @classmethod
    def start(cls, task: "LearningTask", others: list["Member"]) -> "Member":
        """Make a member from a random start, to join the ``others`` of its kind."""
        raise NotImplementedError

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how it is stored, with any class that it alone holds."""
        raise NotImplementedError

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        """Train. An ``effort`` of 1 is the usual number of steps."""
        raise NotImplementedError

    @cached_property
    def piece(self) -> Piece:
        """The prediction, which is also what is frozen and exported."""
        raise NotImplementedError

    @cached_property
    def posterior(self) -> Posterior:
        """The uncertainty of one output up to a factor, or of all together."""
        raise NotImplementedError

    def run_variance(self, X: Array) -> Array:
        """Return the variance of a new run: one column up to a factor an output, or them all."""
        return (self.posterior.variance(X) + self.posterior.noise)[:, None]

    @property
    def handicap(self) -> float:
        """What is added to its log risk, if its own variance flatters it more than most."""
        return 0.0

    @property
    def takes_directions(self) -> bool:
        """Whether the gradients' leading directions join its inputs."""
        return not self.has_ensembles

    @property
    def n_terms(self) -> float:
        """Finite if it is a sum of few functions, which can be exact to rounding."""
        return np.inf

    @property
    def mode_ensembles(self) -> list[Any]:
        return []

    def dictionary(self, X: Array) -> Array | None:
        """Evaluate the functions that it offers for Christoffel sampling, if any."""
        return None


@dataclass(frozen=True)
class HeldOut:
    """A member's predictions of rows before it trained on them, oldest first."""

    keys: Array
    errors: Array
    expected: Array  # the variance that it claimed for each

    def then(self, later: "HeldOut", most: int) -> "HeldOut":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return HeldOut(*(np.concatenate(pair)[-most:] for pair in pairs))

    def of(self, keys: Array) -> "HeldOut":
        """Pick these rows, all of which are on record."""
        order = np.argsort(self.keys)
        rows = order[np.searchsorted(self.keys, keys, sorter=order)]
        return HeldOut(keys, self.errors[rows], self.expected[rows])


@dataclass(frozen=True)
class Member(Caching):
    """A model in an ensemble, with a record of how it did on rows that it had not seen.

    With ``sign`` 1 or -1 the model learns log(sign y), which turns products into sums.
    """

    name: str
    model: Model
    view: Piece  # from the features to the model's inputs, but for the `directions`
    sign: float = 0.0
    correction: Correction | None = None
    held_out: HeldOut | None = None
    left_out: Array | None = None  # approximate residuals by training row; None until trained
    left_out_variance: Array | None = None  # summed over the outputs
    scale: Array = field(default_factory=lambda: np.ones(1))  # fits its variances to those
    total_scale: float = 1.0  # does the same for its posterior, for all outputs together
    ceiling: float = 0.0  # of the logarithm
    typical_square: float = 1.0  # converts the noise of log y to that of y
    claimed: float = np.inf  # its own idea of its mean squared error over the inputs
    directions: Array | None = None  # the gradients' leading ones, as columns, in the main features

    @property
    def label(self) -> str:
        return f"{self.name}, log" if self.sign else self.name

    @property
    def is_trained(self) -> bool:
        return self.left_out is not None

    @cached_property
    def inputs(self) -> Piece:
        """From the features to the model's inputs."""
        if self.directions is None:
            return self.view
        n_main, count = self.directions.shape
        along = Chain([Map(columns=np.arange(n_main)), Layer(self.directions, np.zeros(count))])
        return Join([self.view, along])

    @cached_property
    def piece(self) -> Piece:
        steps = [self.inputs, self.model.piece]
        if self.sign:
            steps.append(Map("exp", high=self.ceiling, scale=self.sign))
        if self.correction is None or not self.correction.subtracts:
            return Chain(steps)
        return Sum([Chain(steps), self.correction.values], [1.0, self.correction.factor])

    def run_variance(self, X: Array, mean: Array) -> Array:
        """Return the variance of a new run about the member's ``mean``, noise included."""
        variance = self.model.run_variance(self.inputs(X)) * self.scale
        if self.sign:
            variance *= mean**2
        if self.correction is not None:
            variance = variance + self.correction.variance(X)
        return variance + TINY

    def posterior(self) -> Posterior:
        """Return the uncertainty of all outputs together, in their own units."""
        inner = SumPosterior([(self.total_scale, self.model.posterior)], self.inputs)
        if not self.sign:
            return inner
        noise = inner.noise * self.typical_square
        return ScaledPosterior(inner, lambda X: np.abs(self.piece(X)[:, 0]), noise)

    def tested(self, data: TrainingSet, rows: Array) -> "Member":
        """Score it on rows that it has not seen."""
        rows = rows[np.argsort(data.ranks[rows], kind="stable")]
        X = data.X[rows]
        mean = self.piece(X)
        errors, expected = data.Y[rows] - mean, self.run_variance(X, mean)
        # An output that had never varied claims no variance, which says nothing of calibration.
        expected = np.where(expected > TINY, expected, errors**2 + TINY)
        tests = HeldOut(data.keys[rows], errors, expected)
        if self.held_out is not None:
            tests = self.held_out.then(tests, max(FEWEST_KEPT, len(data.X) // 2))
        return replace(self, held_out=tests)

    def trained(self, data: TrainingSet, effort: float) -> "Member":
        """A new member first trains without the latest rows, to be tested as the others were."""
        new = self
        if self.held_out is None and data.latest.any():
            new = new._fitted(data.earlier(), effort)
            new = new.tested(data, np.flatnonzero(data.latest))
        new = new._fitted(data, effort)
        # At a training row the variance says nothing about new inputs; leaving it out does.
        claims = new.left_out**2  # type: ignore[operator]
        if len(X := data.reference):
            claims = np.vstack([new.run_variance(X, new.piece(X)), claims])
        return replace(new, claimed=float(data.measure @ claims @ data.metric) + TINY)

    def _fitted(self, data: TrainingSet, effort: float) -> "Member":
        new, target, seen = self, data.Y, data.derivatives
        if self.correction is not None:
            new = replace(new, correction=(correction := self.correction.fitted(data)))
            target = correction.remainder(data)
            if seen and correction.subtracts:
                explained = correction.factor * seen.along(correction.values, data.X)
                seen = seen.with_slopes(seen.slopes - explained)
        if self.sign:
            seen = seen and seen.with_slopes(seen.slopes / target[seen.rows])
            target = np.log(self.sign * target)
            ceiling = float(target.max() + min(np.ptp(target) / 2, MOST_HEADROOM))
            new = replace(new, ceiling=ceiling, typical_square=float(np.exp(2 * target.mean())))
        new = new._with_directions(seen, data.n_main)
        model, residuals, variances = self.model.fitted(new._set_for(data, target, seen), effort)
        if variances.shape[1] == 1:
            scale = np.mean(residuals**2 / (variances + TINY), axis=0)
            total_scale = float(data.metric @ scale)
        else:
            ratios = residuals**2 @ data.metric / (variances @ data.metric + TINY)
            total_scale = float(ratios.mean())
            scale = np.array([total_scale])
        variances = variances * scale
        if self.sign:
            residuals = -data.Y * np.expm1(-residuals.clip(-MOST_HEADROOM, MOST_HEADROOM))
            variances = variances * (data.Y - residuals) ** 2
        return replace(
            new,
            model=model,
            left_out=residuals,
            left_out_variance=variances @ data.metric,
            scale=scale,
            total_scale=total_scale,
        )

    def _with_directions(self, seen: Derivatives | None, n_main: int) -> "Member":
        """A warm start needs as many inputs as before, and directions of the same sign."""
        is_settled = self.is_trained and self.directions is None
        if not seen or n_main < 2 or is_settled or not self.model.takes_directions:
            return self
        directions = seen.leading_directions(n_main, min(MOST_DIRECTIONS, n_main // 2))
        if self.directions is not None:
            directions *= np.copysign(1, (directions * self.directions).sum(0))
        return replace(self, directions=directions)

    def _set_for(self, data: TrainingSet, Y: Array, seen: Derivatives | None) -> TrainingSet:
        """Return the training set as the model sees it."""
        own = data.through(self.inputs, Y, seen if self.model.uses_derivatives else None)
        if self.directions is not None:  # these reach furthest in other corners of the box
            corners = data.box[:, : data.n_main, None] * self.directions
            own.box[:, -corners.shape[2] :] = np.sort(corners, axis=0).sum(1)
        return own


class Tier(IntEnum):
    """How much a function matters, which decides how many members it gets."""

    SMALL = 1
    MEDIUM = 2
    LARGE = 3  # the leading modes, and every number or field


@dataclass(frozen=True)
class LearningTask:
    """What a kind of member is told when it is asked for members."""

    subject: Subject
    tier: Tier
    data: TrainingSet
    views: Views
    sign: float  # 1 or -1 if members may learn the output's logarithm, else 0
    n_networks: int
    hybrid: bool
    rng: np.random.Generator

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    @property
    def signs(self) -> list[float]:
        """One for a member of the output itself, and if it may be, one for its logarithm."""
        return [0.0, self.sign] if self.sign else [0.0]

    @property
    def has_baseline(self) -> bool:
        return self.views.correction is not None

    def with_baseline(self, name: str, model: Model, corrects: bool, sees: bool) -> Member:
        """Make a member that learns the difference from the baseline, or has it as an input."""
        views = self.views
        assert views.correction is not None and views.informed is not None
        uses = ["corrects the baseline"] * corrects + ["sees the baseline"] * sees
        view = views.informed if sees else views.both
        correction = replace(views.correction, subtracts=corrects)
        return Member(", ".join([name, *uses]), model, view, correction=correction)
