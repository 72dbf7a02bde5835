"""Who sits on a panel in the next round."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..network import DNNRegressor
from ._kernels import Kernel
from ._member import Lesson, Member, Model, Network
from ._panel import Panel
from ._polynomial import Polynomial
from ._process import Process
from ._stacking import log_risk

ACTIVATIONS = ("gelu", "tanh")
KERNELS = {
    "product kernel": Kernel("gaussian", product=True, warped=True),
    "gaussian kernel": Kernel("gaussian", product=False, warped=False),
    "matern kernel": Kernel("matern", product=False, warped=True),
}
LOW_EFFORT = 0.3
HOPELESS = 50  # times the best member's error
EXACT = 1e-11  # a relative error that only the polynomials can still improve on
PRODUCT_INPUTS = 40  # the product kernel costs a matrix an input
# By a mode's tier: the most networks, the other members, and those of them that also try log y.
TIERS: tuple[tuple[float, tuple[str, ...], tuple[str, ...]], ...] = (
    (np.inf, (*KERNELS, "polynomial"), ("product kernel", "polynomial")),
    (2, ("gaussian kernel", "polynomial"), ()),
    (1, ("gaussian kernel",), ()),
    (0, ("gaussian kernel",), ()),
)


def _risk(member: Member, lesson: Lesson) -> float:
    return log_risk(member, min(len(lesson.latest), len(member.errors)))


def tier_of(index: int, relative_size: float, early: bool) -> int:
    """Spend effort by a mode's size, which its share of the error follows.

    Early in a study only the large modes steer the sampling, so the others get no networks yet.
    """
    if index < 4 and relative_size > 0.5:
        return 0
    if index < 8 and relative_size > 0.1:
        return 1
    return 2 if index < 24 and not early else 3


@dataclass
class Roster:
    n_networks: int
    hybrid: bool
    box: Array
    device: str
    rng: np.random.Generator

    def members(self, panel: Panel, lesson: Lesson, tier: int) -> list[Member]:
        """Keep those that may stay, and let a fresh network replace the worst."""
        most, names, log_names = TIERS[tier]
        sign = float((lesson.y > 0).all()) - float((lesson.y < 0).all())
        staying = [member for member in panel.members if member.sign in (0.0, sign)]
        count = int(min(self.n_networks, most if self.hybrid else max(most, 1)))
        networks = self._networks(panel, staying, lesson, count, sign)
        if not self.hybrid:
            return networks
        seats = [(name, 0.0) for name in names] + [(name, sign) for name in log_names if sign]
        if lesson.X.shape[1] > PRODUCT_INPUTS:
            seats = [(name, sign) for name, sign in seats if name != "product kernel"]
        seated = {(member.name, member.sign): member for member in staying}
        return networks + [seated.get(seat) or self._fixed(*seat) for seat in seats]

    def efforts(self, panel: Panel, team: list[Member], lesson: Lesson, tier: int) -> list[float]:
        """Train little those who are far behind, and everyone once only rounding error is left."""
        if tier == len(TIERS) - 1:
            return [LOW_EFFORT] * len(team)
        if not panel.members:
            return [1.0] * len(team)
        if panel.squared_error < EXACT**2 * np.mean(lesson.y**2):
            return [1.0 if member.name == "polynomial" else LOW_EFFORT / 3 for member in team]
        best = min(_risk(member, lesson) for member in panel.members)
        behind = [len(m.left_out) and _risk(m, lesson) > best + 2 * np.log(HOPELESS) for m in team]
        return [LOW_EFFORT if is_behind else 1.0 for is_behind in behind]

    def _fixed(self, name: str, sign: float) -> Member:
        model: Model = Process(KERNELS[name]) if name in KERNELS else Polynomial(self.box)
        return Member(name, model, sign)

    def _networks(
        self, panel: Panel, staying: list[Member], lesson: Lesson, count: int, sign: float
    ) -> list[Member]:
        kept = [member for member in staying if member.is_network]
        if not kept:
            return [self._fresh(ACTIVATIONS[i % 2], sign * (i == 2), 0.01) for i in range(count)]
        kept.sort(key=lambda member: _risk(member, lesson))
        kept = kept[: count - (count > 1)]
        # Starting from the noise that the panel sees prevents overfitting, but can hide fine
        # structure for good, so some networks start from little noise instead.
        seen = np.clip(0.3 * panel.squared_error / (lesson.y.var() + 1e-300), 1e-3, 0.3)
        fresh = [
            self._fresh(
                str(self.rng.choice(ACTIVATIONS)),
                sign * int(self.rng.integers(2)),
                float(self.rng.choice([seen, seen, np.sqrt(seen * 1e-4)])),
            )
            for _ in range(count - len(kept))
        ]
        for member in kept:  # the committee may have been loaded on another machine
            assert isinstance(member.model, Network)
            member.model.regressor.set_params(device=self.device)
        return fresh + kept

    def _fresh(self, activation: str, sign: float, noise: float) -> Member:
        regressor = DNNRegressor(
            activation=activation,
            tol=0.02,
            initial_noise=max(noise, 1e-3),
            device=self.device,
            warm_start=True,
            random_state=int(self.rng.integers(2**31)),
        )
        return Member(f"{activation} network", Network(regressor), sign)
