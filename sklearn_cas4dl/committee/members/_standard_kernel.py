"""A Gaussian process of one output, with a length scale for each input."""

from dataclasses import dataclass, replace

from ..._core.typing import Array
from ...gp import GaussianProcess, StandardProcess, Trained
from ...storage import Record, floats, instance, optional
from .._member import Member
from .._model import Model
from .._task import LearningTask, Tier
from .._training_set import TrainingSet
from ._one_process import OneProcess

GAUSSIAN = StandardProcess("gaussian")
MATERN = StandardProcess("matern")
WARPED_MATERN = StandardProcess("matern", warped=True)
PRODUCT = StandardProcess("gaussian", product=True, warped=True)
# The product kernel costs a matrix for each input, so it takes at most so many.
PRODUCT_INPUTS = 40
# The effort of a fit that only helps another member to choose between options.
TRIAL_EFFORT = 0.5


@dataclass(frozen=True)
class StandardKernel(OneProcess, Model):
    """The classic surrogate, at its likeliest hyperparameters, which carry over between fits.

    It is quick, and hard to beat on smooth functions of a few inputs. The Gaussian profile suits
    the smoothest, the Matérn one suits kinks, and the product suits inputs that interact little.
    """

    kind: StandardProcess
    theta: Array | None = None
    process: GaussianProcess | None = None

    learns = ("number", "mode")

    @classmethod
    def propose(cls, task: LearningTask) -> list[Member]:
        main = task.views.main
        members = [Member("gaussian kernel", cls(GAUSSIAN), task.views.both)]
        if task.tier == Tier.LARGE and task.data.n_main <= PRODUCT_INPUTS:
            members += [Member("product kernel", cls(PRODUCT), main, warp) for warp in task.warps]
        if task.has_baseline:
            for name, kind in ("gaussian kernel", GAUSSIAN), ("matern kernel", WARPED_MATERN):
                members.append(task.with_baseline(name, cls(kind), corrects=True, sees=False))
                members.append(task.with_baseline(name, cls(kind), corrects=True, sees=True))
        return members

    @classmethod
    def for_inputs(cls, n_inputs: int) -> "StandardKernel":
        """Return the best single kernel that is affordable, for a part of another member."""
        if n_inputs <= PRODUCT_INPUTS:
            return cls(PRODUCT)
        return cls(MATERN)

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        theta = self.kind.tune(data.observations, self.theta, effort)
        process, residuals, variances = self.kind.train(theta, data.observations)
        return Trained(replace(self, theta=theta, process=process), residuals, variances)

    @classmethod
    def records(cls) -> list[Record]:
        fields = dict(
            kind=instance(StandardProcess),
            theta=optional(floats(None)),
            process=optional(instance(GaussianProcess)),
        )
        return [Record("member.standard", cls, fields)]
