"""Which members an ensemble has in the next round, how hard each trains, and where."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.typing import Array
from ..transforms import Warp, propose_warps
from ._ensemble import Ensemble
from ._inputs import Views
from ._member import Member
from ._model import Model, Subject
from ._progress import TrainingProgress
from ._stacking import EXACT, log_risks
from ._task import LearningTask, Tier
from ._training_set import TrainingSet
from ._trial import MemberTrial
from ._workers import run_all, run_spread

# A member that is far behind trains for this share of its usual steps.
LOW_EFFORT = 0.3
# It is far behind if its error is this many times that of the best member.
FAR_BEHIND = {"number": 2.5, "mode": 50, "field": 1.5}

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
    progress: TrainingProgress

    def select(
        self,
        ensemble: Ensemble,
        data: TrainingSet,
        views: Views,
        subject: Subject,
        tier: Tier = Tier.LARGE,
    ) -> Plan:
        """Ask each kind that can learn this subject for its members, and give each an effort."""
        kinds = [kind for kind in self.kinds if subject in kind.learns]
        if not self.settings.hybrid:
            kinds = [kind for kind in kinds if not kind.needs_hybrid]
        warps: list[Warp | None] = [None]
        if subject == "number" and not self.settings.is_relative:
            warps += propose_warps(data.Y)
        task = LearningTask(
            subject=subject,
            tier=tier,
            data=data,
            views=views,
            warps=warps,
            n_networks=self.settings.n_networks,
            hybrid=self.settings.hybrid,
            rng=self.rng,
        )
        risks = np.zeros(len(ensemble.members))
        if ensemble.has_residuals:
            risks = log_risks(ensemble.members, data)
        best_first = [ensemble.members[k] for k in np.argsort(risks, kind="stable")]
        members = []
        for kind in kinds:
            members += _restart_worst(kind, task, best_first)
        proposed = [member for kind in kinds for member in kind.propose(task)]
        if data.has_many_rows:
            proposed = self._finalists(proposed, data)
        members += [_continue(new, ensemble) for new in proposed]
        efforts = _efforts(members, ensemble, risks, task)
        return list(zip(members, efforts, strict=True))

    def _finalists(self, proposed: list[Member], data: TrainingSet) -> list[Member]:
        """Train the members on a few of the rows, and keep those that predict the others best."""
        trial = MemberTrial.of(data, self.rng)
        plan = [(member, 1.0) for member in proposed]
        (trained,) = self.fit_members([plan], [trial.training_set])
        return trial.pick_finalists(trained)

    def fit_members(self, plans: list[Plan], sets: list[TrainingSet]) -> list[list[Member]]:
        """Train the members of several ensembles side by side, each on its training set."""
        # Each of these is keyed by a member's place: its plan, and its position in that plan.
        trained = {}
        jobs = {}
        costs = {}
        for k, (plan, data) in enumerate(zip(plans, sets, strict=True)):
            for j, (member, effort) in enumerate(plan):
                if member.model.has_ensembles:  # It spreads their members over the workers itself.
                    trained[k, j] = member.retrain(replace(data, trainer=self), effort)
                    continue
                jobs[k, j] = partial(member.retrain, data, effort)
                costs[k, j] = effort * member.model.cost
                if member.held_out is None:  # It first trains without the latest rows.
                    costs[k, j] *= 2

        # Long jobs go first, so that the workers end together.
        places = sorted(jobs, key=lambda place: -costs[place])
        run = run_spread if self.settings.device == "cpu" else run_all
        self.progress.expect(len(jobs))
        in_order = [jobs[place] for place in places]
        results = run(in_order, self.settings.workers, self.progress.count_one)
        trained.update(zip(places, results, strict=True))
        return [[trained[k, j] for j in range(len(plan))] for k, plan in enumerate(plans)]


def _continue(proposed: Member, ensemble: Ensemble) -> Member:
    """Return the ensemble's member of the same kind, name and warp, or else the proposed one."""
    for member in ensemble.members:
        is_same_kind = type(member.model) is type(proposed.model)
        if is_same_kind and member.name == proposed.name and member.warp == proposed.warp:
            return member
    return proposed


def _restart_worst(kind: type[Model], task: LearningTask, best_first: list[Member]) -> list[Member]:
    """Keep the best of a kind's random starts and replace the worst: warm starts can get stuck."""
    n_wanted = kind.n_starts(task)
    n_kept = n_wanted - 1 if n_wanted > 1 else n_wanted
    of_kind = [member for member in best_first if type(member.model) is kind]
    # A member that learns a logarithm cannot go on once the output has changed its sign.
    starts = [each for each in of_kind if each.correction is None and each.warp in task.warps]
    members = starts[:n_kept]
    while len(members) < n_wanted:
        members.append(kind.start(task, members))
    return members


def _efforts(
    members: list[Member], ensemble: Ensemble, risks: Array, task: LearningTask
) -> list[float]:
    """Return each member's share of its usual steps. ``risks`` are those of the last ensemble."""
    if not ensemble.members:
        return [1.0] * len(members)

    # Once only rounding error is left, none but the polynomials can gain.
    mean_square = np.mean(task.data.Y**2 @ task.data.metric)
    if ensemble.squared_error < EXACT**2 * mean_square:
        return [1.0 if np.isfinite(member.model.n_terms) else LOW_EFFORT / 3 for member in members]

    ratio = FAR_BEHIND[task.subject]
    if task.data.derivatives:  # Training is dear then, and a mode's members seldom catch up.
        ratio = min(ratio, FAR_BEHIND["number"])
    is_behind = risks > risks.min() + 2 * np.log(ratio)

    def effort_of(member: Member) -> float:
        for old, was_behind in zip(ensemble.members, is_behind, strict=True):
            if old is member:
                return LOW_EFFORT if was_behind else 1.0
        # A fresh random start may do far better than the others of its kind.
        if type(member.model).n_starts(task):
            return 1.0
        is_of_kind = np.array([type(old.model) is type(member.model) for old in ensemble.members])
        is_kind_behind = is_of_kind.any() and is_behind[is_of_kind].all()
        return LOW_EFFORT if is_kind_behind else 1.0

    return [effort_of(member) for member in members]
