"""The same 32 rows of ten real simulators, for our committee, BoTorch and SMT.

No method chooses its rows, so this compares the learners alone.
"""

import time
import warnings
from functools import partial

import pandas as pd

from sklearn_cas4dl import CommitteeRegressor

from . import store
from .cells import geometric_mean, percent, times
from .peers.expert import successes
from .peers.libraries import PEERS, best_error
from .problems.tables import Table, sobol_rows

N_ROWS = 32
PROBLEMS = (
    *("ignition", "collapse", "heatpump", "powerflow", "mie", "epidemic"),
    *("board", "antibody", "blowout", "hymod"),
)


def rows_of(table, seed):
    """Return the seed's block of the pool's Sobol rows, less the runs that failed."""
    return successes(table, sobol_rows(len(table.pool), N_ROWS, seed))


def measure_peer(folder, method, problem, seed):
    table = Table(folder, problem)
    return best_error(method, table, rows_of(table, seed), seed)


def measure_ours(folder, problem, seed):
    table = Table(folder, problem)
    rows = rows_of(table, seed)
    model = CommitteeRegressor(n_jobs=1, random_state=seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model.fit(table.as_given(table.pool[rows]), table.answers[rows].squeeze())
        seconds = time.process_time() - start
        return table.score(*table.predict(model)) | {"seconds": seconds}


def peer_errors():
    """Return each peer's error on each simulator, as a geometric mean over the seeds."""
    results = store.frame("few_rows_peers")
    return results.pivot_table("error", "problem", "method", aggfunc=geometric_mean)


def comparison():
    cases = store.cases(problem=PROBLEMS, seed=store.SEEDS)
    results = store.complete("few_rows", cases).groupby("problem")
    peers = peer_errors()
    table = pd.DataFrame(
        {
            "Ours": results.error.agg(geometric_mean),
            "BoTorch": peers.botorch,
            "SMT": peers.kriging,
        }
    ).loc[list(PROBLEMS)]
    table["The better peer over ours"] = peers.min(axis=1) / table.Ours
    table.loc["Geometric mean"] = table.apply(geometric_mean)
    table = table.map(times)
    coverage = results.coverage.mean()
    table["Our coverage"] = coverage.map(percent)
    return table.fillna("").reset_index(names="Simulator")


TABLES = {"few_rows": comparison}


def main():
    parser = store.parser(__doc__, problems=PROBLEMS)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--peers", action="store_true", help="measure the peers, and not our side")
    args = parser.parse_args()
    if args.peers:
        cases = store.cases(method=PEERS, problem=args.problems, seed=args.seeds)
        measure = partial(measure_peer, args.folder)
        store.run_missing("few_rows_peers", cases, measure, args.jobs, args.redo, code=None)
    else:
        cases = store.cases(problem=args.problems, seed=args.seeds)
        measure = partial(measure_ours, args.folder)
        store.run_missing("few_rows", cases, measure, args.jobs, args.redo, code="committee")
