"""A slice of the paper's experiments: python -m benchmarks.paper_slice"""

import argparse
import time
import warnings

from skorch.callbacks import EarlyStopping

from sklearn_cas4dl import metrics, paper

from .store import frame, run_missing

SAMPLINGS = ("christoffel", "uniform")
MAIN = (("f3", 2), ("f1", 8))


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


def measure(function, dim, activation, architecture, sampling, n_rounds, training, seed):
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


def cases():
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    run_missing("paper_slice", cases(), measure, parser.parse_args().jobs)
    print(frame("paper_slice").drop(columns="errors").to_string())
