import pickle
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, Matern

from sklearn_cas4dl import Surrogate, uq
from sklearn_cas4dl.surrogate import (
    Chain,
    Join,
    KernelExpansion,
    Layer,
    Map,
    Polynomial,
    Product,
    Resample,
    Shift,
    Sum,
    correlation,
    legendre_basis,
)
from sklearn_cas4dl.tables import Columns, Outputs
from tests.exports import compile_c, predict_in_c

PROFILES = {"gaussian": RBF(), "matern": Matern(nu=2.5)}
CENTERS = np.random.default_rng(1).uniform(-1, 1, (9, 3))


def every_piece():
    """Each kind with each of its options, on three inputs."""
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.uniform(-1, 1, shape)

    pieces = {"identity": Map(), "columns": Map(columns=[2, 2, 0, 1], low=[0, -np.inf, 0, -1])}
    for name in ("identity", "relu", "tanh", "elu", "silu", "gelu"):
        pieces[f"{name} layer"] = Layer(3 * draw(3, 2), draw(2), name)
    for name in ("log", "exp", "asinh", "square", "sqrt"):
        low = 0.0 if name == "sqrt" else 0.1
        pieces[name] = Map(name, None, draw(3), 1 + draw(3), low, 0.9, draw(3), 0.3)
    pieces["indicator"] = Map("indicator", low=0)
    pieces["floor"] = Map("floor", center=0.123, factor=1.7, scale=3.0)
    for name in PROFILES:
        pieces[name] = KernelExpansion(CENTERS, draw(9, 2), name)
        pieces[f"{name} product"] = KernelExpansion(CENTERS, draw(9, 2), name, [0.2, 1.0, 0.0])
    pieces["polynomial"] = Polynomial(rng.integers(0, 12, (9, 3)) * (draw(9, 3) > 0), draw(9, 2))
    pieces["constant"] = Polynomial([[0, 0, 0]], [[2.0]])
    two, other = pieces["matern"], pieces["polynomial"]
    pieces["chain"] = Chain([pieces["asinh"], two, Layer(draw(2, 4), draw(4), "tanh")])
    pieces["sum"] = Sum([two, other, two], [0.3, -2, 1])
    pieces["resample"] = Chain([Layer(draw(3, 7), draw(7)), Resample([-0.5, 0, 0.1, 0.8])])
    pieces["short resample"] = Resample([-0.5, 0.5])
    pieces["product"] = Product([Map(columns=[1]), two, other])
    field = Layer(draw(3, 24), draw(24))
    for axis, length in enumerate([4, 2, 4]):
        shifted = Join([field, Map(columns=[0], scale=7.0)])
        pieces[f"shift {axis}"] = Chain([shifted, Shift((2, 3, 4), axis, length)])
    return pieces


PIECES = every_piece()


def surrogate_of(piece):
    return Surrogate(piece, Columns.of_floats(3), Outputs((piece.width(3),)))


@pytest.fixture(scope="module")
def whole():
    return surrogate_of(Join(list(PIECES.values())))


@pytest.fixture
def X(rng):
    return np.vstack([rng.uniform(-1.1, 1.1, (30, 3)), CENTERS[:2]])


@pytest.fixture(scope="module")
def mixed():
    """A 2 x 3 field of a number, a category and a flag, under names that are awkward in C."""
    frame = pd.DataFrame(
        {"m/s */ x": [0.5, 1.5, 2.5], "alloy": ["/* a", "é??/\n", "c\\"], "on": [True, False, True]}
    )
    features = Join([Map(columns=[0, 2]), Map("indicator", [1, 1, 1], center=[0, 1, 2])])
    layer = Layer(np.random.default_rng(0).normal(size=(5, 6)), np.zeros(6), "tanh")
    return Surrogate(Chain([features, layer]), Columns.of(frame), Outputs((2, 3))), frame


@pytest.mark.parametrize("profile", PROFILES)
def test_correlations_are_scikit_learns(X, profile):
    kernel, shares = PROFILES[profile], np.array([0.1, 0.6, 1.0])
    assert_allclose(correlation(X, CENTERS, profile), kernel(X, CENTERS), rtol=1e-13)
    factors = [1 - s + s * kernel(X[:, [j]], CENTERS[:, [j]]) for j, s in enumerate(shares)]
    assert_allclose(correlation(X, CENTERS, profile, shares), np.prod(factors, 0), rtol=1e-13)


