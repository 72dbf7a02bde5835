"""A Gaussian process, as a member of the committee."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from .._base import evaluate
from .._posterior import KernelPosterior, SumPosterior
from .._scaling import Scaling, as_tensor
from .._typing import Array, Posterior
from ._kernels import Kernel, KernelExpansion
from ._likelihood import Likelihood, Trial

TUNING_ROWS = 512
MOST_ROWS = 4096  # keeps its matrices under a gigabyte
RESTART_ROWS = 160  # restarts are cheap below this, and the likelihood has more local optima


@dataclass
class Process:
    """Interpolates or smooths with a `Kernel` whose parameters carry over between fits."""

    kernel: Kernel
    theta: Array | None = None

    def fit(self, X: Array, y: Array, weights: Array, effort: float) -> None:
        order = np.random.default_rng(0).permutation(len(X))
        self.scaling = Scaling.of(y[:, None], weights)
        self.all_rows = X, self.scaling.apply(y[:, None])[:, 0], weights
        tuning = self._likelihood(order[:TUNING_ROWS])
        starts = [] if self.theta is None else [(as_tensor(self.theta), 8)]
        if self.theta is None or (len(X) <= RESTART_ROWS and effort >= 1):
            smooth = len(X) % 2 or self.theta is None
            starts.append((tuning.start(*((1.0, 1e-4) if smooth else (0.4, 1e-2))), 20))
        if self.theta is None:
            starts.append((tuning.start(0.4, 1e-2), 20))
        trials = [tuning.minimize(theta, max(2, round(n * effort))) for theta, n in starts]
        best = min(trials, key=lambda trial: trial.loss)
        self.theta, self.rows = best.theta.numpy(), order[:MOST_ROWS]
        if len(X) > TUNING_ROWS:
            best = self._trial()
        self.alpha = best.alpha.numpy()

    def _likelihood(self, rows: Array) -> Likelihood:
        return Likelihood(self.kernel, *(as_tensor(values[rows]) for values in self.all_rows))

    def _trial(self) -> Trial:
        assert self.theta is not None
        return self._likelihood(self.rows).at(as_tensor(self.theta))

    def _table(self) -> torch.Tensor:
        assert self.theta is not None
        return as_tensor(self.theta[:-1]).view(4, -1)

    def module(self) -> torch.nn.Sequential:
        X, alpha = as_tensor(self.all_rows[0][self.rows]), as_tensor(self.alpha)
        expansion = KernelExpansion(self.kernel, self._table(), X, alpha)
        return torch.nn.Sequential(expansion, self.scaling.undo_module())

    def _unit_posterior(self) -> tuple[KernelPosterior, float]:
        """Return the posterior for amplitude 1, and the amplitude in the output's units."""
        table, trial, (X, y, _) = self._table(), self._trial(), self.all_rows

        def embed(points: Array) -> torch.Tensor:
            return self.kernel.embed(as_tensor(points), table)

        posterior = KernelPosterior(
            embed,
            partial(self.kernel, table=table),
            lambda U: U.new_ones(len(U)),
            embed(X[self.rows]),
            trial.factor,
            float(trial.theta[-1].exp()),
        )
        amplitude = abs(y[self.rows] @ self.alpha) / len(self.rows) * self.scaling.spread[0] ** 2
        return posterior, amplitude

    def posterior(self) -> Posterior:
        posterior, amplitude = self._unit_posterior()
        return SumPosterior([(amplitude, posterior)])

    def leave_one_out(self) -> tuple[Array, Array]:
        (posterior, amplitude), (X, y, weights) = self._unit_posterior(), self.all_rows
        residuals, variances = np.empty(len(X)), np.empty(len(X))
        residuals[self.rows], variances[self.rows] = posterior.leave_one_out(
            as_tensor(y[self.rows])
        )
        if len(unused := np.setdiff1d(np.arange(len(X)), self.rows)):
            residuals[unused] = y[unused] - evaluate(self.module()[0], X[unused])[:, 0]
            variances[unused] = posterior.variance(X[unused]) + posterior.noise / weights[unused]
        return residuals * self.scaling.spread[0], variances * amplitude
