"""A field as linear modes, with an ensemble for each mode's coefficient."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._core.norms import TINY
from ..._core.typing import Array, Posterior
from ...gp import SumPosterior, Trained
from ...storage import Check, Field, Record, floats, instance, list_of, optional
from ...surrogate import Chain, Join, Layer, Map, Piece
from ...transforms import Modes, decompose, rank_for
from .._ensemble import Ensemble, worst_of
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training import LOW_EFFORT, Plan, Trainer
from .._training_set import TrainingSet

# Modes that add up to this share of the leading ones' error are not learned.
NEGLIGIBLE = 0.2
# A large or a medium mode is among the first so many, and has this share of the first one's size.
MOST_LARGE = 4
LARGE_SIZE = 0.5
MOST_MEDIUM = 8
MEDIUM_SIZE = 0.1


@dataclass(frozen=True)
class Modal(Model):
    """It predicts y(x) = center + Σ coefficient(x) · shape, over the field's leading modes.

    It is the only member of a field that learns from gradients, or works without ``hybrid``.
    """

    modes: Modes | None = None
    ensembles: list[Ensemble] = field(default_factory=list)
    missed_variance: Array = field(default_factory=lambda: np.empty(0))  # by output

    learns = ("field",)
    cost = 10.0
    needs_hybrid = False
    has_ensembles = True
    uses_derivatives = True

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        members = [Member("modes", cls(), Map())]
        if task.has_baseline:
            correction = task.views.correction
            members.append(Member("modes, corrects the baseline", cls(), Map(), None, correction))
        return members

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        tested = []
        if self.modes is not None:
            pairs = zip(self.ensembles, self.modes.coefficients(data.Y).T, strict=True)
            tested = [ensemble.test(data.of_scalar(column)) for ensemble, column in pairs]
        tol = data.trainer.settings.pod_tol
        modes = decompose(data.Y, data.weights, data.gram, tol, self.modes)
        sets = list(map(data.of_scalar, modes.coefficients(data.Y).T, modes.duals.T))
        ensembles = _train_modes(data.trainer, tested, sets, modes.sizes, effort)
        modes = modes.leading(len(ensembles))
        missed = modes.missed(data.Y)
        residuals = np.hstack([ensemble.left_out for ensemble in ensembles]) @ modes.shapes + missed
        new = Modal(modes, ensembles, np.mean(missed[data.ranked_rows] ** 2, axis=0))
        return Trained(new, residuals, residuals**2 + TINY)

    @cached_property
    def piece(self) -> Piece:
        assert self.modes is not None
        coefficients = Join([ensemble.piece for ensemble in self.ensembles])
        return Chain([coefficients, Layer(self.modes.shapes, self.modes.center)])

    @cached_property
    def posterior(self) -> Posterior:
        return SumPosterior(worst_of(self.ensembles, np.ones(len(self.ensembles))))

    def run_variance(self, X: Array) -> Array:
        assert self.modes is not None
        variances = np.hstack([ensemble.mean_and_variance(X)[1] for ensemble in self.ensembles])
        return variances @ self.modes.shapes**2 + self.missed_variance

    @property
    def mode_ensembles(self) -> list[Ensemble]:
        return self.ensembles

    @classmethod
    def records(cls) -> list[Record]:
        modes = dict(
            center=floats("outputs"),
            shapes=floats("modes", "outputs"),
            duals=floats("outputs", "modes"),
            sizes=floats("modes"),
        )
        own: dict[str, Field | Check] = dict(
            modes=optional(instance(Modes)),
            panels=Field(list_of(instance(Ensemble)), "ensembles"),
            missed_variance=floats(None),
        )
        return [Record("member.modal", cls, own), Record("member.modes", Modes, modes)]


def _train_modes(
    trainer: Trainer, tested: list[Ensemble], sets: list[TrainingSet], sizes: Array, effort: float
) -> list[Ensemble]:
    """Train the large modes, and then as many small ones as their error makes worthwhile."""
    tiers = [_tier_of(k, size / (sizes[0] or 1.0)) for k, size in enumerate(sizes)]
    tested = tested + [Ensemble()] * len(sets)

    def plan(k: int) -> Plan:
        chosen = trainer.select(tested[k], sets[k], trainer.mode_views, "mode", tiers[k])
        share = 1.0
        if tiers[k] == Tier.SMALL:
            share = LOW_EFFORT
        return [(member, min(share * own, effort)) for member, own in chosen]

    def train(first: int, end: int) -> list[Ensemble]:
        trained = trainer.fit_members([plan(k) for k in range(first, end)], sets[first:end])
        pairs = zip(trained, sets[first:end], strict=True)
        return [Ensemble.combine(members, data, is_mode=True) for members, data in pairs]

    large = train(0, sum(tier >= Tier.MEDIUM for tier in tiers))
    variation = sum(data.variation for data in sets) + TINY
    error = np.sqrt(sum(ensemble.squared_error for ensemble in large) / variation)
    return large + train(len(large), rank_for(sizes, NEGLIGIBLE * error))


def _tier_of(index: int, relative_size: float) -> Tier:
    """Spend effort by a mode's size, which its share of the error follows."""
    if index == 0 or (index < MOST_LARGE and relative_size > LARGE_SIZE):
        return Tier.LARGE
    if index < MOST_MEDIUM and relative_size > MEDIUM_SIZE:
        return Tier.MEDIUM
    return Tier.SMALL
