import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl.transforms import Asinh, Identity, Log, LogTail, propose_warps

Y = np.linspace(0.3, 6.0, 12)
CASES = [
    (Identity(), Y),
    (Identity(1.0, 2.0), (Y - 1) / 2),
    (Log(), np.log(Y)),
    (Log(7.0, -1.0), np.log(7 - Y)),
    (Log.through(1.0, 2.0), np.log1p((Y - 1) / 2)),
    (Log.through(1.0, -8.0), -np.log1p((1 - Y) / 8)),
    (Asinh(2.0, 0.5), np.log(2 * Y - 4 + np.hypot(1, 2 * Y - 4))),
    (LogTail(2.0), np.where(Y < 2, Y, 2 + 2 * np.log(Y / 2))),
]


@pytest.mark.parametrize(("warp", "z"), CASES)
def test_a_warp_follows_its_formula_both_ways(warp, z):
    assert_allclose(warp(Y), z)
    assert_allclose(warp.inverse(z), Y)
    assert_allclose(warp.inverse_piece()(z[:, None])[:, 0], Y)


@pytest.mark.parametrize("warp", [warp for warp, _ in CASES])
def test_slopes_match_differences(warp):
    differences = (warp(Y + 1e-6) - warp(Y - 1e-6)) / 2e-6
    assert_allclose(warp.slope(Y), differences, rtol=1e-6)
    assert_allclose(warp.log_jacobian(Y), np.log(abs(differences)), atol=1e-6)


@pytest.mark.parametrize("warp", [warp for warp, _ in CASES])
def test_a_record_restores_its_warp(warp):
    record = warp.record()
    stored = record.to_fields(record.attributes_of(warp))
    assert record.make(record.to_attributes({}, stored), type(warp)) == warp


def test_the_logarithm_is_proposed_for_outputs_of_one_sign():
    assert Log() in propose_warps(Y)
    assert Log(scale=-1.0) in propose_warps(-Y)
    assert Log.propose(Y - 1) == []
