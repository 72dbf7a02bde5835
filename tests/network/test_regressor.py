import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from skorch.callbacks import Callback, EarlyStopping, EpochScoring

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, load, make_pool, problems, save
from sklearn_cas4dl.network._examples import Examples
from tests.helpers import error, small_network, smooth

SOLVERS = {
    "gauss-newton": {"max_iter": 40},
    "lbfgs": {"max_iter": 15},
    "adam": {"max_iter": 600, "learning_rate": 0.03, "final_learning_rate": 1e-3},
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("activation", "dtype"),
    [("relu", "float32"), ("tanh", np.float32), ("elu", "float64"), ("silu", torch.float32),
     ("gelu", "float64")],
)  # fmt: skip
def test_learns_outputs_of_very_different_size(pool, solver, activation, dtype):
    Y = np.column_stack([1e9 * smooth(pool), 1e-9 * pool[:, 0], np.full(len(pool), 0.1)])
    X = pool * [1e-6, 1] + [0, 1e8]
    model = DNNRegressor(16, activation=activation, solver=solver, dtype=dtype, random_state=0)
    predicted = model.set_params(**SOLVERS[solver]).fit(X[:64], Y[:64]).predict(X)
    assert max(error(predicted[:, k], Y[:, k]) for k in (0, 1)) < 0.1
    assert_array_equal(predicted[:, 2], 0.1)
    assert model.dictionary(X).dtype.itemsize == (8 if dtype == "float64" else 4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_conflicting_rows_give_their_weighted_mean(solver):
    X = np.repeat(np.linspace(0, 1, 20), 2)[:, None]
    y, weights = np.tile([0.0, 1.0], 20), np.tile([1.0, 3.0], 20)
    model = DNNRegressor(4, solver=solver, random_state=0, **SOLVERS[solver]).fit(X, y, weights)
    assert_allclose(model.predict(X), 0.75, atol=0.02)


def test_adam_follows_a_bare_torch_loop_across_warm_starts(pool):
    settings = {"solver": "adam", "scale": False, "warm_start": True, "decay_epochs": 40}
    model = small_network(max_iter=20, random_state=0, **settings).prepare(pool)
    module, y = pickle.loads(pickle.dumps(model)).net_.module_, smooth(pool)
    optimizer = torch.optim.Adam(module.parameters(), 1e-3)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.01 ** (1 / 40))
    for _ in range(40):
        optimizer.zero_grad()
        (module(torch.tensor(pool))[:, 0] - torch.tensor(y)).square().mean().backward()
        optimizer.step()
        schedule.step()
    resumed = pickle.loads(pickle.dumps(model.fit(pool, y))).fit(pool, y)
    assert_allclose(resumed.predict(pool), module(torch.tensor(pool)).detach()[:, 0], atol=1e-10)


def test_adam_keeps_its_best_weights(pool):
    model = small_network(solver="adam", learning_rate=3, final_learning_rate=3, random_state=0)
    losses = model.fit(pool, smooth(pool)).net_.history[:, "train_loss"]
    assert model.loss_ <= min(losses) * (1 + 1e-12) < losses[-1]


def test_mini_batches(pool):
    model = small_network(batch_size=50, learning_rate=0.03, max_iter=200, random_state=0)
    model.fit(pool, smooth(pool))
    assert model.net_.history[-1, "batches", :, "train_batch_size"] == [50] * 5 + [6]
    assert error(model.predict(pool), smooth(pool)) < 0.1


def test_a_warm_start_keeps_the_function_when_the_scaling_moves(pool):
    model = small_network(warm_start=True, random_state=0).fit(pool, smooth(pool))
    before = model.predict(pool)
    model.set_params(solver="adam", max_iter=1, learning_rate=1e-300)
    assert_allclose(model.fit(3 * pool + 1, 7 * smooth(pool) - 2).predict(pool), before)


@pytest.mark.parametrize("solver", SOLVERS)
def test_skorch_callbacks(pool, solver):
    scoring = EpochScoring("r2", on_train=True, lower_is_better=False, name="r2")
    stopper = EarlyStopping("train_loss", patience=3, threshold=0.999999)
    model = small_network(solver=solver, callbacks=[scoring, stopper], random_state=0)
    model.fit(pool, smooth(pool))
    assert model.n_iter_ == 4
    history = model.net_.history
    assert history[0, "r2"] == pytest.approx(1 - history[0, "train_loss"])


class PressCtrlC(Callback):
    def on_epoch_end(self, net, **kwargs):
        raise KeyboardInterrupt


def test_ctrl_c_is_not_swallowed(pool):
    with pytest.raises(KeyboardInterrupt):
        small_network(callbacks=[EarlyStopping("train_loss"), PressCtrlC()]).fit(pool, smooth(pool))


