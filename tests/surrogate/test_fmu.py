"""Exported units, as FMPy validates and simulates them."""

import shutil
import subprocess
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, Surrogate, cli, make_pool, save
from tests.exports import STRICT, compile_c
from tests.paths import FIXTURES

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

WIDTH, ALLOY, SAG = 'width "w" <mm>', "alloy & 'grade' */", "sag </Real> %s"
LEVELS = ["brass", 'steel "A" <1>', "tin"]
INPUTS = {WIDTH: (1, 5), ALLOY: LEVELS, "ribs": range(2, 7), "is_hot": [False, True]}


def beam(X):
    stiffness = X[WIDTH] * (1 + (X[ALLOY] == "tin")) + X.ribs + X.is_hot
    return {SAG: 1 / stiffness, "curve": np.sin(np.outer(stiffness, [0.1, 0.2, 0.3]))}


@pytest.fixture(scope="module")
def surrogate():
    study = CAS4DLRegressor(CommitteeRegressor(0), oracle=beam, n_samples=[24], random_state=0)
    return study.fit(make_pool(INPUTS, random_state=0)).freeze()


def variables(path):
    return {each.name: each for each in fmpy.read_model_description(path).modelVariables}


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_a_curve_and_every_kind_of_input(surrogate, tmp_path, interface):
    surrogate.to_fmu(path := str(tmp_path / "2 béams.fmu"))
    assert validate_fmu(path) == []
    X = make_pool(INPUTS, 4, random_state=1)
    expected = surrogate.predict(X)
    for point, values in zip(X.to_dict("records"), expected, strict=True):
        point[ALLOY] = LEVELS.index(point[ALLOY]) + 1
        result = fmpy.simulate_fmu(path, fmi_type=interface, start_values=point, solver="Euler")
        found = [result[name][-1] for name in surrogate.outputs.labels]
        assert_allclose(found, values, rtol=0, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_a_number_follows_its_inputs_in_time(tmp_path, rng, interface):
    X = rng.uniform(size=(20, 2))
    model = CommitteeRegressor(0).fit(X, np.exp(X[:, 0] * X[:, 1]))
    model.freeze().to_fmu(path := str(tmp_path / "time.fmu"))
    ramp = np.array([(0, 0.2, 0.8), (1, 0.7, 0.3)], [(n, float) for n in ("time", "x0", "x1")])
    result = fmpy.simulate_fmu(
        path, stop_time=1, fmi_type=interface, input=ramp, output=["x0", "x1", "y"]
    )
    points = np.column_stack([result["x0"], result["x1"]])
    assert np.ptp(points, axis=0).min() > 0.4
    assert_allclose(result["y"], model.predict(points), rtol=1e-9)
    first = variables(path)["x0"]
    assert 0 <= X[:, 0].min() - float(first.min) < 0.04
    assert 0 <= float(first.max) - X[:, 0].max() < 0.04


def test_names_ranges_and_units_come_through_a_saved_file(surrogate, tmp_path):
    save(surrogate, tmp_path / "beam.cas4dl")
    units = {WIDTH: "mm", "curve": "N<m>", "ribs": "pieces"}
    Surrogate.load(tmp_path / "beam.cas4dl").to_fmu(path := tmp_path / "beam.fmu", units=units)
    assert validate_fmu(str(path)) == []
    found = variables(path)
    assert list(found) == [*INPUTS, SAG, "curve[0]", "curve[1]", "curve[2]"]
    assert (found[WIDTH].min, found[WIDTH].max, found[WIDTH].unit) == ("1.0", "5.0", "mm")
    assert (found["ribs"].type, found["ribs"].min, found["ribs"].max) == ("Integer", "2", "6")
    assert [item.name for item in found[ALLOY].declaredType.items] == LEVELS
    assert found["curve[2]"].unit == "N<m>"


def test_the_unit_warns_beyond_its_range_and_refuses_an_unknown_level(surrogate, tmp_path, capsys):
    surrogate.to_fmu(path := str(tmp_path / "beam.fmu"))
    fmpy.simulate_fmu(path, start_values={WIDTH: 5.0})
    assert "outside" not in capsys.readouterr().out
    fmpy.simulate_fmu(path, start_values={WIDTH: 6.0})
    assert capsys.readouterr().out.count("outside the range") == 1
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(path, start_values={ALLOY: 4})


def test_without_a_compiler_the_source_is_whole(surrogate, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="no binary"):
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        surrogate.to_fmu(path := tmp_path / "beam.fmu")
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["modelDescription.xml", "sources/beam.c"]
        source = archive.extract("sources/beam.c", tmp_path)
    subprocess.run(["cc", *STRICT, "-fsyntax-only", source], check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"units": {"depth": "m"}}, "units names 'depth'"),
        ({"units": {WIDTH: "m\n"}}, "control character"),
        ({"ranges": {ALLOY: (0, 1)}}, "ranges names"),
        ({"ranges": {WIDTH: (5, 1)}}, "finite"),
    ],
)
def test_a_mistake_leaves_the_earlier_file(surrogate, tmp_path, arguments, message):
    (path := tmp_path / "beam.fmu").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        surrogate.to_fmu(path, **arguments)
    assert path.read_text() == "earlier"


def test_a_file_without_ranges_exports(tmp_path):
    Surrogate.load(FIXTURES / "v2_models" / "named.cas4dl").to_fmu(path := tmp_path / "old.fmu")
    assert validate_fmu(str(path)) == []
    assert all(each.min is None for each in variables(path).values())


def test_the_command_exports_by_suffix(tmp_path, capsys):
    folder = shutil.copytree(FIXTURES / "v2_studies" / "rod", tmp_path / "rod")
    study, surrogate = str(folder / "study.toml"), Surrogate.load(folder / "study.cas4dl")
    unit, source = tmp_path / "rod.fmu", tmp_path / "rod.c"
    assert cli.main(["export", study, str(unit)]) == 0
    assert cli.main(["export", study, "-o", str(source)]) == 0
    inputs = [variables(unit)[name] for name in surrogate.columns.names]
    assert all(each.min and each.max for each in inputs if each.type == "Real")
    start = np.array([[float(each.start) - (each.type == "Enumeration") for each in inputs]])
    result, expected = fmpy.simulate_fmu(str(unit)), surrogate.piece(start)
    assert_allclose([[result[name][-1] for name in surrogate.outputs.labels]], expected, rtol=1e-9)
    assert_allclose(compile_c(source)(start, surrogate.outputs.size), expected, rtol=1e-9)
    assert cli.main(["export", study, str(tmp_path / "rod.onnx")]) == 2
    assert ".c or .fmu" in capsys.readouterr().err
