"""GillesPy2: an exact stochastic SIR epidemic among 1,000 people. Its solver needs g++."""

import itertools
import os
import sysconfig
from functools import cache

import gillespy2
import numpy as np

from .laws import integers, log_uniform, uniform

INPUTS = {
    "R0": log_uniform(0.8, 5),
    "infectious_days": uniform(2, 14),
    "immune_fraction": uniform(0, 0.4),
    "initial_cases": integers(1, 20),
}
OUTPUTS = ["total_infected", "peak_infected"]
POPULATION = 1000
SEEDS = itertools.count(1)  # every run is a new draw, and a whole table is repeatable


@cache
def solver():
    # GillesPy2 looks for scons on the PATH, which lacks it unless the environment was activated.
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    model = gillespy2.Model(name="SIR")
    for name in ("infect", "recover"):
        model.add_parameter(gillespy2.Parameter(name=name, expression=1))
    for name in ("Sus", "Inf", "Rec"):
        model.add_species(gillespy2.Species(name=name, initial_value=1, mode="discrete"))
    for name, before, after, rate in (
        ("infection", {"Sus": 1, "Inf": 1}, {"Inf": 2}, "infect"),
        ("recovery", {"Inf": 1}, {"Rec": 1}, "recover"),
    ):
        model.add_reaction(gillespy2.Reaction(name, reactants=before, products=after, rate=rate))
    model.timespan(np.linspace(0, 365, 366))
    return gillespy2.SSACSolver(model=model, variable=True)


def simulate_replicates(x, replicates):
    reproduction, days, immune_fraction, cases = map(float, x)
    immune = round(immune_fraction * POPULATION)
    variables = {
        "infect": reproduction / days / POPULATION,
        "recover": 1 / days,
        "Sus": POPULATION - immune - int(cases),
        "Inf": int(cases),
        "Rec": immune,
    }
    runs = solver().run(seed=next(SEEDS), number_of_trajectories=replicates, variables=variables)
    return np.array([[POPULATION - immune - run["Sus"][-1], run["Inf"].max()] for run in runs])


def simulate_mean(x, replicates):
    return simulate_replicates(x, replicates).mean(axis=0)


def simulate(x):
    return simulate_mean(x, replicates=1)
