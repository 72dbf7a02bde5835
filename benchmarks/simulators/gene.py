"""GillesPy2: a gene that switches on and off, so that its protein comes in bursts. It needs g++."""

import itertools
import os
import sysconfig
from functools import cache

import gillespy2
import numpy as np

from .laws import log_uniform

# Each rate is per hour.
INPUTS = {
    "switch_on": log_uniform(0.3, 3),
    "switch_off": log_uniform(0.5, 5),
    "transcribe": log_uniform(4, 20),
    "translate": log_uniform(2, 10),
    "lose_protein": log_uniform(0.1, 0.5),
}
OUTPUTS = ["final_protein", "peak_protein"]
HOURS = 24
SEEDS = itertools.count(1)  # every run is a new draw, and a whole table is repeatable


@cache
def solver():
    # GillesPy2 looks for scons on the PATH, which lacks it unless the environment was activated.
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    model = gillespy2.Model(name="telegraph")
    for name in (*INPUTS, "lose_message"):
        model.add_parameter(gillespy2.Parameter(name=name, expression=1))
    for name, count in {"Off": 1, "On": 0, "Message": 0, "Protein": 0}.items():
        model.add_species(gillespy2.Species(name=name, initial_value=count, mode="discrete"))
    for rate, before, after in (
        ("switch_on", {"Off": 1}, {"On": 1}),
        ("switch_off", {"On": 1}, {"Off": 1}),
        ("transcribe", {"On": 1}, {"On": 1, "Message": 1}),
        ("translate", {"Message": 1}, {"Message": 1, "Protein": 1}),
        ("lose_message", {"Message": 1}, {}),
        ("lose_protein", {"Protein": 1}, {}),
    ):
        reaction = gillespy2.Reaction(f"to_{rate}", reactants=before, products=after, rate=rate)
        model.add_reaction(reaction)
    model.timespan(np.linspace(0, HOURS, HOURS + 1))
    return gillespy2.SSACSolver(model=model, variable=True)


def simulate_replicates(x, replicates):
    rates = dict(zip(INPUTS, map(float, x), strict=True))
    runs = solver().run(seed=next(SEEDS), number_of_trajectories=replicates, variables=rates)
    return np.array([[run["Protein"][-1], run["Protein"].max()] for run in runs])


def simulate(x):
    return simulate_replicates(x, 1)[0]
