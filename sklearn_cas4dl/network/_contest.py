"""Gauss-Newton from several starts, of which the evidence picks one.

Where a fit ends depends on its first guess at the noise. From a low guess it interpolates before
the priors have found the inputs that matter; from a high one it may take everything for noise. A
warm start stays near what fewer rows suggested. The evidence tells these fits apart without
holding any row out (MacKay, 1992).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._blueprint import Blueprint
from ._examples import Examples
from ._solvers import Workload
from ._trained import Start, TrainedNetwork

# An activation and a first guess at the noise, for each training row. The guess grows with the
# rows so that the prior keeps its weight against their squared error.
FRESH_STARTS = (("tanh", 3e-4), ("silu", 1e-4), ("tanh", 1e-3), ("tanh", 3e-5), ("silu", 1e-5))
MOST_FIRST_NOISE = 0.3  # of the outputs' variance

# There are as many fresh starts as can each take a step within this cost. Where none can, one
# still challenges a warm start that has stalled, and a first fit has the fewest.
CONTEST_FLOPS = 2e9
FEWEST_STARTS = 2
WARM_FLOPS = 3e11  # of all the steps of a warm start
WARM_STEPS = (30, 300)  # the fewest and the most that this may come to


@dataclass
class Contest:
    """``given`` has the activation and the first noise, if the user has set them."""

    blueprint: Blueprint
    given: dict[str, Any]
    examples: Examples
    work: Workload
    seed: int
    device: str

    def train(self, warm: Start | None, n_earlier_points: int, callbacks: Any) -> TrainedNetwork:
        """Train from each start, and keep the network with the highest evidence."""
        n_fresh = min(int(CONTEST_FLOPS // self.work.gauss_newton_flops), len(FRESH_STARTS))
        if warm is None:
            entries = []
            n_fresh = max(n_fresh, FEWEST_STARTS)
        else:
            warm = self._with_affordable_steps(warm)
            entries = [(warm, warm.train(self.examples, self.device))]
            if not self._has_progressed(warm, entries[0][1], n_earlier_points):
                n_fresh = max(n_fresh, 1)

        for start in self._fresh_starts(n_fresh):
            entries.append((start, start.train(self.examples, self.device)))
        start, best = max(entries, key=lambda entry: entry[1].net.optimizer_.log_evidence)
        # Callbacks log, save and stop one network, so they see the winner's training over again.
        return start.train(self.examples, self.device, callbacks) if callbacks else best

    def _with_affordable_steps(self, warm: Start) -> Start:
        """A warm start gains most in its first steps, and the next round will go on from it."""
        steps = np.clip(WARM_FLOPS // self.work.gauss_newton_flops, *WARM_STEPS)
        return replace(warm, epochs=warm.blueprint.max_iter or int(steps))

    def _has_progressed(self, warm: Start, trained: TrainedNetwork, n_earlier_points: int) -> bool:
        """Say whether the error has fallen at least as 1 / sqrt(rows), as a mean's would.

        The log evidence a row is about minus the logarithm of the error.
        """
        before = getattr(warm.earlier and warm.earlier.optimizer_, "log_evidence", -np.inf)
        gain = trained.net.optimizer_.log_evidence - before
        return 0.5 * np.log(len(self.examples.X) / n_earlier_points) < gain < np.inf

    def _fresh_starts(self, count: int) -> Iterator[Start]:
        n_points, n_features = self.examples.X.shape
        seeds = np.random.default_rng([self.seed, n_points]).integers(2**31, size=count).tolist()
        for (activation, noise_a_row), seed in zip(FRESH_STARTS, seeds, strict=False):
            noise = min(noise_a_row * n_points, MOST_FIRST_NOISE)
            choices = {"activation": activation, "initial_noise": noise} | self.given
            blueprint = replace(self.blueprint, **choices)
            network = blueprint.new_network(n_features, self.examples.targets.shape[1], seed)
            yield Start(blueprint, network, seed)
