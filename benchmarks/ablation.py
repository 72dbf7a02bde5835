"""What each kind of member, each factor of the risk and each term of the error bars is worth.

It runs default studies of real simulators, and replays the last round of each with one part left
out: the weights or the bars are found again, and nothing is trained again. So a replay ignores
what that part did for the sampling. It also leaves the ensembles of a field's modes as they are.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd

from sklearn_cas4dl import CAS4DLRegressor
from sklearn_cas4dl.committee._calibration import BarTests, noise_pattern, uncalibrated_bars
from sklearn_cas4dl.committee._committee import Committee
from sklearn_cas4dl.committee._stacking import (
    log_distances,
    log_risks,
    stack,
    weights_for,
    without_negligible,
)
from sklearn_cas4dl.committee._training import Trainer

from . import store
from .cells import geometric_mean, percent
from .problems.tables import Table, spread_error
from .real import BUDGETS
from .simulators import SEEN

# These were fixed beforehand, so that each kind of member meets what it was made for.
SIMULATORS = (
    *("ignition", "heatpump", "powerflow", "epidemic", "blowout"),
    *("battery", "oscillator", "plume"),
)
# The other benchmarks use other seeds, so that no choice made here is fitted to them.
SEEDS = (10, 11)
RISK_FACTORS = ("held_out", "claimed", "optimism", "distance")
BAR_TERMS = ("disagreement", "second leader", "noise", "leave-one-out or peak", "calibration")


@dataclass
class Recording:
    """The last committee of a study, the training set of each block, and the test rows."""

    committee: Committee
    sets: list
    table: Table
    features: np.ndarray

    def replay(self, change):
        """Return the committee with each ensemble replaced by ``change(ensemble, data)``."""
        pairs = zip(self.committee.blocks, self.sets, strict=True)
        blocks = [replace(block, ensemble=change(block.ensemble, data)) for block, data in pairs]
        return replace(self.committee, blocks=blocks)

    def error(self, committee):
        return spread_error(committee.piece(self.features), self.table.truth)

    def score_and_coverage(self, committee):
        """Judge the 95% intervals by the interval score of Gneiting and Raftery (2007)::

            score = width + 2 / 0.05 * (the distance by which a run lies outside)

        A single output counts relative to its spread, and a curve as a whole.
        """
        mean, std = committee.mean_and_std(self.features)
        half_width = 1.96 * std
        misses = np.maximum(np.abs(mean - self.table.runs) - half_width, 0)
        scores = 2 * half_width + 2 / 0.05 * misses
        if not self.table.is_curve:
            scores /= self.table.runs.std(0)
        return float(scores.mean()), float(np.mean(misses == 0))


def record(table, budget, seed):
    study = CAS4DLRegressor(n_samples=budget, verbose=False, random_state=seed)
    last_sets = []
    fit_members = Trainer.fit_members

    def fit_and_record(trainer, plans, sets):
        trained = fit_members(trainer, plans, sets)
        last_sets[:] = sets  # The calls for modes are made within this one, and so end sooner.
        return trained

    with (
        patch.object(Trainer, "fit_members", fit_and_record),
        warnings.catch_warnings(action="ignore"),
    ):
        study.fit(table.as_given(table.pool), table.answers.squeeze())
    learner = study.estimator_
    features = learner._features(learner._encode(table.as_given(table.X_test)))
    return Recording(learner._committee, last_sets, table, features)


def families(member):
    """Name the groups that it is left out with."""
    names = {member.name}
    if member.name.endswith("network"):
        names = {"networks"}
    if member.name.endswith("sampled kernel"):
        names.add("both sampled kernels")
    if member.name in ("aligned", "factored"):
        names.add("aligned and factored")
    if member.label != member.name:
        names.add("logarithms")
    return names


def without_members(family, ensemble, data):
    kept = [member for member in ensemble.members if family not in families(member)]
    return replace(ensemble, members=kept, weights=stack(kept, data))


def without_risk_factor(name, ensemble, data):
    risks = log_risks(ensemble.members, data, without=name)
    if data.scarcity and name != "distance":
        risks += data.scarcity * log_distances(ensemble.members, weights_for(risks, data), data)
    return replace(ensemble, weights=without_negligible(weights_for(risks, data)))


def without_bar_term(name, ensemble, data):
    members = ensemble.active
    weights = ensemble.active_weights
    bars = uncalibrated_bars(members, weights, data)
    if name == "disagreement":
        bars = replace(bars, disagreement=0.0)
    if name == "second leader":
        is_first = np.arange(len(weights)) == weights.argmax()
        bars = replace(bars, shares=bars.shares * is_first)
    pattern = None if name == "noise" else noise_pattern(members, weights, bars, data)

    tests = BarTests(members, weights, data, bars, pattern, is_mode=False)
    factors = {"leave-one-out or peak": tests.held_out_factor(), "calibration": 1.0}
    bars = tests.with_factor(factors.get(name, tests.factor()))
    bars = replace(bars, box=ensemble.bars.box, blind_spots=ensemble.bars.blind_spots)
    return replace(ensemble, bars=bars)


def measure(folder, problem, budget, seed):
    """Return the study's own figures, and a row for each part that is left out."""
    recording = record(Table(folder, problem), budget, seed)
    committee = recording.committee
    error = recording.error(committee)
    score, coverage = recording.score_and_coverage(committee)

    members = [member for block in committee.blocks for member in block.ensemble.members]
    present = sorted(set().union(*map(families, members)))
    parts = []
    for group, without, names in (
        ("member", without_members, present),
        ("risk", without_risk_factor, RISK_FACTORS),
    ):
        for name in names:
            ratio = recording.error(recording.replay(partial(without, name))) / error
            parts.append({"group": group, "name": name, "ratio": ratio})
    for name in BAR_TERMS:
        replayed = recording.replay(partial(without_bar_term, name))
        new_score, new_coverage = recording.score_and_coverage(replayed)
        ratio = new_score / score
        parts.append({"group": "bars", "name": name, "ratio": ratio, "coverage": new_coverage})
    return {"error": error, "score": score, "coverage": coverage, "parts": parts}