@pytest.mark.parametrize("solver", ["gauss-newton", "lbfgs"])
def test_error_bars_match_known_noise(rng, solver):
    X = rng.uniform(-1, 1, (1300, 2))
    y = smooth(X) + 0.1 * rng.normal(size=1300)
    model = small_network(solver=solver, random_state=0).fit(X[:300], y[:300])
    mean, std = model.predict(X[300:], return_std=True)
    assert 0.9 < np.mean(np.abs(mean - y[300:]) < 1.96 * std) < 0.99


def test_auto_chooses_by_size():
    chosen = [DNNRegressor().prepare(np.eye(8), n_samples=n).solver_ for n in (4000, 50_000, 10**6)]
    assert chosen == ["gauss-newton", "lbfgs", "adam"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"activation": "sin"}, "activation must be one of"),
        ({"hidden_layer_sizes": ()}, "hidden_layer_sizes"),
        ({"device": "cuda:99"}, "Use 'auto' or 'cpu'"),
        ({"dtype": "float16"}, "dtype"),
        ({"max_iter": 0}, "max_iter"),
        ({"hidden_layer_sizes": (10**6, 10**6)}, "smaller hidden_layer_sizes"),
        ({"hidden_layer_sizes": (999, 999), "solver": "gauss-newton"}, "Use solver='auto'"),
    ],
)
def test_bad_settings(settings, message):
    X = np.arange(300_000.0)[:, None]
    with pytest.raises(ValueError, match=message):
        DNNRegressor(**settings).fit(X, X[:, 0])


# Several starts, held-out error bars, and many outputs


def test_a_study_is_not_stuck_with_what_its_first_runs_suggested():
    pool, X = (make_pool(problems.ISHIGAMI_BOUNDS, 1024, random_state=seed) for seed in (0, 1))
    study = CAS4DLRegressor(DNNRegressor(), oracle=problems.ishigami, random_state=0).fit(pool)
    assert error(study.predict(X), problems.ishigami(X)) < 0.05  # stuck, it is 0.6


def test_a_warm_start_takes_up_an_input_that_it_had_pruned(pool):
    model = DNNRegressor(12, warm_start=True, random_state=0).fit(pool[:40], pool[:40, 0])
    y = np.sin(4 * pool[:, 1])
    assert error(model.fit(pool[:80], y[:80]).predict(pool), y) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_gives_about_the_mean_and_bars_that_hold(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.uniform(size=(540, 4)), rng.normal(size=540)
    mean, std = DNNRegressor(random_state=0).fit(X[:40], y[:40]).predict(X[40:], return_std=True)
    assert error(mean, y[40:]) < 1.1 * error(y[:40].mean(), y[40:])
    assert np.mean(np.abs(mean - y[40:]) < 1.96 * std) > 0.85


@pytest.mark.parametrize("solver", SOLVERS)
def test_bars_hold_where_a_network_interpolates_noise(rng, solver):
    X = rng.uniform(-1, 1, (530, 2))
    y = smooth(X) + 0.2 * rng.normal(size=530)
    model = DNNRegressor((16, 16), solver=solver, initial_noise=1e-5, random_state=0)
    model.set_params(**SOLVERS[solver]).fit(X[:30], y[:30])
    mean, std = model.predict(X[30:], return_std=True)
    assert np.mean(np.abs(mean - y[30:]) < 1.96 * std) > 0.8


@pytest.mark.parametrize("with_gradients", [False, True])
def test_a_field_keeps_gauss_newtons_accuracy(pool, with_gradients, tmp_path):
    positions = np.linspace(0, 1, 3000)
    phases = pool[:, :1] * positions + pool[:, 1:]
    field = np.sin(phases) * (positions > 0)
    dy = (np.cos(phases) * (positions > 0))[:, :, None] * np.column_stack([positions, positions**0])

    model = DNNRegressor((12, 8), max_iter=40, warm_start=True, random_state=0)
    for n in 20, 40:
        model.fit(pool[:n], field[:n], dy=dy[:n] if with_gradients else None)
    mean, std = model.predict(pool, return_std=True)
    assert model.solver_ == "gauss-newton"
    assert error(mean, field) < 5e-3
    assert np.mean(np.abs(mean - field) <= 1.96 * std) > 0.85
    save(model, tmp_path / "field.cas4dl")
    assert_allclose(load(tmp_path / "field.cas4dl").predict(pool, True), (mean, std), atol=1e-9)


def test_the_modes_of_an_unscaled_field_span_its_mean(rng):
    Y = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 9)) + rng.normal(size=9)
    examples = Examples(Y[:, :1], Y, rng.uniform(0.5, 2, 20)).on_leading_modes(5)
    assert len(examples.modes) == 3
    np.testing.assert_allclose(examples.to_outputs(examples.targets), Y, atol=1e-12)
