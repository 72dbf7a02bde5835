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
REPEATS_OF_WINNER = 3  # further starts in a warm fit, as fits of one kind differ severalfold
MOST_FIRST_NOISE = 0.3  # of the outputs' variance

# There are as many fresh starts as can each take a step within this cost. Where none can, one
# still challenges a warm start that has stalled, and a first fit has the fewest.
CONTEST_FLOPS = 2e9
FEWEST_STARTS = 2
SLOWEST_RATE = 0.25  # of an error that falls as rows ** -rate; half that of a plain mean

# A study fits in every round, so it limits the cost of all the steps from one start.
WARM_FLOPS = 3e11
FRESH_FLOPS = 6e11
STEPS_RANGE = (30, 300)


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
        n_fresh = int(CONTEST_FLOPS // self.work.gauss_newton_flops)
        if warm is None:
            entries = []
            epochs = None
            n_fresh = max(n_fresh, FEWEST_STARTS)
        else:
            warm = replace(warm, epochs=self._steps(WARM_FLOPS))
            epochs = self._steps(FRESH_FLOPS)
            entries = [(warm, warm.train(self.examples, self.device))]
            if not self._has_progressed(warm, entries[0][1], n_earlier_points):
                n_fresh = max(n_fresh, 1)

        for start in self._fresh_starts(self._recipes(warm)[:n_fresh], epochs):
            entries.append((start, start.train(self.examples, self.device)))
        start, best = max(entries, key=lambda entry: entry[1].net.optimizer_.log_evidence)
        # Callbacks log, save and stop one network, so they see the winner's training over again.
        return start.train(self.examples, self.device, callbacks) if callbacks else best

    def _steps(self, flops: float) -> int:
        affordable = np.clip(flops // self.work.gauss_newton_flops, *STEPS_RANGE)
        return self.blueprint.max_iter or int(affordable)

    def _has_progressed(self, warm: Start, trained: TrainedNetwork, n_earlier_points: int) -> bool:
        """Say whether the error has fallen with the new rows, at least at the `SLOWEST_RATE`.

        The log evidence a row is about minus the logarithm of the error.
        """
        before = getattr(warm.earlier and warm.earlier.optimizer_, "log_evidence", -np.inf)
        gain = trained.net.optimizer_.log_evidence - before
        return SLOWEST_RATE * np.log(len(self.examples.X) / n_earlier_points) < gain < np.inf

    def _recipes(self, warm: Start | None) -> list[Blueprint]:
        """List the kinds of fresh start: the usual ones, and then the kind that has led so far."""
        if "initial_noise" in self.given and "activation" in self.given:
            return [replace(self.blueprint, **self.given)]  # the user has left nothing to try
        recipes = []
        for activation, noise_a_row in FRESH_STARTS:
            noise = min(noise_a_row * len(self.examples.X), MOST_FIRST_NOISE)
            usual = replace(self.blueprint, activation=activation, initial_noise=noise)
            recipes.append(replace(usual, **self.given))
        return recipes if warm is None else recipes + [warm.blueprint] * REPEATS_OF_WINNER

    def _fresh_starts(self, recipes: list[Blueprint], epochs: int | None) -> Iterator[Start]:
        n_points, n_features = self.examples.X.shape
        rng = np.random.default_rng([self.seed, n_points])
        for blueprint in recipes:
            seed = int(rng.integers(2**31))
            network = blueprint.new_network(n_features, self.examples.targets.shape[1], seed)
            yield Start(blueprint, network, seed, epochs=epochs)
