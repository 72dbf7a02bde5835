"""The lightest bracket, from its study file, beside a long search of the same deck.

It needs CalculiX.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from sklearn_cas4dl import cli, load
from sklearn_cas4dl.cli._study import StudyFile

from . import store

EXAMPLE = Path(__file__).parent.parent / "examples" / "bracket"
INPUTS = {"length": (0.2, 0.6), "width": (0.01, 0.03), "height": (0.02, 0.04), "load": (100, 900)}
LIMITS = np.array([-0.0005, 40e6, 250])  # of tip, stress and moment, as in design.toml
SIDES = np.array([1, 1, -1])  # the moment must be at least its limit
N_STARTS = 4


def copied(folder, seed):
    path = shutil.copytree(EXAMPLE, Path(folder, "bracket")) / "design.toml"
    path.write_text(f"seed = {seed}\n" + path.read_text())
    return path


def solve(oracle, x):
    """Return the logarithms of the mass, and of the factors by which it is within the limits."""
    tip, stress, mass, moment = np.ravel(oracle(pd.DataFrame([x], columns=list(INPUTS))))
    return np.log(mass), SIDES * np.log(LIMITS / [tip, stress, moment])


def reference():
    """Run SLSQP on the solver itself, in logarithms, from several random starts."""
    bounds, seen = np.log(list(INPUTS.values())), {}
    with tempfile.TemporaryDirectory() as folder:
        oracle = StudyFile.read(copied(folder, 0)).oracle()

        def at(logs):
            if (key := tuple(logs)) not in seen:
                seen[key] = solve(oracle, np.exp(logs))
            return seen[key]

        found = [
            optimize.minimize(
                lambda logs: at(logs)[0],
                start,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": lambda logs: at(logs)[1]},
                options={"eps": 1e-3, "ftol": 1e-6},  # the solver prints seven digits
            )
            for start in np.random.default_rng(0).uniform(*bounds.T, (N_STARTS, len(bounds)))
        ]
    return {
        "masses": [float(np.exp(each.fun)) for each in found if each.success],
        "runs": len(seen),
    }


def study(seed):
    """Run the command, and then the solver once more at its answer."""
    with tempfile.TemporaryDirectory() as folder:
        path = copied(folder, seed)
        if cli.main(["run", str(path)]):
            raise RuntimeError("The study failed.")
        file = StudyFile.read(path)
        model = load(file.model_file)
        log_mass, margins = solve(file.oracle(), list(model.answer_.x))
    runs = pd.DataFrame(model.y_, columns=model.output_names_)
    is_within = (SIDES * (1 - runs[["tip", "stress", "moment"]] / LIMITS) >= 0).all(axis=1)
    return {
        "mass": float(np.exp(log_mass)),
        "feasible": bool((margins >= 0).all()),
        "masses": runs.mass.where(is_within, 1e9).cummin().tolist(),
        "warnings": model.answer_.warnings,
    }


def table():
    least = min(store.frame("bracket_reference").masses[0])
    return pd.DataFrame(
        {
            "Seed": row.seed,
            "Mass, kg": f"{row.mass:.6f}",
            "Above the reference": f"{row.mass / least - 1:z.4%}",
            "Within the limits": "yes" if row.feasible else "no",
            "Runs to 1%": next(
                (k for k, mass in enumerate(row.masses, 1) if mass <= 1.01 * least), "never"
            ),
        }
        for row in store.frame("bracket").itertuples()
    )


TABLES = {"bracket": table}


def main():
    args = store.parser(__doc__).parse_args()
    store.run_missing("bracket_reference", [{}], reference, redo=args.redo)
    cases = [{"seed": seed} for seed in args.seeds]
    store.run_missing("bracket", cases, study, args.jobs, args.redo)
