"""Calibrations that are not told their noise. Each output has a level of its own."""

from dataclasses import dataclass

import numpy as np

from .goals import Problem, calibration

# Each named output's positions among a run's results.
OUTPUTS = {
    "predator-prey": {"prey": slice(0, None, 2), "hunters": slice(1, None, 2)},
    "spill": {"concentration": slice(None)},
    "two modes": {"field": slice(None)},
}


@dataclass
class UnknownNoise:
    """``known`` is the problem with its true noise, which only starts the reference's chains."""

    known: Problem
    outputs: dict

    def named(self, results):
        return {name: results[..., at] for name, at in self.outputs.items()}

    def log_likelihood(self, X, levels):
        residuals = self.named(self.known.function(X) - self.known.observed).values()
        return -sum(
            np.sum((part / level[:, None]) ** 2 / 2 + np.log(level[:, None]), 1)
            for part, level in zip(residuals, levels.T, strict=True)
        )


def unknown_noise(name):
    return UnknownNoise(calibration(name), OUTPUTS[name])
