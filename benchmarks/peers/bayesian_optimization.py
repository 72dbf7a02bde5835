"""BoTorch, with the models and settings of its tutorials.

It searches the unit cube, starts from 2 (d + 1) Sobol points, and is told that there is no noise.
BoTorch maximises, so objectives change sign on the way in.
"""

import time

import numpy as np
import torch
from botorch.acquisition import analytic
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Bilog
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

RESTARTS, RAW_SAMPLES, MONTE_CARLO_SAMPLES, ITERATIONS = 10, 512, 128, 200
NUGGET = 1e-6  # of an output's variance; the least that GPyTorch takes


def fitted(unit, Y):
    """Fit an independent process to each column."""
    model = SingleTaskGP(unit, Y, (NUGGET * Y.var(0)).expand_as(Y))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def log_improvement(unit, Y):
    """Weight by the chance of meeting the limits, and seek only that until a run has met them."""
    model, limits = fitted(unit, Y), dict.fromkeys(range(1, Y.shape[1]), (None, 0.0))
    feasible = Y[(Y[:, 1:] <= 0).all(1), 0]
    if not limits:
        return analytic.LogExpectedImprovement(model, feasible.max())
    if not len(feasible):
        return analytic.LogProbabilityOfFeasibility(model, limits)
    return analytic.LogConstrainedExpectedImprovement(model, feasible.max(), 0, limits)


def log_hypervolume_improvement(unit, Y, reference_point):
    n_objectives = len(reference_point)
    limits = [lambda Z, j=j: Z[..., j] for j in range(n_objectives, Y.shape[1])]
    return qLogNoisyExpectedHypervolumeImprovement(
        ModelListGP(*(fitted(unit, column) for column in Y.split(1, dim=1))),
        ref_point=(-reference_point).tolist(),
        X_baseline=unit,
        sampler=SobolQMCNormalSampler(torch.Size([MONTE_CARLO_SAMPLES])),
        objective=IdentityMCMultiOutputObjective(list(range(n_objectives))) if limits else None,
        constraints=limits or None,
        prune_baseline=True,
    )


def search(task, budget, seed, batch_size=1, bilog=False):
    """Return every run's results, and the processor seconds outside the simulator.

    ``bilog`` flattens the extreme values of the limited outputs, and keeps their signs.
    """
    n_objectives = getattr(task, "n_objectives", 1)
    reference_point, dim = getattr(task, "reference_point", None), len(task.inputs)
    cube = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)

    def results_at(unit):
        return task.function(task.at(unit.numpy())).reshape(len(unit), -1)

    torch.manual_seed(seed)  # BoTorch draws from the global generator
    unit = draw_sobol_samples(cube, n=2 * (dim + 1), q=1, seed=seed).squeeze(1)
    results, seconds = results_at(unit), 0.0
    while len(unit) < budget:
        start, Y = time.process_time(), torch.tensor(results)
        Y[:, :n_objectives] *= -1
        if bilog:
            Y[:, n_objectives:] = Bilog()(Y[:, n_objectives:])[0]
        if reference_point is None:
            acquisition = log_improvement(unit, Y)
        else:
            acquisition = log_hypervolume_improvement(unit, Y, reference_point)
        batch, _ = optimize_acqf(
            acquisition,
            cube,
            q=min(batch_size, budget - len(unit)),
            num_restarts=RESTARTS,
            raw_samples=RAW_SAMPLES,
            options={"maxiter": ITERATIONS},
            sequential=True,
        )
        seconds += time.process_time() - start
        unit, results = torch.vstack([unit, batch]), np.vstack([results, results_at(batch)])
    return results, round(seconds, 2)
