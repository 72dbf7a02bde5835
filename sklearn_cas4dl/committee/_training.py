"""Which members an ensemble has in the next round, how hard each trains, and where."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.typing import Array
from ._ensemble import Ensemble
from ._inputs import Views
from ._member import LearningTask, Member, Model, Subject, Tier
from ._stacking import EXACT, log_risks
from ._training_set import TrainingSet
from ._workers import run_all, run_spread

LOW_EFFORT = 0.3
FAR_BEHIND = {"number": 2.5, "mode": 50, "field": 1.5}  # times the best member's error
FAR_BEHIND_WITH_DERIVATIVES = 2.5  # training is dear then, and the gaps are lasting

Plan = list[tuple[Member, float]]  # an ensemble's next members, each with its effort


@dataclass(frozen=True)
class Settings:
    """The committee's parameters, checked."""

    n_networks: int
    hybrid: bool
    error: str
    bounds: tuple[Array, Array]
    coordinates: Array | None
    gram: Any
    pod_tol: float
    workers: int
    device: str

    @property
    def is_relative(self) -> bool:
        """Then the logarithms of the outputs are learned."""
        return self.error == "relative"


@dataclass(frozen=True)
class Trainer:
    """Selects and trains members throughout one round, for the outputs and their modes alike."""

    kinds: Sequence[type[Model]]
    settings: Settings
    mode_views: Views  # modes never see the baseline
    rng: np.random.Generator

    def select(
        self,
        ensemble: Ensemble,
        data: TrainingSet,
        views: Views,
        subject: Subject,
        tier: Tier = Tier.LARGE,
    ) -> Plan:
        """Ask each kind that can learn this subject for its members."""
        kinds = [kind for kind in self.kinds if subject in kind.learns]
        kinds = [kind for kind in kinds if self.settings.hybrid or not kind.needs_hybrid]
        may_take_logarithm = subject == "number" and not self.settings.is_relative
        task = LearningTask(
            subject=subject,
            tier=tier,
            data=data,
            views=views,
            sign=_common_sign(data.Y) if may_take_logarithm else 0.0,
            n_networks=self.settings.n_networks,
            hybrid=self.settings.hybrid,
            rng=self.rng,
        )
        risks = log_risks(ensemble.members, data) if ensemble.members else np.empty(0)
        best_first = [ensemble.members[k] for k in np.argsort(risks, kind="stable")]
        current = {(member.name, member.sign): member for member in ensemble.members}
        members = []
        for kind in kinds:
            members += _restarted(kind, task, best_first)
        for kind in kinds:
            members += [current.get((new.name, new.sign), new) for new in kind.standing(task)]
        return list(zip(members, _efforts(members, ensemble, risks, task), strict=True))

    def fit_members(self, plans: list[Plan], sets: list[TrainingSet]) -> list[list[Member]]:
        """Train the members of several ensembles side by side, each on its training set."""
        trained, jobs, costs = {}, {}, {}
        for k, (plan, data) in enumerate(zip(plans, sets, strict=True)):
            for j, (member, effort) in enumerate(plan):
                if member.model.has_ensembles:  # it spreads their members over the workers itself
                    trained[k, j] = member.trained(replace(data, trainer=self), effort)
                    continue
                jobs[k, j] = partial(member.trained, data, effort)
                n_fits = 2 if member.held_out is None else 1
                costs[k, j] = n_fits * effort * member.model.cost
        # Long jobs go first, so that the workers end together.
        order = sorted(jobs, key=lambda place: -costs[place])
        run = run_spread if self.settings.device == "cpu" else run_all
        results = run([jobs[place] for place in order], self.settings.workers)
        trained.update(zip(order, results, strict=True))
        return [[trained[k, j] for j in range(len(plan))] for k, plan in enumerate(plans)]


def _common_sign(Y: Array) -> float:
    return 1.0 if (Y > 0).all() else -1.0 if (Y < 0).all() else 0.0


def _restarted(kind: type[Model], task: LearningTask, best_first: list[Member]) -> list[Member]:
    """Keep the best of a kind's random starts and replace the worst: warm starts can get stuck."""
    count = kind.n_starts(task)
    kin = [member for member in best_first if type(member.model) is kind]
    kin = [member for member in kin if member.correction is None and member.sign in (0, task.sign)]
    members = kin[: count - 1 if count > 1 else count]
    while len(members) < count:
        members.append(kind.start(task, members))
    return members


def _efforts(
    members: list[Member], ensemble: Ensemble, risks: Array, task: LearningTask
) -> list[float]:
    """Train little those who are far behind, and everyone once only rounding error is left."""
    if not ensemble.members:
        return [1.0] * len(members)
    if ensemble.squared_error < EXACT**2 * np.mean(task.data.Y**2 @ task.data.metric):
        return [1.0 if np.isfinite(m.model.n_terms) else LOW_EFFORT / 3 for m in members]
    gap = FAR_BEHIND[task.subject]
    if task.data.derivatives:
        gap = min(gap, FAR_BEHIND_WITH_DERIVATIVES)
    limit = risks.min() + 2 * np.log(gap)
    behind = {id(old): risk > limit for old, risk in zip(ensemble.members, risks, strict=True)}

    def is_behind(member: Member) -> bool:
        if id(member) in behind or member.model.can_leap:
            return behind.get(id(member), False)
        kin = [behind[id(old)] for old in ensemble.members if type(old.model) is type(member.model)]
        return bool(kin) and all(kin)

    return [LOW_EFFORT if is_behind(member) else 1.0 for member in members]
