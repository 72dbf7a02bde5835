"""PYPOWER: AC load flow on the IEEE 39-bus grid under uncertain loads."""

import numpy as np
from pypower.api import case39, ppoption, runpf
from pypower.idx_brch import PF, PT, QF, QT, RATE_A
from pypower.idx_bus import PD, QD, VA
from pypower.idx_gen import GEN_BUS, PG

from .laws import normal, uniform

SLACK_BUS = 31
BUSES, GENERATORS = case39()["bus"], case39()["gen"]
LOADED, DISPATCHED = np.flatnonzero(BUSES[:, PD]), GENERATORS[:, GEN_BUS] != SLACK_BUS
INPUTS = {
    **{f"load_bus{bus + 1}_MW": normal(BUSES[bus, PD], 0.1 * BUSES[bus, PD]) for bus in LOADED},
    **{
        f"gen_bus{bus:.0f}_MW": uniform(0.8 * power, 1.2 * power)
        for bus, power in GENERATORS[DISPATCHED][:, [GEN_BUS, PG]]
    },
}
OUTPUTS = ["max_branch_loading_pct", "angle_spread_deg", "slack_MW"]
OPTIONS = ppoption(VERBOSE=0, OUT_ALL=0)


def simulate(x):
    case, (loads, dispatch) = case39(), np.split(np.asarray(x), [len(LOADED)])
    case["bus"][LOADED, PD] = loads
    case["bus"][LOADED, QD] *= loads / BUSES[LOADED, PD]  # at a constant power factor
    case["gen"][DISPATCHED, PG] = dispatch
    solved, converged = runpf(case, OPTIONS)
    if not converged:
        return np.full(len(OUTPUTS), np.nan)
    branches = solved["branch"]
    flows = np.hypot(branches[:, [PF, PT]], branches[:, [QF, QT]]).max(axis=1)
    loading = 100 * (flows / branches[:, RATE_A]).max()
    return np.array([loading, np.ptp(solved["bus"][:, VA]), solved["gen"][~DISPATCHED, PG].sum()])