@pytest.mark.parametrize("n_rows", [1, 32])
def test_legendre_terms_are_numpys(X, rng, n_rows):
    X, degrees = X[:n_rows], rng.integers(0, 40, (20, 3)) * rng.integers(0, 2, (20, 3))
    table = legendre.legvander(X, 40) * np.sqrt(2 * np.arange(41) + 1)
    assert_allclose(legendre_basis(X, degrees), table[:, range(3), degrees].prod(2), rtol=1e-10)


def test_resampling_is_numpys_interpolation(X):
    grid = np.array([-0.5, 0.2, 0.3])
    positions = np.hstack([X[:, ::-1], np.tile(grid, (len(X), 1))])
    expected = [np.interp(at, grid, x) for x, at in zip(X, positions, strict=True)]
    assert_allclose(Resample(grid)(np.hstack([X, positions])), expected, atol=1e-15)


def test_a_shift_is_exact_for_a_quadratic_and_level_beyond_the_ends():
    def field(rows, columns):
        return (1 + rows[:, None]) * (columns - 2.5) ** 2

    rows, offsets = np.arange(2.0), [1.3, 2.0, -50.0]
    X = np.array([[*field(rows, np.arange(8.0)).ravel(), offset] for offset in offsets])
    expected = [field(rows, np.maximum(np.arange(3) + offset, 0)).ravel() for offset in offsets]
    assert_allclose(Shift((2, 8), 1, 3)(X), expected, atol=1e-13)


@pytest.mark.parametrize("name", PIECES)
def test_torch_and_its_derivatives_agree(X, name):
    surrogate = surrogate_of(PIECES[name])
    module, x = surrogate.to_torch(), torch.tensor(X)
    assert_allclose(module(x), surrogate.predict(X), rtol=1e-12, atol=1e-13)
    slopes = torch.autograd.functional.jacobian(lambda x: module(x).sum(0), x)
    assert_allclose(surrogate.gradient(X), slopes.transpose(0, 1), rtol=1e-11, atol=1e-12)


def test_c_agrees(whole, X, tmp_path):
    X = np.vstack([X, [[300.0, -700.0, 1e4]]])
    assert_allclose(predict_in_c(whole, X, tmp_path), whole.predict(X), rtol=1e-11, atol=1e-13)


def test_results_depend_on_neither_batch_nor_thread(whole, rng):
    X = rng.uniform(-1.1, 1.1, (4500, 3))
    X.flags.writeable = False
    together, fresh = whole.predict(X), pickle.loads(pickle.dumps(whole))
    with ThreadPoolExecutor(4) as threads:
        alone = list(threads.map(fresh.predict, X[::50, None]))
    assert_allclose(np.vstack(alone), together[::50], rtol=1e-11, atol=1e-13)
    assert_allclose(whole.gradient(X[:600])[-3:], whole.gradient(X[597:600]), atol=1e-11)


def test_categories_and_fields_in_every_form(mixed, tmp_path):
    surrogate, frame = mixed
    points = surrogate.columns.encode(frame)
    features = np.column_stack([points[:, [0, 2]], np.eye(3)[points[:, 1].astype(int)]])
    weights = surrogate.piece.pieces[1].weights
    expected = np.tanh(features @ weights).reshape(3, 2, 3)
    for table in (frame, frame.iloc[:, ::-1], pl.DataFrame(frame.to_dict("list"))):
        assert_allclose(surrogate.predict(table), expected)
    assert_allclose(surrogate.to_torch()(torch.tensor(points)), expected)
    assert_allclose(predict_in_c(surrogate, frame, tmp_path), expected)
    slopes = uq.gradient(surrogate, frame)
    assert_allclose(slopes[..., 0], (1 - expected**2) * weights[0].reshape(2, 3))
    assert_array_equal(slopes[..., 1], 0)


def test_an_unknown_level_is_never_a_number(mixed, tmp_path):
    surrogate, frame = mixed
    with pytest.raises(ValueError, match="brass"):
        surrogate.predict(frame.assign(alloy="brass"))
    points = np.array([[1, code, 0] for code in (-1, 0.5, 3)])
    assert surrogate.to_torch()(torch.tensor(points)).isnan().all()
    surrogate.to_c(source := tmp_path / "wing.c", name="wing")
    assert np.isnan(compile_c(source, "wing")(points, 6)).all()
    header = source.read_text(encoding="utf-8").partition("#include")[0]
    assert "x[1]  'alloy', category" in header
    assert f"{surrogate.columns.levels[1].index(frame.alloy[2])} = {frame.alloy[2]!r}" in header


