"""The members that learn one scalar function, and their joint error bars."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from .._posterior import SumPosterior
from .._typing import Array, Posterior
from ._member import Lesson, Member
from ._stacking import correlations, optimism, stack


class WeightedSum(torch.nn.Module):
    def __init__(self, modules: list[torch.nn.Module], weights: list[float]) -> None:
        super().__init__()
        self.terms, self.weights = torch.nn.ModuleList(modules), weights

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        pairs = zip(self.weights, self.terms, strict=True)
        return torch.stack([weight * term(X) for weight, term in pairs]).sum(0)


@dataclass
class Panel:
    """Its raw variance joins the members' own with their disagreement. ``surprises`` calibrate it."""

    members: list[Member] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.empty(0))
    surprises: Array = field(default_factory=lambda: np.empty(0))  # held-out error / raw std
    mean_variance: float = np.inf  # raw, over the inputs

    @property
    def voters(self) -> list[tuple[float, Member]]:
        return [(float(w), m) for w, m in zip(self.weights, self.members, strict=True) if w]

    def module(self) -> torch.nn.Module:
        return WeightedSum([m.module() for _, m in self.voters], [w for w, _ in self.voters])

    def _raw_variance(self, means: list[Array], variances: list[Array]) -> Array:
        weights = self.weights[self.weights > 0]
        voters = [member for _, member in self.voters]
        shared = weights @ correlations([member.left_out for member in voters]) @ weights
        own = (weights * [optimism(member) for member in voters]) @ variances
        return max(shared, weights @ weights) * own + weights @ (means - weights @ means) ** 2 / 2

    def _surprises(self, members: list[Member], count: int) -> Array:
        """Score the panel's weights on the last ``count`` rows that these members were tested on."""
        voters = [m for w, m in zip(self.weights, members, strict=True) if w]
        errors = [member.errors[-count:] for member in voters]
        variance = self._raw_variance(errors, [member.expected[-count:] for member in voters])
        return self.weights[self.weights > 0] @ errors / np.sqrt(variance)

    def tested(self, X: Array, y: Array) -> "Panel":
        """Return a copy that has been scored on rows that no member has seen."""
        members = [member.tested(X, y) for member in self.members]
        surprises = np.append(self.surprises, self._surprises(members, len(X)))
        return replace(self, members=members, surprises=surprises)

    def seated(self, members: list[Member], lesson: Lesson) -> "Panel":
        """Return a copy with these newly trained members."""
        panel = replace(self, members=members, weights=stack(members, len(lesson.latest)))
        if not self.members and len(lesson.latest):
            panel.surprises = panel._surprises(members, len(lesson.latest))
        voters = [member for _, member in panel.voters]
        means = [np.append(m.predict(lesson.reference), m.left_out) for m in voters]
        variance = panel._raw_variance(means, [member.claims for member in voters])
        panel.mean_variance = float(lesson.measure @ variance)
        return panel

    def _calibration(self, size_of: Callable[[Array], Any]) -> float:
        """Return a factor for the raw variance; the fewer the surprises, the nearer to 1."""
        recent = np.abs(self.surprises[-max(20, len(self.members[0].left_out) // 3) :])
        trust = len(recent) / (len(recent) + 15)
        return float(max(size_of(recent), 0.3) ** (2 * trust)) if trust else 1.0

    @property
    def squared_error(self) -> float:
        return self.mean_variance * self._calibration(lambda z: np.sqrt(np.mean(z**2)))

    def variance(self, X: Array) -> Array:
        """Return the variance of the error against a new run, scaled for 95% intervals."""
        means = [member.predict(X) for _, member in self.voters]
        variances = [member.posterior().run_variance(X) for _, member in self.voters]
        factor = self._calibration(lambda z: np.quantile(z, 0.95, method="weibull") / 1.96)
        return self._raw_variance(means, variances) * factor

    def posterior(self) -> Posterior:
        """Mix the leading members' posteriors, for a total of about ``squared_error``."""
        leaders = sorted(self.voters, key=lambda pair: -pair[0])[:3]
        return SumPosterior(
            [
                (weight * self.squared_error / member.claimed, member.posterior())
                for weight, member in leaders
                if weight > leaders[0][0] / 5
            ]
        )