def summary(group, figure):
    """Tabulate a figure without each part over that with it. Above 1, the part earns its place."""
    rows = []
    for study in store.frame("ablation").itertuples():
        case = {"problem": study.problem, "budget": study.budget, "full_coverage": study.coverage}
        rows += [case | part for part in study.parts if part["group"] == group]

    table = []
    for (name, budget), replays in pd.DataFrame(rows).groupby(["name", "budget"]):
        ratios = replays.groupby("problem").ratio.agg(geometric_mean)
        row = {
            "Left out": name.replace("_", "-"),
            "Runs": budget,
            "Simulators": len(ratios),
            f"{figure} over the default's": f"{geometric_mean(ratios):.2f}",
            "… the highest": f"{ratios.max():.2f} ({ratios.idxmax()})",
            "… the lowest": f"{ratios.min():.2f} ({ratios.idxmin()})",
        }
        if group == "bars":
            row["Coverage"] = percent(replays.coverage.mean())
            row["… the default's"] = percent(replays.full_coverage.mean())
        table.append(row)
    return pd.DataFrame(table)


TABLES = {
    "ablation_members": partial(summary, "member", "Error"),
    "ablation_risk": partial(summary, "risk", "Error"),
    "ablation_bars": partial(summary, "bars", "Interval score"),
}


def main():
    parser = store.parser(__doc__)
    parser.add_argument("folder", help="of the tables that `simulate` makes")
    parser.add_argument("--tables", nargs="+", choices=SEEN, default=SIMULATORS)
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.set_defaults(seeds=SEEDS)
    args = parser.parse_args()
    cases = [
        {"problem": problem, "budget": budget, "seed": seed}
        for budget, problem, seed in product(args.budgets, args.tables, args.seeds)
    ]
    store.run_missing("ablation", cases, partial(measure, args.folder), args.jobs, args.redo)
