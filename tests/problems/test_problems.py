import numpy as np
import pytest
import skfem
from scipy import stats

from sklearn_cas4dl import make_pool, problems


def test_the_papers_functions_by_hand():
    y = [[0.5, -0.25, 1.0]]
    assert problems.f1(y) == pytest.approx(np.exp(-1.25 / 3))
    assert problems.f2(y) == pytest.approx(np.cos(2) / (1 - 0.5 / 4) / (1 + 0.25 / 16))
    assert problems.f3(y) == pytest.approx(1 / (1 + (0.5 - 0.25 * 10**-1.5 + 1e-3) / 6))
    assert problems.f4(y) == pytest.approx((2 * 2 / 105) ** (1 / 3))
    with pytest.raises(ValueError, match="at least 2"):
        problems.f3([[0.0]])


def test_borehole_has_its_known_mean():
    pool = make_pool(problems.BOREHOLE_BOUNDS, random_state=0)
    assert problems.borehole(pool.iloc[:, ::-1]).mean() == pytest.approx(77.65, abs=0.05)


def test_diffusion_at_the_centre():
    pde = problems.ParametricDiffusion(3)
    u = pde(np.zeros((1, 3)))[0]
    figures = u.max(), np.sqrt(u @ pde.mass @ u), np.sqrt(u @ pde.stiffness @ u)
    assert figures == pytest.approx((0.270813, 0.151415, 0.688564), abs=1e-6)


def test_diffusion_converges_on_a_manufactured_solution():
    y, size = [0.5, -0.8, 0.6], np.sqrt(np.sqrt(np.pi) / 8)
    zeta = size * np.exp(-((np.pi / 8) ** 2) / 8)

    def exact(x):
        s, c = np.sin(np.pi * x), np.cos(np.pi * x)
        return s[0] * s[1], np.pi * np.array([c[0] * s[1], s[0] * c[1]])

    def source(x):
        s, c, (u, gradient) = np.sin(np.pi * x[0]), np.cos(np.pi * x[0]), exact(x)
        a = np.exp(1 + y[0] * size / np.sqrt(2) + zeta * (y[1] * s + y[2] * c))
        return a * (2 * np.pi**2 * u - zeta * np.pi * (y[1] * c - y[2] * s) * gradient[0])

    errors = []
    for n_cells in (16, 32):
        pde = problems.ParametricDiffusion(3, n_cells)
        mesh = skfem.MeshTri(pde.nodes.T, pde.triangles.T)
        basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=6)
        field = basis.interpolate(pde.solve(y, source))
        u, gradient = exact(np.asarray(basis.global_coordinates()))
        gaps = np.asarray(field) - u, field.grad - gradient
        errors.append([np.sqrt(np.sum(gap**2 * basis.dx)) for gap in gaps])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 1], abs=0.03)


def test_pools_follow_their_distributions():
    pool = make_pool({"a": (2, 4), "b": stats.lognorm(0.5), "c": (1, 1)}, 3000, random_state=0)
    assert list(pool) == ["a", "b", "c"]
    assert stats.kstest(pool.a, stats.uniform(2, 2).cdf).statistic < 0.002
    assert stats.kstest(pool.b, stats.lognorm(0.5).cdf).statistic < 0.002
    disc = make_pool([(-1, 1)] * 2, 4000, constraint=lambda X: (X**2).sum(1) < 1, random_state=0)
    assert disc.shape == (4000, 2)
    assert stats.kstest((disc**2).sum(1), "uniform").statistic < 0.01


@pytest.mark.parametrize(
    ("inputs", "constraint", "message"),
    [
        ([(1, 0)], None, "low <= high"),
        ((0, 1), None, "pair"),
        ([stats.norm(0, -1)], None, "its parameters"),
        ([(0, 1)], lambda X: X[:, 0] > 2, "Tighten"),
        ([(0, 1)], lambda X: X[:, 0], "one boolean a point"),
    ],
)
def test_bad_pools(inputs, constraint, message):
    with pytest.raises(ValueError, match=message):
        make_pool(inputs, constraint=constraint)
