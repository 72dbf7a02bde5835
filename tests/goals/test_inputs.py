"""Inputs as users have them: discrete, bounded, correlated, and as SciPy's newer objects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum, Pareto
from sklearn_cas4dl.goals._protocol import Evidence
from sklearn_cas4dl.goals._space import Space
from sklearn_cas4dl.storage import Decoder
from sklearn_cas4dl.tables import Columns
from tests.helpers import Counting

NORMALS = [stats.norm()] * 2
RANK = 6 / np.pi * np.arcsin(0.8 / 2)  # of two normals whose correlation is 0.8
WEATHER = {"load": stats.lognorm(1), "site": ["a", "b"], "wind": stats.gumbel_r(), "age": (0, 9)}


def total(X):
    return np.asarray(X, dtype=float).sum(1)


def study(goal, pool, oracle=total, n_samples=(8, 12, 16)):
    settings = {"goal": goal, "n_samples": list(n_samples), "random_state": 0}
    return CAS4DLRegressor(Ridge(), oracle=oracle, **settings).fit(pool)


def test_an_optimum_keeps_each_inputs_type_and_bounds():
    inputs = {
        "cooled": {True, False},
        "layers": stats.randint(1, 9),
        "cracks": stats.poisson(3),
        "rate": stats.loguniform(1e-5, 0.1),
        "share": (0.3, 0.9),
    }

    def cost(X):
        assert [dtype.kind for dtype in X.dtypes] == list("biiff")
        return X.layers + X.cracks - 2 * X.cooled - np.log10(X.rate) - 5 * X.share

    model = study(Optimum(inputs=inputs), make_pool(inputs, 64, random_state=0), cost, (10, 14, 18))
    assert not model.failures_
    assert model.answer_.x.tolist() == [True, 1, 0, 0.1, 0.9]


def test_only_laws_of_whole_numbers_give_integers():
    laws = [
        stats.binom(5, 0.3),
        stats.rv_discrete(values=([2, 4, 8], [0.5, 0.3, 0.2])),
        stats.poisson(3, loc=0.5),
        stats.loguniform(1e17, 1e19),
        stats.Uniform(a=0, b=8),
    ]
    pool = make_pool(dict(zip("abcde", laws, strict=True)), 64, random_state=0)
    assert [dtype.kind for dtype in pool.dtypes] == list("iifff")


@pytest.mark.parametrize("law", [stats.gamma, stats.Normal, stats.norm([0, 1])])
def test_a_family_in_place_of_a_distribution_is_refused(law):
    with pytest.raises(ValueError, match="'k' must be one distribution"):
        make_pool({"k": law})


def test_every_form_of_correlation_gives_the_ranks_and_keeps_the_marginals():
    matrix = np.eye(4)
    matrix[0, 2] = matrix[2, 0] = 0.7
    matrix[0, 3] = matrix[3, 0] = -0.3
    some = ["wind", "age", "load"]
    frame = pd.DataFrame(matrix, list(WEATHER), list(WEATHER)).loc[some, some]
    forms = {("load", "wind"): 0.7, ("age", "load"): -0.3}, matrix, frame
    pool, *others = (make_pool(WEATHER, 4096, correlation=c, random_state=0) for c in forms)
    assert all(pool.equals(other) for other in others)
    np.testing.assert_allclose(pool[some].corr("spearman"), frame, atol=0.005)
    assert stats.kstest(pool.wind, WEATHER["wind"].cdf).statistic < 0.01

    shuffled = Columns.of(pool[["wind", "site", "age", "load"]])
    space, normal = (
        Space(WEATHER, shuffled, forms[0]),
        np.random.default_rng(0).normal(size=(9999, 4)),
    )
    points = space.from_normal(normal)
    np.testing.assert_allclose(shuffled.decode(points)[some].corr("spearman"), frame, atol=0.03)
    back = special.ndtri(space.unit_of(points[:50]))
    np.testing.assert_allclose(back[:, [0, 2, 3]], normal[:50, [0, 2, 3]], atol=1e-3)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (0.7, "must be pairs"),
        (np.eye(3), "4 x 4 matrix"),
        ({"load": 0.7}, "got the key 'load'"),
        ({("load", "wnid"): 0.7}, "names 'wnid'"),
        ({("load", "wind"): 1}, "below 1"),
        ({("load", "wind"): np.nan}, "below 1"),
        ({("load", "wind"): "0.7"}, "below 1"),
        ({("load", "wind"): 0.7, ("wind", "load"): 0.2}, "symmetric"),
        (2 * np.eye(4), "1 for an input with itself"),
        ({("load", "site"): 0.7}, "no order"),
        ({("load", "wind"): 0.9, ("wind", "age"): 0.9}, "contradict"),
    ],
)
def test_a_wrong_correlation_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        make_pool(WEATHER, correlation=correlation)


def test_a_correlated_probability_and_posterior_match_their_closed_forms(tmp_path):
    given = {"inputs": NORMALS, "correlation": pd.DataFrame([[1, RANK], [RANK, 1]])}
    pool = make_pool(NORMALS, 512, correlation=given["correlation"], random_state=0)
    model = study(Exceedance(9.0, **given), pool)
    assert model.answer_.value == pytest.approx(stats.norm.sf(9 / 3.6**0.5), rel=0.03)
    save(model, tmp_path / "model")
    assert load(tmp_path / "model").goal.signature() == model.goal.signature()
    answer = study(Calibration(1.0, 0.01, **given), pool, lambda X: X[:, 0], [12]).answer_
    assert (answer.mean[1], answer.std[1]) == pytest.approx((0.8, 0.6), abs=0.05)


def test_a_pools_dependence_is_kept_by_a_goal_without_inputs(rng):
    pool = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2048)
    kept = study(Exceedance(3.0), pool).answer_
    assert kept.low < stats.norm.sf(3 / 3.6**0.5) < kept.high < 2 * kept.low
    oracle = Counting(total)
    with pytest.raises(ValueError, match="needs the goal's inputs="):
        study(Exceedance(3.0, correlation={(0, 1): 0.5}), pool, oracle)
    assert not oracle.batches


SQUARE = [(0, 1)] * 2
TOGETHER = {"correlation": {(0, 1): 0.8}}
TRIANGLE = {"constraint": lambda X: X.sum(1) < 1.1}


@pytest.mark.parametrize(
    ("goal", "of_pool"),
    [
        (Exceedance(1.9, inputs=SQUARE), TOGETHER),
        (Exceedance(1.9, inputs=SQUARE, correlation={(0, 1): 0.4}), TOGETHER),
        (Exceedance(1.0, inputs=SQUARE, **TRIANGLE), TOGETHER | TRIANGLE),
        (Calibration(1.0, 0.1, inputs=SQUARE), TOGETHER),
        (Calibration(1.0, 0.1, inputs=SQUARE), {"constraint": lambda X: X.std(1) > 0.1}),
        (Optimum(inputs=SQUARE), TRIANGLE),
        (Pareto([0, 1], inputs=SQUARE), TOGETHER),
    ],
)
def test_a_goal_that_contradicts_the_pool_is_refused_before_any_run(goal, of_pool):
    pool, oracle = make_pool(SQUARE, 1024, random_state=0, **of_pool), Counting(total)
    with pytest.raises(ValueError, match="x0 and x1 depend on each other"):
        study(goal, pool, oracle)
    assert not oracle.batches


def test_a_study_that_goes_on_with_such_a_goal_spends_nothing_and_keeps_its_runs():
    pool, oracle = make_pool(SQUARE, 1024, random_state=0, **TOGETHER), Counting(total)
    model = study(None, pool, oracle, [8])
    model.set_params(goal=Exceedance(1.9, inputs=SQUARE), warm_start=True, n_samples=[12])
    with pytest.raises(ValueError, match="depend on each other"):
        model.fit(pool)
    assert len(oracle.batches) == 1
    model.set_params(goal__correlation=TOGETHER["correlation"]).fit(pool)
    assert sum(map(len, oracle.batches)) == len(model.y_) == 12


@pytest.mark.parametrize(
    ("of_goal", "pool"),
    [
        (TOGETHER, make_pool(SQUARE, random_state=0)),
        (TRIANGLE, make_pool(SQUARE, random_state=0)),
        (TOGETHER | TRIANGLE, make_pool(SQUARE, random_state=0, **TOGETHER, **TRIANGLE)),
        (TOGETHER, make_pool(SQUARE, random_state=0, **TOGETHER).round()),
        (TRIANGLE, make_pool([(-2, 3)] * 2, random_state=0, **TRIANGLE)),
    ],
    ids=["adds correlation", "adds constraint", "same", "rounded", "other ranges"],
)
def test_a_goal_that_loses_none_of_the_pools_dependence_is_taken(of_goal, pool, rng):
    no_runs = np.empty((0, 2)), np.empty((0, 1))
    evidence = Evidence(*no_runs, pool, np.ones(len(pool)), Columns.of(pool), None, rng)
    candidates = Calibration(1.0, 0.1, inputs=SQUARE, **of_goal).explore(evidence).candidates
    assert abs(stats.spearmanr(candidates).statistic) > 0.3


def test_a_constraint_among_many_inputs_is_no_contradiction_of_itself(rng):
    given = {"inputs": [(0, 1)] * 40, "constraint": lambda X: X[:, 0] < X[:, 2]}
    pool = make_pool(n_points=512, random_state=0, **given)
    evidence = Evidence(pool[:0], pool[:0], pool, np.ones(512), Columns.of(pool), None, rng)
    assert given["constraint"](Optimum(**given).explore(evidence).candidates).all()


def test_scipys_distribution_objects_are_saved_whole(tmp_path):
    normal = stats.Normal(mu=1 / 3, sigma=2)
    laws = [
        normal,
        stats.Normal(),
        stats.Uniform(a=-1e-9, b=2),
        stats.truncate(normal, lb=0),
        1 / stats.exp(0.1 * normal - 3),
        3 * stats.make_distribution(stats.weibull_min)(c=2.0),
        stats.Mixture([normal, stats.Uniform(a=0, b=1)], weights=[1 / 3, 2 / 3]),
        stats.rv_discrete(values=([2, 4, 8], [0.5, 0.3, 0.2])),
    ]
    save(CAS4DLRegressor(goal=Optimum(inputs=laws)), tmp_path / "model")
    loaded = load(tmp_path / "model").goal.inputs
    assert np.array_equal(*(make_pool(each, 16, random_state=0) for each in (laws, loaded)))
    with pytest.raises(ValueError, match="unknown distribution"):
        Decoder(b"", []).decode({"distribution_recipe": {"tuple": ["describe", [], {"dict": []}]}})


STUDY = """command = ["true", "{{a}}", "{{b}}"]
runs = 9
constraint = "a < 2 * b"
inputs = { a = [0, 1], b = [0, 1] }
outputs.y = { after = "y =" }
goal = { kind = "exceedance", threshold = 2 }
[correlation]
a.b = 0.7
"""


def test_a_study_files_goal_gets_its_constraint_and_correlation():
    goal = StudyFile.of_text(Path("study.toml"), STUDY).goal()
    assert goal.correlation == {("a", "b"): 0.7}
    assert goal.constraint(pd.DataFrame({"a": [0.5, 0.5], "b": [0.3, 0.2]})).tolist() == [
        True,
        False,
    ]
    for old, new, message in ("a.b", "a.c", "names 'c'"), ("a.b", "a", "a line for each pair"):
        with pytest.raises(ValueError, match=f"line 7: correlation.*{message}"):
            StudyFile.of_text(Path("study.toml"), STUDY.replace(old, new)).goal()
