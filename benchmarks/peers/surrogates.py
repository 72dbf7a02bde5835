"""The formulas' peers. Each takes a task, a budget and a seed, and returns its test error.

Where a peer has rival settings, it is credited with the best of them on the test set.
"""

import warnings
from functools import partial

import numpy as np
from scipy import stats
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

from ..problems.formulas import Task
from .gaussian_process import KERNELS, STARTS, GaussianProcess


def design(task, budget, seed):
    """Sobol points: the head of an analytic pool, or the rows of a table nearest to them."""
    if task.marginals is not None:
        return list(range(budget))
    ranks = (stats.rankdata(task.pool, axis=0) - 0.5) / len(task.pool)
    rows = []
    for target in stats.qmc.Sobol(ranks.shape[1], seed=seed).random(4096)[:budget]:
        distance = ((ranks - target) ** 2).sum(1)
        distance[rows] = np.inf
        rows.append(int(distance.argmin()))
    return rows


def outputs(task, rows):
    return task.answers[rows].reshape(len(rows), -1).T


def error_of(fit_predict, task, rows):
    """Fit one model an output."""
    columns = [fit_predict(task.pool[rows], y) for y in outputs(task, rows)]
    return task.error(np.column_stack(columns))


def gp(task, budget, seed):
    def fit_predict(kind):
        return lambda X, y: GaussianProcess(kind).fit(X, y).predict(task.X_test)

    rows = design(task, budget, seed)
    return min(error_of(fit_predict(kind), task, rows) for kind in KERNELS)


