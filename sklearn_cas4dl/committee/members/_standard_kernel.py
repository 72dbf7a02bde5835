"""A Gaussian process of one output, with a length scale for each input."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..._core.typing import Array, Posterior
from ...gp import GaussianProcess, Kernel, Trained, tune
from ...storage import Check, Field, Record, floats, instance, optional
from ...surrogate import Piece
from .._member import LearningTask, Member, Model, Tier
from .._training_set import TrainingSet

GAUSSIAN = Kernel("gaussian", product=False, warped=False)
MATERN = Kernel("matern", product=False, warped=True)
PRODUCT = Kernel("gaussian", product=True, warped=True)
PRODUCT_INPUTS = 40  # the product kernel costs a matrix an input


@dataclass(frozen=True)
class StandardKernel(Model):
    """Interpolates or smooths with a `Kernel` whose parameters carry over between fits."""

    kernel: Kernel
    theta: Array | None = None
    process: GaussianProcess | None = None

    learns = ("number", "mode")

    @classmethod
    def standing(cls, task: LearningTask) -> list[Member]:
        main = task.views.main
        members = [Member("gaussian kernel", cls(GAUSSIAN), task.views.both)]
        if task.tier >= Tier.MEDIUM:
            members.append(Member("matern kernel", cls(MATERN), main))
        if task.tier == Tier.LARGE and task.data.n_main <= PRODUCT_INPUTS:
            members += [Member("product kernel", cls(PRODUCT), main, sign) for sign in task.signs]
        if task.has_baseline:
            for name, kernel in ("gaussian kernel", GAUSSIAN), ("matern kernel", MATERN):
                members.append(task.with_baseline(name, cls(kernel), corrects=True, sees=False))
                members.append(task.with_baseline(name, cls(kernel), corrects=True, sees=True))
        return members

    @property
    def handicap(self) -> float:
        return 0.4 if self.kernel.profile == "matern" else 0.0

    def fitted(self, data: TrainingSet, effort: float) -> Trained:
        theta = tune(data.observations, self.kernel, self.theta, effort)
        fit = GaussianProcess.of_kernel(data.observations, self.kernel, theta)
        return fit._replace(model=replace(self, theta=theta, process=fit.model))

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None
        return self.process.piece

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        return self.process.posterior

    @classmethod
    def records(cls) -> list[Record]:
        fields: dict[str, Field | Check] = dict(
            kernel=instance(Kernel),
            theta=optional(floats(None)),
            kriging=Field(optional(instance(GaussianProcess)), "process"),
        )
        return [Record("member.process", cls, fields)]
