"""A user's module, criterion, optimiser and callbacks in DNNRegressor."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skorch import callbacks
from torch import nn

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor, load, save, uq
from sklearn_cas4dl.network import Measurements, Perceptron
from sklearn_cas4dl.network._user_network import UserNetwork
from tests.committee.test_derivatives import derivatives_of
from tests.helpers import Counting, error, small_network, smooth
from tests.modules import AnyInputs, Branching, Fourier, OnlyFloat32, Residual, plain

ADAM = dict(solver="adam", max_iter=300, learning_rate=0.03, final_learning_rate=1e-3)


def network(module=Residual, **settings):
    one_start = {"activation": "tanh", "initial_noise": 1e-3}
    return DNNRegressor(module=module, **{"max_iter": 20, "random_state": 0} | one_start | settings)


@pytest.mark.parametrize(
    ("model", "solver", "most"),
    [
        (network(), "gauss-newton", 0.01),
        (network(Fourier), "gauss-newton", 0.01),
        (network(AnyInputs), "gauss-newton", 0.01),
        (network(OnlyFloat32), "gauss-newton", 0.01),
        (network(dtype="float32"), "gauss-newton", 0.01),
        (network(module__norm=nn.BatchNorm1d), "gauss-newton", 0.01),
        (network(Branching), "lbfgs", 0.02),
        (network(criterion=nn.HuberLoss, criterion__delta=0.5), "lbfgs", 0.02),
        (network(module__norm=nn.BatchNorm1d, **ADAM), "adam", 0.1),
        (
            network(module__norm=nn.BatchNorm1d, **ADAM | {"max_iter": 80}, batch_size=21),
            "adam",
            0.2,
        ),
        (network(optimizer=torch.optim.AdamW, optimizer__lr=0.05, max_iter=300), "adam", 0.15),
    ],
)
def test_modules_learn_in_the_users_units(pool, model, solver, most):
    X, y = 100 + 10 * pool, 1e4 * smooth(pool)
    before = torch.random.get_rng_state()
    mean, std = model.fit(X[:64], y[:64]).predict(X, return_std=True)
    assert model.solver_ == solver
    assert error(mean, y) < most
    assert np.mean(np.abs(mean - y) < 1.96 * std) > 0.8
    assert_allclose(model.to_torch()(torch.tensor(X)), mean)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X, return_std=True), (mean, std))
    assert torch.equal(torch.random.get_rng_state(), before)


def test_a_modules_jacobian_is_the_perceptrons(rng):
    """Autograd on a Sequential against the derivatives that are written out."""
    module, X = plain(3, 2).double(), rng.normal(size=(5, 3))
    user = UserNetwork(module, 3, None)
    weights, biases, last_biases, last_weights = (layer.numpy() for layer in user.get_layers())
    layers = [np.vstack([weights, biases]), np.vstack([last_weights.reshape(2, 8).T, last_biases])]
    seen = [derivatives_of(lambda X, k=k: X[:, k] ** 2, X) for k in range(2)]
    for rows in None, Measurements.of(X[:, :2], np.ones(5), seen):
        scale = rng.uniform(1, 2, 10 if rows is None else len(rows.targets))
        kernels = []
        for architecture, own in [
            (user.architecture(), [weights, biases, last_biases, last_weights]),
            (Perceptron("tanh"), layers),
        ]:
            jacobian = architecture.jacobian(own, X, scale, rows)
            kernels.append(jacobian.gram([np.ones(len(layer)) for layer in own]))
        assert_allclose(*kernels, atol=1e-10)


@pytest.mark.parametrize("settings", [{}, ADAM])
def test_the_seed_covers_the_weights_and_dropout(pool, settings):
    def predictions(seed):
        model = network(random_state=seed, **settings | {"max_iter": 5})
        return model.fit(pool[:30], smooth(pool[:30])).predict(pool)

    assert_array_equal(predictions(0), predictions(0))
    assert not np.allclose(predictions(0), predictions(1))


class Quartic(nn.Module):
    """A criterion that knows nothing of reductions."""

    def forward(self, predicted, true):
        return ((predicted - true) ** 4).mean()


@pytest.mark.parametrize(
    ("criterion", "expected"),
    [(None, 0.75), (nn.L1Loss, 1.0), (nn.L1Loss(), 1.0), (Quartic, 1 / (1 + 3 ** (-1 / 3)))],
)
def test_each_criterion_is_weighted(criterion, expected):
    X = np.repeat(np.linspace(0, 1, 10), 2)[:, None]
    y, weights = np.tile([0.0, 1.0], 10), np.tile([1.0, 3.0], 10)
    model = network(plain, module__n_inputs=1, criterion=criterion).fit(X, y, weights)
    assert_allclose(model.predict(X), expected, atol=0.02)


def test_an_instance_is_copied_with_its_weights(pool):
    module = plain()
    first = module[0].weight.detach().clone()
    model = network(module, solver="adam", max_iter=1, learning_rate=1e-9).fit(pool, smooth(pool))
    assert_allclose(model.net_.module_[0].weight.detach(), first, atol=1e-6)
    model.set_params(solver="auto", max_iter=9).fit(pool, smooth(pool))
    assert torch.equal(module[0].weight, first) and module[0].weight.dtype == torch.float32


def test_frozen_parameters_stay(pool):
    module = plain()
    module[0].requires_grad_(False)
    model = network(module).fit(pool[:40], smooth(pool[:40]))
    assert_allclose(model.net_.module_[0].weight, module[0].weight)
    assert not np.allclose(model.net_.module_[2].weight.detach(), module[2].weight.detach())


def test_the_dictionary_is_what_the_last_linear_gets_or_what_a_named_layer_gives(pool):
    X = torch.tensor(pool)
    for name, expected in [
        (None, lambda module: module.hidden(X)),
        ("head", lambda module: module.hidden(X)),
        ("first", lambda module: module.first(X)),
        ("block", lambda module: module.block(module.first(X).tanh())),
    ]:
        model = network(dictionary_layer=name, scale=False, max_iter=2).fit(pool, smooth(pool))
        assert_allclose(model.dictionary(pool), expected(model.net_.module_).detach())


def test_settings_are_searched_and_cloned(pool):
    grid = {"module__width": [1, 8], "criterion": [None], "dictionary_layer": ["head"]}
    search = GridSearchCV(network(module__norm=nn.Identity), grid, cv=2)
    best = search.fit(pool[:60], smooth(pool[:60])).best_estimator_
    assert best.net_.module_.first.out_features == 8
    assert clone(best).get_params() == best.get_params()
    assert "module__width=8" in repr(best)
    study = CAS4DLRegressor(best).set_params(estimator__optimizer__weight_decay=0.25)
    fitted = clone(study.estimator).set_params(max_iter=1).fit(pool, smooth(pool))
    assert fitted.net_.optimizer_.param_groups[0]["weight_decay"] == 0.25


@pytest.mark.parametrize("sampling", ["tangent", "christoffel"])
@pytest.mark.parametrize("settings", [{}, ADAM | {"module__dropout": 0.0}])
def test_a_study_of_a_module_in_a_pipeline(pool, sampling, settings):
    learner = make_pipeline(StandardScaler(), network(**settings))
    study = CAS4DLRegressor(learner, n_samples=[20, 40], sampling=sampling, random_state=0)
    mean = study.fit(5 * pool, smooth(pool)).predict(5 * pool)
    assert error(mean, smooth(pool)) < 0.1
    assert_allclose(study.to_torch()(torch.tensor(5 * pool)), mean, atol=1e-9)
    slopes = uq.gradient(study, np.zeros((1, 2)))
    assert_allclose(slopes, [[0.2, 0.1]], atol=0.04)


def test_cross_validation_with_categories_and_two_outputs(pool):
    frame = pd.DataFrame({"a": pool[:, 0], "kind": pd.Categorical(np.where(pool[:, 1] > 0, *"uv"))})
    Y = np.column_stack([pool[:, 0] ** 2 + (pool[:, 1] > 0), np.sin(pool[:, 0])])
    model = network(module__n_inputs=3, module__n_outputs=2)
    assert cross_val_score(model, frame[:80], Y[:80], cv=2).min() > 0.99


@pytest.mark.parametrize("settings", [{}, {"solver": "lbfgs", "max_iter": 8}])
def test_a_module_gains_from_gradients(pool, settings):
    X = pool[:8]
    dy = np.cos(X @ [1, 0.5])[:, None] * [1, 0.5] + X * [0, 0.6]
    model = network(plain, **settings)
    without = error(model.fit(X, smooth(X)).predict(pool), smooth(pool))
    assert error(model.fit(X, smooth(X), dy=dy).predict(pool), smooth(pool)) < without / 2


def test_files_and_c_say_why_they_cannot_hold_a_module(pool, tmp_path):
    study = CAS4DLRegressor(network(max_iter=2), n_samples=10).fit(pool, smooth(pool))
    for model in study, study.estimator_:
        with pytest.raises(TypeError, match="Use pickle"):
            save(model, tmp_path / "model.cas4dl")
        with pytest.raises(TypeError, match="Use to_torch"):
            model.freeze()
    assert not list(tmp_path.iterdir())


def test_torchs_own_criteria_and_optimizers_are_saved(pool, tmp_path):
    settings = dict(criterion=nn.HuberLoss, optimizer=torch.optim.AdamW, optimizer__eps=1e-6)
    model = small_network(warm_start=True, random_state=0, **settings).fit(pool, smooth(pool))
    save(model, tmp_path / "model.cas4dl")
    loaded = load(tmp_path / "model.cas4dl")
    assert loaded.get_params() == model.get_params()
    for each in model, loaded:
        each.fit(pool, smooth(pool))
    assert_allclose(loaded.predict(pool), model.predict(pool))


class AlwaysDrops(Residual):
    def forward(self, X):
        return self.head(nn.functional.dropout(self.hidden(X)))


class Unused(Residual):
    def __init__(self):
        super().__init__()
        self.spare = nn.Tanh()


class RadialBasis(nn.Module):
    def __init__(self):
        super().__init__()
        self.centres = nn.Parameter(torch.randn(10, 2))
        self.heights = nn.Parameter(torch.zeros(10))

    def forward(self, X):
        return (-0.3 * (X[:, None] - self.centres).square().sum(2)).exp() @ self.heights


def convolutions():
    layers = nn.Conv1d(2, 8, 1), nn.Tanh(), nn.Conv1d(8, 1, 1)
    return nn.Sequential(nn.Unflatten(1, (2, 1)), *layers)


@pytest.mark.parametrize("module", [RadialBasis, convolutions])
def test_a_study_of_a_module_with_no_linear_layer(pool, module):
    study = CAS4DLRegressor(network(module), n_samples=[20, 40], random_state=0)
    assert error(study.fit(pool, smooth(pool)).predict(pool), smooth(pool)) < 0.05


def test_a_warm_start_refuses_another_module(pool):
    model = network(warm_start=True, max_iter=1).fit(pool[:20], smooth(pool[:20]))
    with pytest.raises(ValueError, match="warm_start=False"):
        model.set_params(module__dropout=0.5).fit(pool[:20], smooth(pool[:20]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (dict(module__n_inputs=5), "a row a point with 2 features"),
        (dict(module__depth=5), "module__name=value"),
        (dict(module=AlwaysDrops), "training=self.training"),
        (dict(module__norm=partial(nn.BatchNorm1d, track_running_stats=False)), "running stat"),
        (dict(module=Unused, dictionary_layer="spare"), "never calls the layer 'spare'"),
        (dict(module=nn.Tanh), "no parameters"),
        (dict(module=list), "torch.nn.Module"),
        (dict(dictionary_layer="trunk"), "'head', 'first'"),
        (dict(module=None, module__width=3), "needs a module"),
        (dict(modul__width=3), "no parameter 'modul__width'"),
        (dict(optimizer__momentum=0.9), "optimizer__name"),
        (dict(criterion=nn.functional.l1_loss), "Give each as a class"),
        (dict(optimizer=torch.optim.SGD, solver="lbfgs"), "solver='adam'"),
        (dict(criterion=nn.L1Loss, solver="gauss-newton"), "squared error"),
        (dict(module=Branching, solver="gauss-newton"), "row by row"),
        (dict(callbacks=[callbacks.Freezer("*")], solver="gauss-newton"), "Freezer.*solver='adam'"),
        (dict(callbacks=[callbacks.EarlyStopping()]), "monitor='train_loss'"),
        (dict(callbacks=[callbacks.EpochScoring("r2")]), "on_train=True"),
        (dict(callbacks=[callbacks.InputShapeSetter()]), "LazyLinear"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(pool, settings, message):
    oracle = Counting()
    with pytest.raises((TypeError, ValueError), match=message):
        CAS4DLRegressor(network(**settings), oracle=oracle).fit(pool)
    assert not oracle.batches


def test_a_module_with_other_outputs_than_y(pool):
    with pytest.raises(ValueError, match="gives 1 numbers a row, but y has 2"):
        network().fit(pool, pool)


# skorch's callbacks


@pytest.mark.parametrize("solver", ["gauss-newton", "adam"])
def test_a_checkpoint_holds_the_network_that_is_kept(pool, tmp_path, solver):
    saving = callbacks.Checkpoint(monitor=None, dirname=tmp_path)
    model = small_network(solver=solver, callbacks=[saving], random_state=0)
    model.fit(pool, smooth(pool))
    saved = torch.load(tmp_path / "params.pt")["linears.0.weight"]
    assert_allclose(saved, model.net_.module_.linears[0].weight.detach())
    model.net_.load_params(checkpoint=saving)


def test_callbacks_that_only_watch_change_nothing(pool, capsys, tmp_path):
    watchers = [
        callbacks.PrintLog(),
        callbacks.EpochTimer(),
        callbacks.ProgressBar(),
        callbacks.Checkpoint("train_loss_best", dirname=tmp_path),
        callbacks.TrainEndCheckpoint(dirname=tmp_path),
    ]
    watched, alone = (
        small_network(callbacks=given, random_state=0).fit(pool, smooth(pool))
        for given in (watchers, None)
    )
    assert_array_equal(watched.predict(pool), alone.predict(pool))
    assert len(capsys.readouterr().out.splitlines()) == 2 + watched.n_iter_


def test_a_scheduler_takes_over_the_learning_rate(pool):
    halving = callbacks.LRScheduler("StepLR", step_size=1, gamma=0.5)
    model = small_network(callbacks=[halving], max_iter=3, warm_start=True)
    model.fit(pool, smooth(pool)).fit(pool, smooth(pool))
    assert model.solver_ == "adam"
    rates = model.net_.history[:, "event_lr"]
    assert_allclose(rates[:3], [1e-3, 5e-4, 2.5e-4])
    assert rates[3] < rates[2] and rates[5] == pytest.approx(rates[3] / 4)


def test_a_freezer_holds_across_warm_starts(pool):
    model = small_network(callbacks=[callbacks.Freezer("linears.0.*")], scale=False)
    model.set_params(warm_start=True, random_state=0).prepare(pool)
    first = model.net_.module_.linears[0].weight.detach().clone()
    model.fit(pool, smooth(pool)).fit(pool, smooth(pool))
    assert_allclose(model.net_.module_.linears[0].weight.detach(), first)
