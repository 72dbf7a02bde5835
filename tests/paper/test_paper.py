import numpy as np
import pytest

from sklearn_cas4dl import paper, problems


def test_the_protocol_is_the_papers():
    model = paper.published_protocol(problems.f1, n_rounds=2, random_state=0)
    model.set_params(estimator__max_iter=3).fit(paper.published_grid(2, 0))
    net = model.estimator_.net_
    assert sum(p.numel() for p in net.module_.parameters()) == 150 + 5 * 2550 + 50
    assert np.std(net.module_.linears[3].weight.detach().numpy()) == pytest.approx(0.1, rel=0.05)
    assert net.optimizer_.param_groups[0]["lr"] == pytest.approx(1e-3 * 5e-4 ** (6 / 50_000))
    assert all(state["step"] == 6 for state in net.optimizer_.state.values())
    assert [record["n_draws"] for record in model.history_] == [1000, 1400]
    assert model.n_oracle_calls_ < 1400


def test_one_network_for_a_whole_field():
    pde, grid = problems.ParametricDiffusion(1), paper.published_grid(1, 0)
    model = paper.published_protocol(pde, random_state=0)
    model.set_params(n_samples=[20, 30], estimator__max_iter=300).fit(grid)
    truth = pde(grid[:5])
    assert model.estimator_.net_.module_.linears[-1].out_features == 1089
    assert np.linalg.norm(model.predict(grid[:5]) - truth) < 0.05 * np.linalg.norm(truth)


def test_the_runner_resumes(tmp_path):
    grid = {"functions": ["f1", "f3"], "dims": [1], "activations": ["elu"], "n_rounds": 1}
    grid |= {"architectures": [(1, 5)], "settings": {"estimator__max_iter": 5}, "rule": "sobol"}
    first = paper.run_experiments(tmp_path, n_trials=1, n_jobs=2, **grid)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    records = paper.run_experiments(tmp_path, n_trials=2, **grid)
    assert (len(first), len(records)) == (2, 4)
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    assert records[0]["validation_error"] == first[0]["validation_error"]
