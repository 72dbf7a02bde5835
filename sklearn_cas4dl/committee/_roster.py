"""Who sits on the panel of a single number in the next round, and how hard each trains."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.typing import Array
from ._lesson import Lesson
from ._member import Member
from ._panel import Panel
from ._stacking import EXACT, log_risks
from ._views import Views
from .members import Kernel, LearnedKernel, Model, Network, Process, SparsePolynomial

ACTIVATIONS = ("silu", "tanh")
KERNELS = {
    "product kernel": Kernel("gaussian", product=True, warped=True),
    "gaussian kernel": Kernel("gaussian", product=False, warped=False),
    "matern kernel": Kernel("matern", product=False, warped=True),
}
SEE_BOTH_FORMS = ("gaussian kernel", "polynomial")
N_LEARNED = 2
LOW_EFFORT = 0.3
HOPELESS = 50  # times the best member's error
PRODUCT_INPUTS = 40  # the product kernel costs a matrix an input
FIRST_NOISE, NOISE_RANGE = 0.01, (1e-3, 0.3)  # a fresh network's guess, over the variance
NOISE_SHARE = 0.3  # of the panel's squared error, which a fresh network takes for noise


class Tier(NamedTuple):
    """How much of a panel a function gets. Small modes of a field get the lower tiers."""

    most_networks: float
    has_learned_kernels: bool
    others: tuple[str, ...]
    logarithmic: tuple[str, ...] = ()  # those that also try log y
    effort: float = 1.0


FULL = Tier(np.inf, True, (*KERNELS, "polynomial"), ("product kernel", "polynomial"))
LARGE_MODE = Tier(np.inf, False, (*KERNELS, "polynomial"))
MEDIUM_MODE = Tier(2, False, ("gaussian kernel", "matern kernel", "polynomial"))
SMALL_MODE = Tier(1, False, ("gaussian kernel",))
TINY_MODE = Tier(0, False, ("gaussian kernel",), effort=LOW_EFFORT)


def common_sign(Y: Array) -> float:
    """Return 1 or -1 if all values have that sign, and otherwise 0."""
    return 1.0 if (Y > 0).all() else -1.0 if (Y < 0).all() else 0.0


def efforts(panel: Panel, team: list[Member], lesson: Lesson, hopeless: float) -> list[float]:
    """Train little those who are far behind, and everyone once only rounding error is left."""
    if not panel.members:
        return [1.0] * len(team)
    if panel.squared_error < EXACT**2 * np.mean(lesson.Y**2 @ lesson.metric):
        exact = [isinstance(member.model, SparsePolynomial) for member in team]
        return [1.0 if can_improve else LOW_EFFORT / 3 for can_improve in exact]
    risks = log_risks(panel.members, lesson)
    behind = {
        id(member): risk > risks.min() + 2 * np.log(hopeless)
        for member, risk in zip(panel.members, risks, strict=True)
    }

    def is_behind(member: Member) -> bool:
        if id(member) in behind or isinstance(member.model, Network):
            return behind.get(id(member), False)
        kin = [behind[id(m)] for m in panel.members if type(m.model) is type(member.model)]
        return bool(kin) and all(kin)

    return [LOW_EFFORT if is_behind(member) else 1.0 for member in team]


def survivors(panel: Panel, kind: type, lesson: Lesson, count: int, sign: float) -> list[Member]:
    """Keep the best of a kind, leaving a seat for a fresh one: warm starts can get stuck."""
    if not panel.members:
        return []
    ranked = [panel.members[k] for k in np.argsort(log_risks(panel.members, lesson), kind="stable")]
    kin = [m for m in ranked if isinstance(m.model, kind) and m.sign in (0.0, sign)]
    n_kept = count - 1 if count > 1 else count
    return [m for m in kin if m.correction is None][:n_kept]


@dataclass(frozen=True)
class Roster:
    n_networks: int
    hybrid: bool
    views: Views
    rng: np.random.Generator
    may_take_logarithm: bool
    early: bool  # more runs are planned, so this round only has to steer the sampling

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    def team(self, panel: Panel, lesson: Lesson, tier: Tier) -> list[tuple[Member, float]]:
        """Return the members, each with its effort."""
        sign = common_sign(lesson.Y) if self.may_take_logarithm else 0.0
        most_networks = tier.most_networks if self.hybrid else max(tier.most_networks, 1)
        team = self._networks(panel, lesson, int(min(self.n_networks, most_networks)), sign)
        seats = self._correctors()
        if self.hybrid:
            team += self._learned(panel, lesson, sign) if tier.has_learned_kernels else []
            seats += [self._fixed(name, 0.0) for name in tier.others]
            seats += [self._fixed(name, sign) for name in tier.logarithmic if sign]
        if lesson.n_main > PRODUCT_INPUTS:
            seats = [seat for seat in seats if seat.name != "product kernel"]
        team += self.reseated(panel, seats)
        shares = efforts(panel, team, lesson, HOPELESS)
        return [(member, tier.effort * share) for member, share in zip(team, shares, strict=True)]

    def reseated(self, panel: Panel, seats: list[Member]) -> list[Member]:
        """Give each seat to the member that holds it already, if there is one."""
        seated = {(member.name, member.sign): member for member in panel.members}
        return [seated.get((seat.name, seat.sign), seat) for seat in seats]

    def corrector(self, name: str, model: Model, subtracts: bool, informed: bool) -> Member:
        """Seat a model that learns the difference from the baseline, or takes it as an input."""
        views = self.views
        assert views.correction is not None and views.informed is not None
        uses = ["corrects the baseline"] * subtracts + ["sees the baseline"] * informed
        view = views.informed if informed else views.both
        correction = replace(views.correction, subtracts=subtracts)
        return Member(", ".join([name, *uses]), model, view, correction=correction)

    def _correctors(self) -> list[Member]:
        if self.views.correction is None:
            return []
        seats = []
        if self.n_networks:
            network = Network(ACTIVATIONS[0], self.seed(), FIRST_NOISE)
            seats.append(self.corrector(f"{ACTIVATIONS[0]} network", network, True, True))
        if self.hybrid:
            seats.append(self.corrector("polynomial", SparsePolynomial(), True, True))
            for name in ("gaussian kernel", "matern kernel"):
                seats.append(self.corrector(name, Process(KERNELS[name]), True, False))
                seats.append(self.corrector(name, Process(KERNELS[name]), True, True))
        return seats

    def _fixed(self, name: str, sign: float) -> Member:
        model = Process(KERNELS[name]) if name in KERNELS else SparsePolynomial()
        view = self.views.both if name in SEE_BOTH_FORMS else self.views.main
        return Member(name, model, view, sign)

    def _learned(self, panel: Panel, lesson: Lesson, sign: float) -> list[Member]:
        team = survivors(panel, LearnedKernel, lesson, N_LEARNED, sign)
        while len(team) < N_LEARNED:
            takes_log = self.rng.integers(2) if panel.members else len(team) % 2
            model = LearnedKernel(self.seed())
            team.append(Member("learned kernel", model, self.views.main, sign * int(takes_log)))
        return team

    def _networks(self, panel: Panel, lesson: Lesson, count: int, sign: float) -> list[Member]:
        kept = survivors(panel, Network, lesson, count, sign)
        if not kept:
            return [
                self._network(ACTIVATIONS[i % 2], sign * (i == 2), FIRST_NOISE)
                for i in range(count)
            ]
        # Starting from the noise that the panel sees prevents overfitting, but can hide fine
        # structure for good, so some networks start from little noise instead.
        seen = np.clip(
            NOISE_SHARE * panel.squared_error / (lesson.variation + 1e-300), *NOISE_RANGE
        )
        noises = [seen, seen, max(np.sqrt(seen * 1e-4), NOISE_RANGE[0])]
        while len(kept) < count:
            activation, noise = str(self.rng.choice(ACTIVATIONS)), float(self.rng.choice(noises))
            kept.insert(0, self._network(activation, sign * int(self.rng.integers(2)), noise))
        return kept

    def _network(self, activation: str, sign: float, noise: float) -> Member:
        model = Network(activation, self.seed(), noise)
        return Member(f"{activation} network", model, self.views.main, sign)
