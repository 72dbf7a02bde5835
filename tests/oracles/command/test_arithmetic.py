import math
import pickle
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl.oracles.command import Derived, Expression


def random_sum(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "2.5", ".5e1", "3"])
    left, right = random_sum(rng, depth - 1), random_sum(rng, rng.randrange(depth))
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-{} ** 2 * {}", "({}) * -({})"]
    return rng.choice(
        [*forms, "max({}, {})", "atan2({}, {})", "2 ** -b ** 2 + {} % 7 - {}"]
    ).format(left, right)


def test_it_agrees_with_python():
    rng, values = random.Random(0), {"a": 1.37, "b": 0.61}
    for _ in range(300):
        text = random_sum(rng, 3)
        try:
            right = eval(text, {"atan2": math.atan2}, values)
        except ZeroDivisionError:
            continue
        assert Expression(text, "here")(values) == pytest.approx(right, rel=1e-9), text


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("1 + 2 ^ 3 * 2", 17),  # Python's own ^ binds more loosely than +
        ("-2 ^ 2", -4),
        ("yield * lambda + None", 7),
        ("\u00b5 - \u03bc", 1),  # Python would take the micro sign for the Greek letter
        ("007 + `a # b`", 12),
        ("\n 1 +\n 2", 3),
        (r"where(path == 'c:\new', 1, 0)", 1),
        ("order + android + note", 3),
    ],
)
def test_its_words_are_not_pythons(text, right):
    values = {"yield": 2, "lambda": 3, "None": 1, "\u00b5": 5, "\u03bc": 4, "a # b": 5}
    values |= {"path": r"c:\new", "order": 1, "android": 1, "note": 1}
    assert Expression(text, "here")(values) == right


def test_a_condition_on_a_table():
    pool = pd.DataFrame(
        {"wall t": [1, 2, 3, 4], "metal": list("abab"), "cooled": [True, False] * 2}
    )
    text = "1 < `wall t` <= 3 and metal == 'b' or not cooled and sqrt(3 - `wall t`) != 9"
    condition = pickle.loads(pickle.dumps(Expression(text, "constraint", condition=True)))
    assert_array_equal(condition(pool), [False, True, False, False])
    assert_array_equal(condition(pool.astype({"metal": "category"})), [False, True, False, False])


def test_curves():
    formula = Expression("max(abs(v)) / last(v) + v^2", "y", curves=True)
    assert_array_equal(formula({"v": [-4, 1, 2]}), [18, 3, 6])
    with pytest.raises(ValueError, match="do not go together"):
        Expression("v + w", "y", curves=True)({"v": [1, 2], "w": [[1, 2], [3, 4]]})


def test_derived_values_may_use_each_other():
    assert Derived({"c": "b + pi", "b": "2 * a"}).extend({"a": 1})["c"] == 2 + math.pi
    with pytest.raises(ValueError, match="circle"):
        Derived({"c": "b", "b": "c"})


def test_a_huge_power_is_infinite_at_once():
    assert Expression("9 ** 9 ** 9 ** 9", "here")({}) == np.inf
    assert Expression("+".join("1" * 999), "here")({}) == 999


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('x')", "none of the functions"),
        ("a.real", "'.' is not expected"),
        ("a[0]", r"'\[' is not expected"),
        ("2 a", "'a' is not expected"),
        ("1,5", "',' is not expected"),
        ("a // 2", "'/' is not expected"),
        ("a # b", "'#' is not expected"),
        ("abs(*a)", r"'\*' is not expected"),
        ("abs(a)(a)", r"'\(' is not expected"),
        ("a if a > 1 else 0", "write where"),
        ("a = 1", "write =="),
        ("(a", "end is missing"),
        ("", "end is missing"),
        ("a < 1", "no number"),
        ("max(a)", "for a curve"),
        ("sqrt(a, a)", "2 arguments"),
        ("'x' * a", "text is used as a number"),
        ("where(a, 1, 2)", "condition is needed"),
        ("(" * 33 + "a" + ")" * 33, "nesting"),
        ("-(" * 17 + "a" + ")" * 17, "nesting"),
        ("-" * 999 + "a", "nesting"),
        ("a" + "^a" * 99, "nesting"),
        ("a+" * 1000 + "a", "characters"),
    ],
)
def test_what_is_refused(text, message):
    with pytest.raises(ValueError, match=f"^here: .*{message}"):
        Expression(text, "here")({"a": 1.0})
