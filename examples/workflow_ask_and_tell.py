"""
Ask today, tell next week
=========================

For a queue or a laboratory. Each command is a process of its own, and the journal carries the
study from one to the next::

    python workflow_ask_and_tell.py ask todo.csv     # writes the points to run
    python workflow_ask_and_tell.py tell done.csv    # reads some back, with a "result" column
"""

import argparse

import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor, make_pool

parser = argparse.ArgumentParser()
parser.add_argument("command", choices=["ask", "tell"])
parser.add_argument("table")
args = parser.parse_args()

pool = make_pool({"temperature": (300, 400), "pressure": (1, 5)}, random_state=0)
model = CAS4DLRegressor(journal="laboratory.sqlite", random_state=0)
if args.command == "ask":
    pool.iloc[model.ask(pool, 12)].to_csv(args.table, index=False)
else:
    done = pd.read_csv(args.table)
    model.tell(done[pool.columns], done["result"])
print(f"{len(model.y_)} results, {len(model.pending_)} pending")
