"""The members that learn one scalar function, and their joint error bars."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from .._posterior import SumPosterior
from .._typing import Array, Posterior
from ._member import Lesson, Member
from ._stacking import correlations, stack

EVEN_SHARE = 0.15  # of the median variance, added everywhere: members misjudge where they err


def _recent(held_out: Array, member: Member) -> Array:
    return held_out[-max(20, int(0.3 * len(member.left_out))) :]


def _typical(scores: Array) -> float:
    """Estimate a standard deviation in a way that one wild score cannot dominate."""
    return float((np.sqrt(np.pi / 2) * np.abs(scores).sum() + 1) / (len(scores) + 1))


def _inflation(member: Member) -> float:
    """Correct a member's variance by part of what its held-out scores say.

    The scores are a round old, and a model that has just improved would be overcorrected. Networks
    improve the most in a round.
    """
    scores = _recent(member.errors / np.sqrt(member.expected), member)
    return _typical(scores) ** 0.7 * (0.6 if member.is_network else 1.2)


class WeightedSum(torch.nn.Module):
    def __init__(self, modules: list[torch.nn.Module], weights: list[float]) -> None:
        super().__init__()
        self.terms, self.weights = torch.nn.ModuleList(modules), weights

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        pairs = zip(self.weights, self.terms, strict=True)
        return torch.stack([weight * term(X) for weight, term in pairs]).sum(0)


@dataclass
class Panel:
    """Its raw variance joins the members' own with their disagreement."""

    members: list[Member] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.empty(0))
    surprises: Array = field(default_factory=lambda: np.empty(0))  # held-out error / raw std
    mean_variance: float = np.inf  # raw, over the inputs
    median_variance: float = np.inf

    @property
    def voters(self) -> list[tuple[float, Member]]:
        return [(float(w), m) for w, m in zip(self.weights, self.members, strict=True) if w]

    def module(self) -> torch.nn.Module:
        return WeightedSum([m.module() for _, m in self.voters], [w for w, _ in self.voters])

    def _raw_variance(self, means: list[Array], variances: list[Array]) -> Array:
        weights = self.weights[self.weights > 0]
        voters = [member for _, member in self.voters]
        shared = weights @ correlations([member.left_out for member in voters]) @ weights
        own = (weights * [_inflation(member) for member in voters]) @ variances
        return max(shared, weights @ weights) * own + weights @ (means - weights @ means) ** 2 * 0.4

    def _surprises(self, members: list[Member], count: int) -> Array:
        """Score the weights on the last ``count`` rows that these members were tested on."""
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
        panel.median_variance = float(
            np.quantile(variance, 0.5, weights=lesson.measure, method="inverted_cdf")
        )
        return panel

    @property
    def squared_error(self) -> float:
        """Estimate the mean squared error. A few large surprises overrule the typical one."""
        recent = _recent(self.surprises, self.members[0])
        worst_case = np.sum(recent**2) / (9 * max(len(recent), 1))
        return self.mean_variance * max(_typical(recent) ** 0.5, float(worst_case))

    def variance(self, X: Array) -> Array:
        """Return the variance of the error against a new run."""
        means = [member.predict(X) for _, member in self.voters]
        variances = [member.posterior().run_variance(X) for _, member in self.voters]
        raw = self._raw_variance(means, variances) + EVEN_SHARE * self.median_variance
        # Large surprises have taught the members something since; small ones still hold.
        surprise = _typical(_recent(self.surprises, self.members[0]))
        return raw * surprise ** (0.15 if surprise > 1 else 0.7)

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
