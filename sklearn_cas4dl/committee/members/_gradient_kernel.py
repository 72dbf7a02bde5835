"""A Gaussian process that has seen derivatives too: on warped inputs, with a trend in each."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.norms import TINY
from ..._core.typing import Array
from ...gp import (
    Constant,
    Embedding,
    Family,
    GaussianProcess,
    Hyperparameter,
    InputWarp,
    InSeries,
    Kernel,
    LearnedFeatures,
    Loss,
    Observations,
    Prior,
    Scale,
    SideBySide,
    Square,
    Trained,
    minimize_by_lbfgs,
)
from ...storage import Record, choice, flag, floats, instance, integer, optional
from ...surrogate import PROFILES
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training_set import TrainingSet
from ._one_process import OneProcess

MOST_RUNS = 1000
# It is conditioned on so many derivatives a run, but within this range in all.
DERIVATIVES_A_RUN = 16
DERIVATIVES_RANGE = (1600, 2400)
TUNING_RUNS = 100
TUNING_DERIVATIVES = 320
# More steps than these let the learned features overfit.
WARM_STEPS = 20
FRESH_STEPS = 30
N_HIDDEN = 10
N_FEATURES = 4
SPARSITY = 5.0
# An input's inverse length scale starts as this power of the size of its derivatives.
RATE_POWER = 0.6
# No input's derivatives are taken to be smaller than this share of the largest.
LEAST_SIZE = 1e-3
# The prior of a log variance is this wide, so the data decide.
VAGUE = 5.0
# No hyperparameter strays further from its prior's mean than so many standard deviations.
MOST_DEVIATIONS = 4.5


def gradient_family(sizes: Array, profile: str, has_features: bool) -> Family:
    """Describe the process, for inputs whose derivatives have these sizes.

    Each input is warped. The kernel sees the warped inputs, and perhaps features learned from
    them. The trend has a constant, and a linear and a square term in each.
    """
    n_inputs = len(sizes)
    prior = {
        "log_nugget": Hyperparameter(-7.0, VAGUE),
        "log_derivative_noise": Hyperparameter(-6.0, VAGUE),
        "log_relative_noise": Hyperparameter(-5.0, VAGUE),
        "log_constant": Hyperparameter(0.0, VAGUE),
        "log_linear": Hyperparameter(-1.0, VAGUE),
        "log_square": Hyperparameter(-4.0, VAGUE),
        "log_gain": Hyperparameter(0.0, 2.0),
        "log_rate": Hyperparameter(0.0, 0.7, (n_inputs,)),
        **InputWarp.prior(n_inputs),
    }
    rates = sizes**RATE_POWER
    coordinates: list[Embedding] = [
        Scale(("log_gain", "log_rate"), 1, rates / np.linalg.norm(rates))
    ]
    if has_features:
        coordinates.append(LearnedFeatures())
        prior |= LearnedFeatures.prior(n_inputs, N_HIDDEN, N_FEATURES, SPARSITY)
    trend = [
        InSeries(Constant(), Scale(("log_constant",), 1 / 2)),
        Scale(("log_linear",), 1 / 2, sizes),
        InSeries(Square(), Scale(("log_square",), 1 / 2, sizes)),
    ]
    embedding = InSeries(InputWarp(), SideBySide(*coordinates, *trend))
    prior = {name: part.within(MOST_DEVIATIONS) for name, part in prior.items()}
    return Family(embedding, Kernel(profile, n_trend_terms=1 + 2 * n_inputs), Prior(prior))


def derivative_sizes(observations: Observations) -> Array:
    """Return the root mean square of the derivatives by each input, scaled to the norm 1."""
    n_runs, n_inputs = observations.X.shape
    sizes = np.ones(n_inputs)
    derivatives = observations.derivatives
    if derivatives:
        gradients = derivatives.sum_by_row(derivatives.slopes * derivatives.directions, n_runs)
        counts = np.square(derivatives.directions).sum(axis=0)
        sizes = np.sqrt(np.square(gradients).sum(axis=0) / (counts + TINY))
        # An input that has no derivatives may well matter.
        sizes = np.where(counts > 0, sizes, sizes.max() / 2)
        sizes += LEAST_SIZE * sizes.max() + TINY**0.5
    return sizes / np.linalg.norm(sizes)


@dataclass(frozen=True)
class GradientKernel(OneProcess, Model):
    """The member for runs with gradients, each of which tells it as much as several more runs.

    With ``has_features`` it also learns features, the likeliest ones.
    """

    profile: str
    has_features: bool = False
    seed: int = 0
    ignores_directions: bool = False  # as they rule its length scales even where there is no ridge
    theta: Array | None = None
    process: GaussianProcess | None = None

    learns = ("number", "mode")
    cost = 4.0
    uses_derivatives = True

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        derivatives = task.data.derivatives
        if not derivatives or len(task.data.X) > MOST_RUNS:
            return []
        models = {"gradient kernel": cls("matern")}
        if task.tier == Tier.LARGE:
            models["learned gradient kernel"] = cls("gaussian", True, task.seed())
        # Where derivatives are thinned, each kernel is too dear for a further one.
        if task.tier == Tier.LARGE and len(derivatives) <= DERIVATIVES_RANGE[0]:
            models["plain gradient kernel"] = cls("matern", ignores_directions=True)

        members = []
        for name, model in models.items():
            members += [Member(name, model, task.views.main, warp) for warp in task.warps]
        if task.has_baseline:
            members.append(task.with_baseline("gradient kernel", cls("matern"), True, sees=True))
        return members

    @property
    def takes_directions(self) -> bool:
        return not self.ignores_directions

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        observations = replace(data.observations, derivatives=data.derivatives)
        standard = observations.standardised()
        sizes = derivative_sizes(standard)
        family = gradient_family(sizes, self.profile, self.has_features)

        start = self._first_guess(family.prior, sizes)
        n_steps = FRESH_STEPS
        if self.theta is not None:
            # A fit to fewer runs is often a poor local optimum, so only half of it is kept.
            start = (start + self.theta) / 2
            n_steps = WARM_STEPS
        loss = Loss(family, standard.thinned(TUNING_RUNS, TUNING_DERIVATIVES))
        theta, _ = minimize_by_lbfgs(loss, start, max(2, round(n_steps * effort)), family.prior.std)

        most_derivatives = int(np.clip(DERIVATIVES_A_RUN * len(data.X), *DERIVATIVES_RANGE))
        process, residuals, variances = family.train(theta, observations, most_derivatives)
        return Trained(replace(self, theta=theta, process=process), residuals, variances)

    def _first_guess(self, prior: Prior, sizes: Array) -> Array:
        """Start at the prior's mean, but with a random network that heeds the steep inputs."""
        if not self.has_features:
            return prior.mean
        draw = prior.unpack(np.random.default_rng(self.seed).normal(prior.mean, prior.std))
        return prior.pack(
            hidden_weights=draw["hidden_weights"] * sizes[:, None],
            hidden_bias=draw["hidden_bias"] / 3,
            feature_weights=draw["feature_weights"] * 0.7,
        )

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            profile=choice(*PROFILES),
            has_features=flag,
            seed=integer,
            ignores_directions=flag,
            theta=optional(floats(None)),
            process=optional(instance(GaussianProcess)),
        )
        return [Record("member.gradient", cls, fields)]
