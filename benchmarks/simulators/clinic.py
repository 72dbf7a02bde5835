"""SimPy: a day at a walk-in clinic, where patients queue for a receptionist and then a doctor."""

import itertools

import numpy as np
import simpy

from .laws import integers, uniform

INPUTS = {
    "patients_an_hour": uniform(4, 12),
    "reception_minutes": uniform(1, 4),
    "consultation_minutes": uniform(6, 15),
    "consultation_variation": uniform(0.3, 1.2),
    "doctors": integers(2, 4),
}
OUTPUTS = ["mean_wait", "longest_visit"]  # in minutes
N_PATIENTS = 100
SEEDS = itertools.count(1)  # every run is a new draw, and a whole table is repeatable


def simulate(x):
    rate, reception_minutes, consultation_minutes, variation, n_doctors = x
    rng = np.random.default_rng(next(SEEDS))
    arrivals = rng.exponential(60 / rate, N_PATIENTS).cumsum()
    at_reception = rng.exponential(reception_minutes, N_PATIENTS)
    with_doctor = rng.gamma(variation**-2, consultation_minutes * variation**2, N_PATIENTS)

    day = simpy.Environment()
    reception = simpy.Resource(day)
    doctors = simpy.Resource(day, int(n_doctors))
    visits = np.empty(N_PATIENTS)

    def visit(patient):
        yield day.timeout(arrivals[patient])
        for staff, minutes in (reception, at_reception), (doctors, with_doctor):
            with staff.request() as turn:
                yield turn
                yield day.timeout(minutes[patient])
        visits[patient] = day.now - arrivals[patient]

    for patient in range(N_PATIENTS):
        day.process(visit(patient))
    day.run()
    return [np.mean(visits - at_reception - with_doctor), visits.max()]


def simulate_replicates(x, replicates):
    return np.array([simulate(x) for _ in range(replicates)])
