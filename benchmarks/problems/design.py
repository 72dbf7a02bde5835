"""Public design problems, from BoTorch's test functions, whose docstrings cite their sources."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from .goals import Problem, box

BUDGET = 60
# Each name leads to BoTorch's class and its arguments.
LIMITS = {
    "Gramacy": ("ConstrainedGramacy", {}),
    "Hartmann in a ball": ("ConstrainedHartmann", {}),
    "pressure vessel": ("PressureVessel", {}),
    "spring": ("TensionCompressionString", {}),
    "welded beam": ("WeldedBeamSO", {}),
    "speed reducer": ("SpeedReducer", {}),
}
PARETO = {
    "Branin-Currin": ("BraninCurrin", {}),
    "C2-DTLZ2": ("C2DTLZ2", {"dim": 4, "num_objectives": 2}),
    "vehicle safety": ("VehicleSafety", {}),
    "penicillin": ("Penicillin", {}),
}
# Chosen before any was measured. No default may be tuned on these.
NOT_TUNED_ON = ("welded beam", "speed reducer", "penicillin")


@dataclass
class DesignProblem(Problem):
    """The function returns the objectives to minimise, and then outputs that must be at most 0."""

    n_objectives: int = 1
    n_limits: int = 0
    reference_point: np.ndarray | None = None

    def feasible_objectives(self, Y):
        return Y[(Y[:, self.n_objectives :] <= 0).all(1), : self.n_objectives]

    def score(self, Y):
        """Return the least feasible value among these results, or the feasible hypervolume."""
        from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

        values = self.feasible_objectives(Y)
        if self.n_objectives == 1:
            return {"best": float(values.min()) if len(values) else None}
        boxes = DominatedPartitioning(-torch.tensor(self.reference_point), -torch.tensor(values))
        return {"hypervolume": float(boxes.compute_hypervolume())}


@cache
def design(name):
    from botorch.test_functions import multi_objective, synthetic

    class_name, arguments = (LIMITS | PARETO)[name]
    source = getattr(synthetic if name in LIMITS else multi_objective, class_name)(**arguments)
    n_limits = getattr(source, "num_constraints", 0)

    def function(X):
        points = torch.tensor(np.asarray(X, dtype=float)).clamp(*source.bounds)  # against rounding
        columns = [source.evaluate_true(points).reshape(len(points), source.num_objectives)]
        if n_limits:
            columns.append(-source.evaluate_slack_true(points))
        return torch.hstack(columns).numpy()

    return DesignProblem(
        function,
        box(*source.bounds.T.tolist()),
        n_objectives=source.num_objectives,
        n_limits=n_limits,
        reference_point=source.ref_point.numpy() if name in PARETO else None,
    )
