"""A family of Gaussian processes: what a member or a goal configures, and tuning chooses from."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .._core.typing import Array
from ..surrogate import Scaling
from ._embeddings import Embedding
from ._hyperparameters import Parameters, Prior
from ._inducing import train_by_inducing
from ._kernels import Kernel
from ._observations import Observations
from ._process import GaussianProcess, Trained

# A process is conditioned exactly on up to so many runs. More go through as many inducing points.
MOST_RUNS = 2048


@dataclass(frozen=True)
class Family:
    """An embedding, a kernel, and the prior of their hyperparameters.

    The prior says which further parts there are, by naming them:

    - ``log_nugget``, and any other of `Observations.noise_shapes`, is a term of the noise.
    - ``logit_share`` makes the kernel a product, with these shares.
    - ``log_amplitude`` is needed where some noise is known, since that fixes the units.
    """

    embedding: Embedding
    kernel: Kernel
    prior: Prior
    least_nugget: float = 0.0  # is added to the tuned one

    def kernel_at(self, parameters: Parameters) -> Kernel:
        if "logit_share" not in parameters:
            return self.kernel
        return replace(self.kernel, shares=expit(parameters["logit_share"]))

    def tuned_noise(self, parameters: Parameters, shapes: dict[str, Array]) -> dict[str, Array]:
        """Return each tuned term of the observations' noise, under its hyperparameter's name."""
        names = [name for name in shapes if name in parameters]
        return {name: np.exp(parameters[name]) * shapes[name] for name in names}

    def condition(self, theta: Array, observations: Observations, center: Array) -> GaussianProcess:
        """Return the posterior of the process that has these hyperparameters and prior mean."""
        parameters = self.prior.unpack(theta)
        shapes = observations.noise_shapes()
        noise = self.least_nugget * shapes["log_nugget"]
        noise += sum(self.tuned_noise(parameters, shapes).values())
        if observations.known_noise is not None:
            noise += observations.known_noise / np.exp(parameters["log_amplitude"])
        nugget = self.least_nugget + math.exp(parameters["log_nugget"])
        kernel = self.kernel_at(parameters)
        embedding = self.embedding.piece(parameters)
        return GaussianProcess.condition(kernel, embedding, observations, noise, nugget, center)

    def train(self, theta: Array, observations: Observations, most_derivatives: int = 0) -> Trained:
        """Condition about the runs' mean, and predict each run from the others."""
        center = Scaling.of(observations.Y, observations.weights).center
        if len(observations.X) > MOST_RUNS:
            of_one_run = self.condition(theta, observations.thinned(1), center)
            return train_by_inducing(of_one_run, observations, MOST_RUNS)

        used = observations.thinned(MOST_RUNS, most_derivatives)
        process = self.condition(theta, used, center)
        residuals, variances = process.leave_one_out(used)
        # A copy has no factorisation, which most members never need again.
        return Trained(replace(process), residuals, variances)