@pytest.mark.parametrize("name", ["", "2d", "a b", "f(void); int g", "é", "double", "exp", "y1", 3])
def test_a_name_that_c_cannot_take_is_refused(whole, tmp_path, name):
    with pytest.raises(ValueError, match="name"):
        whole.to_c(tmp_path / "f.c", name)
    assert not list(tmp_path.iterdir())


def test_a_shared_piece_is_exported_once(X, tmp_path):
    piece = PIECES["gaussian"]
    for _ in range(8):
        piece = Sum([piece, piece], [0.25, 0.75])
    surrogate = surrogate_of(piece)
    assert_allclose(predict_in_c(surrogate, X, tmp_path), PIECES["gaussian"](X))
    assert (tmp_path / "surrogate.c").read_text().count("static void") == 9
    assert len(list(surrogate.to_torch().buffers())) < 12


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_traces_and_exports_keep_a_free_batch_size(whole, mixed, X):
    for surrogate, points in ((whole, X), (mixed[0], np.tile([[0.3, 2, 1], [1, 0, 0]], (9, 1)))):
        module, x = surrogate.to_torch(), torch.tensor(points)
        free = ({0: torch.export.Dim("batch")},)
        exported = torch.export.export(module, (x[:5].clone(),), dynamic_shapes=free).module()
        for copy in (torch.jit.trace(module, x[:5]), exported, pickle.loads(pickle.dumps(module))):
            assert_allclose(copy(x), module(x), rtol=1e-12)
            assert_allclose(copy(x[:1]), module(x[:1]), rtol=1e-12)


@pytest.mark.filterwarnings("error")
def test_rounding_the_module_is_never_silent(whole, X):
    x = torch.tensor(X, dtype=torch.float32)
    assert_allclose(whole.to_torch()(x), whole.predict(x.numpy()), rtol=1e-11, atol=1e-13)
    for module in (
        torch.nn.Sequential(whole.to_torch()).float(),
        whole.to_torch().float().double(),
    ):
        with pytest.warns(UserWarning, match="float32"):
            module(x)


def test_the_module_stays_on_its_device(whole, X):
    assert whole.to_torch().to("meta")(torch.tensor(X, device="meta")).is_meta


@pytest.mark.parametrize(
    "make",
    [
        lambda: Layer(np.ones((2, 1)), [0]),
        lambda: Layer(np.ones((3, 1)), [0], "softmax"),
        lambda: Map(columns=[3]),
        lambda: Map(center=[1, 2]),
        lambda: Polynomial([[0, -1, 0]], [[1]]),
        lambda: KernelExpansion(CENTERS, np.ones((8, 1)), "gaussian"),
        lambda: Sum([Map(), Map(columns=[0])], [1, 1]),
        lambda: Chain([]),
        lambda: Resample([1, 0]),
        lambda: Shift((2,), 1, 2),
        lambda: Shift((3,), 0, 2),
        lambda: Product([Map(), Map(columns=[0, 1])]),
    ],
)
def test_pieces_that_do_not_fit_are_refused(make):
    with pytest.raises(ValueError, match="needs"):
        surrogate_of(make())


@pytest.mark.parametrize(("copies", "message"), [(1, "nested"), (2, "call at most")])
def test_depth_and_cost_are_limited(copies, message):
    piece = Map()
    for _ in range(60):
        piece = Chain([piece] * copies)
    with pytest.raises(ValueError, match=message):
        Surrogate(piece, Columns.of_floats(1), Outputs(()))


def test_no_name_that_the_c_headers_declare_is_accepted(tmp_path):
    if not (compiler := shutil.which("cc")):
        pytest.skip("needs a C compiler")
    headers = ("stdio", "stdlib", "string", "time", "ctype", "signal", "locale", "math")
    source = "".join(f"#include <{header}.h>\n" for header in headers)
    declarations = subprocess.check_output(
        [compiler, "-std=c99", "-E", "-P", "-"], input=source, text=True
    )
    names = set(re.findall(r"\b([a-z]\w*) ?\(", declarations))
    assert {"time", "free", "rand", "signal"} <= names
    surrogate = Surrogate(Map(), Columns.of(np.zeros((1, 1))), Outputs(()))
    for name in [*names, "errno", "FILE", "size_t"]:
        with pytest.raises(ValueError, match=f"'{name}' is taken"):
            surrogate.to_c(tmp_path / "model.c", name=name)
    surrogate.to_c(tmp_path / "model.c", name="time_surrogate")
