"""The paper's problems: a slice of its experiments, our defaults on its functions, and its PDE."""

import time
import warnings

import numpy as np
import pandas as pd
from skorch.callbacks import EarlyStopping

from sklearn_cas4dl import CAS4DLRegressor, make_pool, metrics, paper, problems

from . import store
from .cells import column, percent, short, times
from .peers.gaussian_process import KERNELS, GaussianProcess
from .store import frame

PDE_RUNS = 300
SAMPLINGS = ("christoffel", "uniform")
MAIN = (("f3", 2), ("f1", 8))

# The least mean error in the paper's Figures 1-4, over all networks, samplings and budgets up to
# 5,000; read from the figures in the authors' repository (JMcardenas/CAS4DL, MIT licence).
PUBLISHED = {
    "f1": {1: 4.27e-5, 2: 5.15e-5, 8: 1.49e-4, 16: 2.55e-4},
    "f2": {1: 6.03e-5, 2: 2.26e-4, 8: 2.01e-4, 16: 1.42e-4},
    "f3": {2: 6.38e-5, 4: 5.75e-5, 8: 5.20e-5, 16: 5.03e-5},
    "f4": {1: 4.88e-5, 2: 4.38e-4, 8: 7.78e-4, 16: 1.83e-1},
}


class AuthorsTraining(EarlyStopping):
    """What the authors' code adds to the text: it stops at a loss of 5e-7, and its Christoffel
    loss is about sqrt(K) times its Monte Carlo loss."""

    def __init__(self, loss_scale):
        super().__init__(monitor="train_loss", patience=1)
        self.loss_scale = loss_scale

    def get_params(self, deep=True):
        return {"loss_scale": self.loss_scale}

    def on_grad_computed(self, net, named_parameters, **kwargs):
        for parameter in net.module_.parameters():
            parameter.grad *= self.loss_scale

    def on_epoch_end(self, net, **kwargs):
        if net.history[-1, "train_loss"] * self.loss_scale < 5e-7:
            self.misses_ = self.patience
            raise KeyboardInterrupt


def published_protocol(function, dim, activation, architecture, sampling, n_rounds, training, seed):
    f, rule = paper.FUNCTIONS[function], metrics.sparse_grid_rule(dim)
    model = paper.published_protocol(
        f, activation, architecture, sampling, n_rounds=n_rounds, random_state=seed
    )
    if training == "authors":
        scale = paper.GRID_SIZES[dim] ** 0.5 if sampling == "christoffel" else 1.0
        model.set_params(estimator__callbacks=[AuthorsTraining(scale)])
    start = time.perf_counter()
    model.fit(
        paper.published_grid(dim, seed),
        X_val=rule.points,
        y_val=f(rule.points),
        sample_weight_val=rule.weights,
    )
    seconds, last = time.perf_counter() - start, model.history_[-1]
    with warnings.catch_warnings(action="ignore"):
        on_sobol = metrics.surrogate_error(model, f, metrics.sobol_rule(dim))
    return {
        "error": last["validation_error"],
        "sobol_error": on_sobol,
        "errors": [record["validation_error"] for record in model.history_],
        "numerical_dimension": last["numerical_dimension"],
        "inverse_alpha": last["inverse_alpha"],
        "seconds": seconds,
    }


def slice_cases():
    keys = (
        "function",
        "dim",
        "activation",
        "architecture",
        "sampling",
        "n_rounds",
        "training",
        "seed",
    )
    for sampling in SAMPLINGS:
        for training, seed in [("equal", 0), ("equal", 1), ("authors", 0)]:
            for problem in MAIN:
                values = *problem, "tanh", [5, 50], sampling, 5, training, seed
                yield dict(zip(keys, values, strict=True))
        for design in [("elu", [5, 50]), ("relu", [5, 50]), ("tanh", [10, 100])]:
            yield dict(zip(keys, ("f1", 1, *design, sampling, 1, "equal", 0), strict=True))


def defaults(function, dim):
    f = paper.FUNCTIONS[function]
    model = CAS4DLRegressor(oracle=f, n_samples=400, verbose=False, random_state=0)
    model.fit(paper.published_grid(dim, 0))
    error = metrics.surrogate_error(model, f, metrics.sobol_rule(dim, 16_384))
    return {"error": error, "published": PUBLISHED[function][dim]}


