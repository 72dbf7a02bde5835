"""The defaults with 400 runs on each of the paper's functions: python -m benchmarks.versus_paper"""

from sklearn_cas4dl import CAS4DLRegressor, metrics, paper

from .store import run_missing

# The least mean error in the paper's Figures 1-4, over all networks, samplings and budgets up to
# 5,000; read from the figures in the authors' repository (JMcardenas/CAS4DL, MIT licence).
PUBLISHED = {
    "f1": {1: 4.27e-5, 2: 5.15e-5, 8: 1.49e-4, 16: 2.55e-4},
    "f2": {1: 6.03e-5, 2: 2.26e-4, 8: 2.01e-4, 16: 1.42e-4},
    "f3": {2: 6.38e-5, 4: 5.75e-5, 8: 5.20e-5, 16: 5.03e-5},
    "f4": {1: 4.88e-5, 2: 4.38e-4, 8: 7.78e-4, 16: 1.83e-1},
}


def measure(function, dim):
    f = paper.FUNCTIONS[function]
    model = CAS4DLRegressor(oracle=f, n_samples=400, verbose=False, random_state=0)
    model.fit(paper.published_grid(dim, 0))
    error = metrics.surrogate_error(model, f, metrics.sobol_rule(dim, 16_384))
    return {"error": error, "published": PUBLISHED[function][dim]}


if __name__ == "__main__":
    cases = [{"function": f, "dim": dim} for f, dims in PUBLISHED.items() for dim in dims]
    run_missing("versus_paper", cases, measure, n_jobs=2)
