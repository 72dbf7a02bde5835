"""A Gaussian process about a parabola in each input."""

import math
from dataclasses import dataclass, replace

from ...gp import (
    TUNING_RUNS,
    Constant,
    Family,
    GaussianProcess,
    Hyperparameter,
    InSeries,
    Kernel,
    Loss,
    Prior,
    Scale,
    SideBySide,
    Square,
    Trained,
    minimize_by_lbfgs,
)
from ...storage import Record, instance, optional
from .._member import Member
from .._model import Model
from .._task import LearningTask
from .._training_set import TrainingSet
from ._one_process import OneProcess

N_EVALUATIONS = 40
# The search keeps so many standard deviations from the prior's mean, or a long step could overflow.
MOST_DEVIATIONS = 5


def trend_family(n_inputs: int) -> Family:
    """Describe f(x) = c + Σ (a_j r_j x_j + b_j r_j x_j²) + g(r s x / length).

    The coefficients c, a and b are normal, and g has the Gaussian kernel. An input's relevance r_j
    counts in all three terms, so that each tells the others which inputs matter. The factor s_j
    lets it count more or less in g.

    Sums over the inputs grow with the root of their number, and the priors make up for that
    (Hvarfner, Hellsten and Nardi, 2024). They are narrow, as the runs may be fewer than the inputs.
    """
    each = (n_inputs,)
    log_root = math.log(n_inputs) / 2
    prior = {
        "log_relevance": Hyperparameter(0.0, 0.6, each),
        "log_rate": Hyperparameter(0.0, 0.5, each),
        "log_length": Hyperparameter(log_root, 1.0),
        "log_slope": Hyperparameter(-log_root, 1.5),
        "log_curvature": Hyperparameter(-log_root - 1, 1.5),
        "log_level": Hyperparameter(0.0, 1.0),
        "log_nugget": Hyperparameter(-5.0, 4.0),
    }
    prior = {name: part.within(MOST_DEVIATIONS) for name, part in prior.items()}
    coordinates = InSeries(Scale(("log_relevance", "log_rate")), Scale(("log_length",), power=-1))
    slopes = Scale(("log_relevance", "log_slope"))
    curvatures = InSeries(Square(), Scale(("log_relevance", "log_curvature")))
    level = InSeries(Constant(), Scale(("log_level",)))
    embedding = SideBySide(coordinates, slopes, curvatures, level)
    return Family(embedding, Kernel("gaussian", n_trend_terms=2 * n_inputs + 1), Prior(prior))


@dataclass(frozen=True)
class TrendKernel(OneProcess, Model):
    """It leads where many inputs each matter a little, and act nearly apart from one another.

    A stationary kernel can follow a plane too, but only at length scales that are all very long,
    which tuning seldom reaches from a few runs for each input.
    """

    process: GaussianProcess | None = None

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        return [Member("trend kernel", cls(), task.views.main, warp) for warp in task.warps]

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        """It starts afresh, since a few early runs can mislead it about the noise for good."""
        family = trend_family(data.X.shape[1])
        loss = Loss(family, data.observations.standardised().thinned(TUNING_RUNS))
        n_evaluations = math.ceil(N_EVALUATIONS * effort)
        theta, _ = minimize_by_lbfgs(loss, family.prior.mean, n_evaluations, family.prior.std)
        fit = family.train(theta, data.observations)
        return fit._replace(model=replace(self, process=fit.model))

    @classmethod
    def records(cls) -> list[Record]:
        return [Record("member.trend", cls, dict(process=optional(instance(GaussianProcess))))]
