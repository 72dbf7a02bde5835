"""Generated calibrations to logged curves, whose noise is correlated in time or independent.

A seed fixes the simulator, the truth, the sensors' times and the noise. Each simulator has three
inputs in the unit interval, and gives a row of values for each point, for one sensor.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

REPORT_SEEDS = range(40)
DESIGN_SEEDS = range(1000, 1040)


def cooling(X, times, sensor):
    """Newton's law, with the ambient temperature, the first excess and the time constant."""
    ambient, excess, slowness = X.T[..., None]
    return 15 + 10 * ambient + (40 + 40 * excess) * np.exp(-times / (0.15 + 0.35 * slowness))


def pumping(X, times, sensor):
    """Theis's drawdown beside a river, which acts as an image well that injects."""
    transmissivity, storage, river = 4 ** X.T[..., None]
    spread = storage / (transmissivity * (times + 0.01))
    well = special.exp1(0.003 * (1 + 2 * sensor) ** 2 * spread)
    return (well - special.exp1(0.1 * river * spread)) / transmissivity


def ringing(X, times, sensor):
    """A damped oscillator, with its amplitude, its frequency and its damping."""
    amplitude, frequency, damping = X.T[..., None]
    return (
        (1 + amplitude) * np.exp(-(1 + 2 * damping) * times) * np.cos((12 + 3 * frequency) * times)
    )


def tracer(X, times, sensor):
    """A front that is carried, dispersed and degraded on its way to each sensor."""
    speed, dispersion, decay = X.T[..., None]
    distance = 0.3 + 0.25 * sensor
    age = times + 0.01
    front = special.ndtr(((1 + speed) * age - distance) / np.sqrt(0.05 * 3**dispersion * age))
    return front * np.exp(-decay * distance)


# Each simulator, with its number of sensors.
SIMULATORS = [(cooling, 1), (pumping, 2), (ringing, 1), (tracer, 3)]

# The correlation at a distance of so many lengths, and the white share of the variance.
# The package's model holds the first two kinds, and not the others.
KINDS = {
    "Exponential": (lambda lag: np.exp(-lag), 0.0),
    "Exponential, half white": (lambda lag: np.exp(-lag), 0.5),
    "Smooth": (lambda lag: (1 + 2 * lag) * np.exp(-2 * lag), 0.05),
    "Two lengths": (lambda lag: (np.exp(-lag) + np.exp(-8 * lag)) / 2, 0.0),
    "Periodic in part": (lambda lag: np.exp(-lag) * (1 + np.cos(3 * lag)) / 2, 0.1),
}


@dataclass
class Logged:
    """``times``, ``observed`` and ``noise`` have an entry for each sensor's name."""

    simulator: object
    truth: np.ndarray
    kind: str
    is_noise_given: bool
    times: dict
    observed: dict
    noise: dict

    def simulate(self, X):
        sensors = enumerate(self.times.items())
        return {name: self.simulator(np.asarray(X), times, k) for k, (name, times) in sensors}


def logger_times(rng):
    """Draw 40 to 1,000 uneven times in the unit interval, with one gap of a tenth of it."""
    count = round(40 * 25 ** rng.random())
    times = np.cumsum(rng.uniform(0.3, 1.7, count))
    times *= 0.9 / times[-1]
    return times + 0.1 * (times > rng.uniform(0.2, 0.7))


def generate(seed, is_correlated):
    """The two problems of a seed differ only in the noise's correlation."""
    rng = np.random.default_rng(seed)
    simulator, n_sensors = SIMULATORS[seed % len(SIMULATORS)]
    kind = list(KINDS)[seed % len(KINDS)]
    is_noise_given = seed // (len(SIMULATORS) * len(KINDS)) % 2 == 0
    problem = Logged(simulator, rng.uniform(0.1, 0.9, 3), kind, is_noise_given, {}, {}, {})
    for sensor in range(n_sensors):
        times = logger_times(rng)
        clean = simulator(problem.truth[None], times, sensor)[0]
        length = 0.02 * 5 ** rng.random()
        errors = rng.normal(size=len(times))
        if is_correlated:
            shape, white = KINDS[kind]
            lags = abs(times[:, None] - times) / length
            correlation = (1 - white) * shape(lags) + white * np.eye(len(times))
            errors = np.linalg.cholesky(correlation) @ errors
        name = f"sensor {sensor + 1}"
        problem.times[name] = times
        problem.noise[name] = 0.02 * np.ptp(clean)
        problem.observed[name] = clean + problem.noise[name] * errors
    return problem