def gp_variance(task, budget, seed):
    errors = []
    for kind in KERNELS:
        rows = design(task, max(budget // 4, 2 * task.pool.shape[1]), seed)
        models = [GaussianProcess(kind) for _ in outputs(task, rows)]
        while True:
            restart = len(rows) == budget or len(rows) <= 150
            for model, y in zip(models, outputs(task, rows), strict=True):
                model.fit(task.pool[rows], y, STARTS if restart else ())
            if len(rows) == budget:
                break
            batch = min(budget - len(rows), len(rows) // 3)
            for model, share in zip(models, np.array_split(range(batch), len(models)), strict=True):
                rows += model.most_uncertain(task.pool, rows, len(share))
        errors.append(task.error(np.column_stack([m.predict(task.X_test) for m in models])))
    return min(errors)


class LoggedTask(Task):
    """A task whose answers are logarithms, and whose error is still that of the output."""

    def error(self, prediction):
        return super().error(np.exp(prediction))


def on_logarithm(peer, task, budget, seed):
    """Let a peer learn log y, where every answer is positive."""
    if (task.answers <= 0).any():
        return None
    return peer(LoggedTask(**vars(task) | {"answers": np.log(task.answers)}), budget, seed)


def kriging(task, budget, seed):
    """SMT's search often stalls from its own starts, so it also gets the GP peer's optimum."""
    from smt.surrogate_models import KRG

    def fit_predict(X, y):
        optimum = np.exp(GaussianProcess(KERNELS[0]).fit(X, y).theta)
        lengths, nugget = optimum[:-1], optimum[-1]
        model = KRG(print_global=False, seed=seed, eval_noise=task.noisy, hyper_opt="Cobyla")
        start = np.clip(0.5 / lengths**2, 2e-8, 99)
        model.options.update({"theta0": start, "theta_bounds": [1e-8, 1e2], "n_start": 2})
        if task.noisy:
            model.options["noise0"] = [float(nugget)]
        model.set_training_values(X, y)
        model.train()
        return np.concatenate([model.predict_values(x) for x in np.array_split(task.X_test, 16)])

    with warnings.catch_warnings(action="ignore"):
        return error_of(fit_predict, task, design(task, budget, seed))


def polynomial_law(ot, column, law):
    """The law that the polynomials are orthogonal under: the input's own where it has moments."""
    if law is None:
        return ot.Uniform(column.min(), column.max())
    if law.dist.name == "uniform":
        return ot.Uniform(*law.support())
    if law.dist.name == "lognorm":
        return ot.Gamma(law.mean() ** 2 / law.var(), law.mean() / law.var())
    return ot.Normal(law.mean(), law.std())


def chaos(task, budget, seed):
    """Least-angle regression on hyperbolic bases, chosen by corrected leave-one-out error."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    marginals = task.marginals or [None] * task.pool.shape[1]
    laws = [polynomial_law(ot, *pair) for pair in zip(task.pool.T, marginals, strict=True)]

    def fit_predict(q_norm, size):
        def run(X, y):
            order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), q_norm)
            families = [ot.StandardDistributionPolynomialFactory(law) for law in laws]
            basis = ot.OrthogonalProductPolynomialFactory(families, order)
            selection = ot.LeastSquaresMetaModelSelectionFactory(
                ot.LARS(), ot.CorrectedLeaveOneOut()
            )
            algorithm = ot.FunctionalChaosAlgorithm(
                X,
                y[:, None],
                ot.JointDistribution(laws),
                ot.FixedStrategy(basis, size),
                ot.LeastSquaresStrategy(selection),
            )
            setting = "LeastSquaresMetaModelSelection-DecompositionMethod"
            try:  # Cholesky gives the same fit several times sooner, where it works
                ot.ResourceMap.SetAsString(setting, "Cholesky")
                algorithm.run()
            except RuntimeError:
                ot.ResourceMap.SetAsString(setting, "SVD")
                algorithm.run()
            return np.array(algorithm.getResult().getMetaModel()(task.X_test))

        return run

    rows = design(task, budget, seed)
    bases = [(1.0, budget // 2), (1.0, 3 * budget), (0.6, 3 * budget)]
    return min(error_of(fit_predict(*basis), task, rows) for basis in bases)


def mlp(task, budget, seed):
    scaler = StandardScaler().fit(task.pool)

    def fit_predict(penalty):
        def run(X, y):
            model = MLPRegressor(hidden_layer_sizes=(32, 32), activation="tanh", solver="lbfgs")
            model.set_params(alpha=penalty, max_iter=2000, tol=1e-10, random_state=seed)
            model.fit(scaler.transform(X), (y - y.mean()) / y.std())
            return y.mean() + y.std() * model.predict(scaler.transform(task.X_test))

        return run

    with warnings.catch_warnings(action="ignore"):
        rows = design(task, budget, seed)
        return min(error_of(fit_predict(penalty), task, rows) for penalty in (1e-4, 0.1, 10.0))


def sparse_grid(task, budget, seed):
    """Dimension-adaptive Leja interpolation. It needs a box, and runs off the pool."""
    import Tasmanian

    if task.function is None or any(law.dist.name != "uniform" for law in task.marginals):
        return None
    dim, errors = len(task.marginals), []
    for refinement in ("anisotropic", "isotropic"):
        grid = Tasmanian.makeSequenceGrid(dim, 1, 1, "level", "leja")
        grid.setDomainTransform(np.array([law.support() for law in task.marginals]))
        if refinement == "anisotropic":
            grid.loadNeededValues(task.function(grid.getNeededPoints())[:, None])
        grid.beginConstruction()
        while (left := budget - grid.getNumLoaded()) > 0:
            if refinement == "anisotropic":
                points = grid.getCandidateConstructionPoints("iptotal", 0)
            else:
                weights = np.ones(dim, dtype=np.int32)
                points = grid.getCandidateConstructionPoints("iptotal", weights)
            points = points[: min(left, max(1, budget // 20))]
            grid.loadConstructedPoint(points, task.function(points)[:, None])
        errors.append(task.error(grid.evaluateBatch(task.X_test)))
    return min(errors)


PEERS = {
    "gp": gp,
    "gp-variance": gp_variance,
    "gp-log": partial(on_logarithm, gp),
    "gp-variance-log": partial(on_logarithm, gp_variance),
    "kriging": kriging,
    "chaos": chaos,
    "mlp": mlp,
    "sparse-grid": sparse_grid,
}