def pod_with_gp(pde, X, X_test, truth):
    """POD in the mass matrix, then for each of 30 modes the better of the two kernels."""
    Y = pde(X)
    root, center = np.linalg.cholesky(pde.mass.toarray()), Y.mean(0)
    U, sizes, _ = np.linalg.svd((Y - center) @ root, full_matrices=False)
    prediction = np.tile(center, (len(X_test), 1))
    for u, size in zip(U.T[:30], sizes, strict=False):
        if size > 1e-10 * sizes[0]:
            shape = u @ (Y - center)
            exact = (truth - center) @ (pde.mass @ shape) / size**2
            rivals = [GaussianProcess(kind).fit(X, u).predict(X_test) for kind in KERNELS]
            prediction += np.outer(min(rivals, key=lambda c: np.linalg.norm(c - exact)), shape)
    return prediction


def diffusion(method, dim):
    pde, result = problems.ParametricDiffusion(dim), {}
    pool, X_test = (
        make_pool([(-1, 1)] * dim, n, random_state=s) for s, n in enumerate((8192, 1024))
    )
    truth = pde(X_test)
    if method == "pod-gp":
        mean = pod_with_gp(pde, pool[:PDE_RUNS], X_test, truth)
    else:
        model = CAS4DLRegressor(oracle=pde, n_samples=PDE_RUNS, verbose=False, random_state=0)
        model.set_params(sampling="uniform" if method == "uniform" else "auto").fit(pool)
        mean, std = model.predict(X_test, return_std=True)
        result["coverage"] = float(np.mean((np.abs(mean - truth) <= 1.96 * std)[:, truth[0] > 0]))
        result["estimate"] = model.history_[-1]["error_estimate"]
        result["modes"] = model.estimator_.n_modes_
    for norm, gram in (("l2", pde.mass), ("h1", pde.stiffness)):
        result[norm] = metrics.relative_bochner_error(truth, mean, gram)
    return result


def pde_table():
    results = frame("pde").pivot(index="dim", columns="method")
    results = results.loc[column(results.l2, "default").index]
    table = pd.DataFrame({"Modes": results.modes["default"].astype(int)})
    for method, label in [("default", ""), ("uniform", ", uniform"), ("pod-gp", ", POD + GP")]:
        for norm in ("l2", "h1"):
            if method in results[norm]:
                table[norm.upper() + label] = results[norm][method].map(short)
    table["Coverage"] = results.coverage["default"].map(percent)
    return table.reset_index(names="d")


def versus_paper():
    results = frame("versus_paper").sort_values(["function", "dim"])
    results[["error", "published"]] = results[["error", "published"]].map(short)
    labels = ["Function", "d", "Ours, 400 runs", "The paper's best, up to 5,000"]
    return results.set_axis(labels, axis=1)


def paper_slice():
    runs = frame("paper_slice")
    runs["Network"] = runs.activation + runs.architecture.map(lambda a: f" {a[0]} x {a[1]}")
    keys = ["n_rounds", "function", "dim", "Network", "training", "sampling"]
    means = runs.groupby(keys)[["error", "sobol_error", "inverse_alpha"]].mean().unstack()
    table = pd.concat([means.iloc[:, :4].map(short), means.iloc[:, 4:].map(times)], axis=1)
    labels = [f"{s}{kind}" for kind in ("", ", Sobol", ", 1/alpha") for s in ("CAS", "MC")]
    names = ["Rounds", "Function", "d", "Network", "Training"]
    return table.set_axis(labels, axis=1)[::-1].reset_index(names=names)


TABLES = {"pde": pde_table, "versus_paper": versus_paper, "paper_slice": paper_slice}


def main():
    pde_cases = [{"method": m, "dim": d} for m in ("default", "uniform") for d in (8, 2, 1, 4, 16)]
    pde_cases += [{"method": "pod-gp", "dim": d} for d in (8, 2)]
    functions = [{"function": f, "dim": dim} for f, dims in PUBLISHED.items() for dim in dims]
    parts = {
        "slice": ("paper_slice", list(slice_cases()), published_protocol),
        "defaults": ("versus_paper", functions, defaults),
        "pde": ("pde", pde_cases, diffusion),
    }
    parser = store.parser(__doc__, seeds=False)
    parser.add_argument("part", choices=parts)
    args = parser.parse_args()
    store.run_missing(*parts[args.part], args.jobs, args.redo)
