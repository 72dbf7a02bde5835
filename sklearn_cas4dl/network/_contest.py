"""Gauss-Newton from several starts, of which the evidence picks one.

Where a fit ends depends on its first guess at the noise. From a low guess it interpolates before
the priors have found the inputs that matter; from a high one it may take everything for noise. A
warm start stays near what fewer rows suggested. The evidence tells these fits apart without
holding any row out (MacKay, 1992).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._blueprint import Blueprint
from ._examples import Examples
from ._solvers import Workload
from ._start import Start
from ._trained import TrainedNetwork

# An activation and a first guess at the noise, for each training row. The guess grows with the
# rows so that the prior keeps its weight against their squared error.
FRESH_STARTS = (("tanh", 3e-4), ("silu", 1e-4), ("tanh", 1e-3), ("tanh", 3e-5), ("silu", 1e-5))
# A warm fit adds this many starts of the kind that leads, as fits of one kind differ severalfold.
REPEATS_OF_WINNER = 3
# No first guess at the noise is above this share of the outputs' variance.
MOST_FIRST_NOISE = 0.3

# There are as many fresh starts as can each take a step within this cost.
CONTEST_FLOPS = 2e9
# A first fit has at least this many, whatever they cost.
FEWEST_STARTS = 2
# A warm start has stalled if its error falls more slowly than rows ** -rate. This is half the rate
# of a plain mean.
SLOWEST_RATE = 0.25

# A study fits in every round, so it limits the cost of all the steps from one start.
WARM_FLOPS = 3e11
FRESH_FLOPS = 6e11
STEPS_RANGE = (30, 300)


@dataclass
class Contest:
    """Trains from several starts. Every Gauss-Newton fit of a `DNNRegressor` goes through it.

    ``given`` has the activation and the first noise, if the user has set them.
    """

    blueprint: Blueprint
    given: dict[str, Any]
    examples: Examples
    work: Workload
    seed: int
    device: str

    def train(self, warm: Start | None, n_earlier_points: int, callbacks: Any) -> TrainedNetwork:
        """Train from each start, and keep the network with the highest evidence."""
        n_fresh = int(CONTEST_FLOPS // self.work.gauss_newton_flops)
        if warm is None:
            starts = []
            results = []
            fresh_epochs = None
            n_fresh = max(n_fresh, FEWEST_STARTS)
        else:
            starts = [replace(warm, epochs=self._count_steps(WARM_FLOPS))]
            results = [starts[0].train(self.examples, self.device)]
            fresh_epochs = self._count_steps(FRESH_FLOPS)
            if not self._has_progressed(warm, results[0], n_earlier_points):
                n_fresh = max(n_fresh, 1)

        rng = np.random.default_rng([self.seed, len(self.examples.X)])
        for blueprint in self._list_fresh_kinds(warm)[:n_fresh]:
            starts.append(self._draw_start(blueprint, fresh_epochs, rng))
            results.append(starts[-1].train(self.examples, self.device))

        best = max(range(len(results)), key=lambda index: results[index].net.log_evidence)
        if callbacks:
            # Callbacks log, save and stop one network, so they see the winner's training again.
            return starts[best].train(self.examples, self.device, callbacks)
        return results[best]

    def _count_steps(self, flops: float) -> int:
        affordable = np.clip(flops // self.work.gauss_newton_flops, *STEPS_RANGE)
        return self.blueprint.max_iter or int(affordable)

    def _has_progressed(self, warm: Start, trained: TrainedNetwork, n_earlier_points: int) -> bool:
        """Say whether the error has fallen with the new rows, at least at the `SLOWEST_RATE`.

        The log evidence a row is about minus the logarithm of the error.
        """
        assert warm.earlier is not None
        gain = trained.net.log_evidence - warm.earlier.log_evidence
        least_gain = SLOWEST_RATE * np.log(len(self.examples.X) / n_earlier_points)
        return bool(np.isfinite(gain) and gain > least_gain)

    def _list_fresh_kinds(self, warm: Start | None) -> list[Blueprint]:
        """List the kinds of fresh start: the usual ones, and then the kind that has led so far."""
        if "initial_noise" in self.given and "activation" in self.given:
            # The user has left nothing to try.
            return [replace(self.blueprint, **self.given)]
        kinds = []
        for activation, noise_a_row in FRESH_STARTS:
            noise = min(noise_a_row * len(self.examples.X), MOST_FIRST_NOISE)
            usual = replace(self.blueprint, activation=activation, initial_noise=noise)
            kinds.append(replace(usual, **self.given))
        if warm is not None:
            kinds += [warm.blueprint] * REPEATS_OF_WINNER
        return kinds

    def _draw_start(
        self, blueprint: Blueprint, epochs: int | None, rng: np.random.Generator
    ) -> Start:
        seed = int(rng.integers(2**31))
        n_features = self.examples.X.shape[1]
        n_targets = self.examples.targets.shape[1]
        network = blueprint.new_network(n_features, n_targets, seed)
        return Start(blueprint, network, seed, epochs=epochs)
