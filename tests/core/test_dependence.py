"""Telling dependent inputs from chance, which Sobol indices and goals refuse on."""

import numpy as np
import pytest

from sklearn_cas4dl import make_pool
from sklearn_cas4dl._core.dependence import InputDependence


def cube(n_points, n_inputs, **settings):
    return make_pool([(0, 1)] * n_inputs, n_points, random_state=1, **settings)


@pytest.mark.parametrize(("n_points", "n_inputs"), [(1, 2), (64, 8), (256, 40), (500, 100)])
def test_sobols_own_patterns_are_not_taken_for_dependence(n_points, n_inputs):
    points = cube(n_points, n_inputs)
    assert InputDependence(points).inputs == []
    assert InputDependence(np.floor(2 * points)).inputs == []


def test_nor_are_those_that_weights_bring_out():
    points = cube(1024, 40)
    assert InputDependence(points, 1.0 * (points[:, 0] > 0.5)).inputs == []
    points = cube(8192, 12)
    assert InputDependence(points, np.exp(5 * points[:, :3].sum(1))).inputs == []


@pytest.mark.parametrize("n_points", [3, 10, 30, 100, 1000])
def test_random_rows_with_rare_levels_weights_or_copies_are_independent(n_points, rng):
    for _ in range(10):
        points = rng.random((n_points, 10))
        points[:, 2:7] = points[:, 2:7] < 1.5 / n_points
        points[:, 7:] = np.floor([5, 2, 0] * points[:, 7:])
        assert InputDependence(points).inputs == []
        assert InputDependence(points, rng.lognormal(0, 2, n_points)).inputs == []
        assert n_points < 30 or InputDependence(np.repeat(points, 8, axis=0)).inputs == []


@pytest.mark.parametrize(("n_points", "correlation"), [(64, 0.8), (1024, 0.2), (8192, 0.1)])
def test_a_correlation_is_found(n_points, correlation):
    assert InputDependence(cube(n_points, 4, correlation={(1, 3): correlation})).inputs == [1, 3]


def test_a_limit_on_a_sum_is_found_though_no_pair_shows_it():
    found = InputDependence(cube(1024, 12, constraint=lambda X: X[:, 2:].sum(1) < 5))
    assert found.inputs == list(range(2, 12))
    assert not found.pairs.any()


def test_weights_can_tie_inputs_together():
    points = cube(1024, 3)
    assert InputDependence(points, np.exp(-20 * (points[:, 0] - points[:, 2]) ** 2)).inputs == [
        0,
        2,
    ]


def test_levels_count_in_full_though_their_first_row_has_all_their_weight():
    points = np.floor(2 * cube(512, 2, correlation={(0, 1): 0.7}))
    _, first, counts = np.unique(points, axis=0, return_index=True, return_counts=True)
    assert InputDependence(points, np.bincount(first, counts, len(points))).inputs == [0, 1]
