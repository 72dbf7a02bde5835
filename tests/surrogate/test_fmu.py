"""Exported units, as FMPy validates and simulates them."""

import platform
import re
import shutil
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2Error
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, Surrogate, cli, make_pool, save
from sklearn_cas4dl.surrogate import Layer, Map
from sklearn_cas4dl.tables import Columns, Outputs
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


@pytest.fixture(scope="module")
def beam_unit(surrogate, tmp_path_factory):
    """Export once, from a saved file, as a committee takes seconds to compile."""
    folder = tmp_path_factory.mktemp("unit")
    save(surrogate, folder / "beam.cas4dl")
    units = {WIDTH: "mm", "curve": "N<m>", "ribs": "pieces"}
    Surrogate.load(folder / "beam.cas4dl").to_fmu(folder / "2 béams.fmu", units=units)
    return str(folder / "2 béams.fmu")


def variables(path):
    return {each.name: each for each in fmpy.read_model_description(path).modelVariables}


@pytest.mark.parametrize("interface", ["ModelExchange", "CoSimulation"])
def test_a_curve_and_every_kind_of_input(surrogate, beam_unit, interface):
    X = make_pool(INPUTS, 4, random_state=1)
    expected = surrogate.predict(X)
    for point, values in zip(X.to_dict("records"), expected, strict=True):
        point[ALLOY] = LEVELS.index(point[ALLOY]) + 1
        result = fmpy.simulate_fmu(
            beam_unit, fmi_type=interface, start_values=point, solver="Euler"
        )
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


def test_names_ranges_and_units_come_through_a_saved_file(beam_unit):
    assert validate_fmu(beam_unit) == []
    found = variables(beam_unit)
    assert list(found) == [*INPUTS, SAG, "curve[0]", "curve[1]", "curve[2]"]
    assert (found[WIDTH].min, found[WIDTH].max, found[WIDTH].unit) == ("1.0", "5.0", "mm")
    assert (found["ribs"].type, found["ribs"].min, found["ribs"].max) == ("Integer", "2", "6")
    assert [item.description for item in found[ALLOY].declaredType.items] == LEVELS
    assert found["curve[2]"].unit == "N<m>"


def test_the_unit_warns_beyond_its_range_and_refuses_an_unknown_level(beam_unit, capsys):
    fmpy.simulate_fmu(beam_unit, start_values={WIDTH: 5.0})
    assert "outside" not in capsys.readouterr().out
    fmpy.simulate_fmu(beam_unit, start_values={WIDTH: 6.0})
    assert capsys.readouterr().out.count("outside the range") == 1
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(beam_unit, start_values={ALLOY: 4})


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
        ({"units": {"ribs": "\0"}}, "control character"),
        ({"ranges": {ALLOY: (0, 1)}}, "ranges names"),
        ({"ranges": {WIDTH: (5, 1)}}, "finite"),
    ],
)
def test_a_mistake_leaves_the_earlier_file(surrogate, tmp_path, arguments, message):
    (path := tmp_path / "beam.fmu").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        surrogate.to_fmu(path, **arguments)
    assert path.read_text() == "earlier"


def test_the_c_header_gives_ranges_and_units_and_no_text_becomes_code(surrogate, tmp_path):
    source = tmp_path / "beam.c"
    units = {WIDTH: "m²", "ribs": "*/ #error /*", SAG: "??/\n\\", "curve": "N"}
    surrogate.to_c(source, units=units, ranges={"ribs": (1, 9)})
    header, _, _ = source.read_text(encoding="utf-8").partition("*/")
    assert f"x[0]  {WIDTH!r}, float, from 1 to 5, in 'm²'\n" in header
    assert "x[2]  'ribs', integer, from 1 to 9, in " in header
    assert "y[1] to y[3]  'curve', in 'N'\n" in header
    subprocess.run(["cc", *STRICT, "-fsyntax-only", source], check=True)


def logarithm():
    return Surrogate(Map("log"), Columns.of(np.ones((1, 1))), Outputs(()), np.array([[1.0], [2.0]]))


@pytest.mark.parametrize(
    ("interface", "status"), [("ModelExchange", fmi2Discard), ("CoSimulation", fmi2Error)]
)
def test_a_point_without_a_value_is_logged_under_a_declared_category(tmp_path, interface, status):
    path = str(tmp_path / "log.fmu")
    logarithm().to_fmu(path)
    logged = {}

    def log(environment, name, status, category, message):
        logged[status] = category.decode()

    with pytest.raises(FMICallException) as caught:
        fmpy.simulate_fmu(
            path, fmi_type=interface, start_values={"x0": -1}, logger=log, debug_logging=True
        )
    assert caught.value.status == status
    assert status in logged
    declared = {each.name for each in fmpy.read_model_description(path).logCategories}
    assert set(logged.values()) <= declared


def test_the_sources_of_two_units_link_into_one_program(tmp_path):
    for name in "wing", "tail":
        logarithm().to_fmu(tmp_path / f"{name}.fmu")
        fmpy.extract(tmp_path / f"{name}.fmu", tmp_path)
    (tmp_path / "main.c").write_text(
        "const char *wing_fmi2GetVersion(void), *tail_fmi2GetVersion(void);"
        "int main(void) { return *wing_fmi2GetVersion() != *tail_fmi2GetVersion(); }"
    )
    command = ["cc", "main.c", "sources/wing.c", "sources/tail.c", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.skipif(not shutil.which("cmake"), reason="FMPy compiles with CMake")
def test_an_importer_compiles_the_source(tmp_path):
    logarithm().to_fmu(tmp_path / "log.fmu")
    folder = fmpy.extract(tmp_path / "log.fmu", tmp_path / "log")
    shutil.rmtree(tmp_path / "log" / "binaries")
    build_platform_binary(folder)
    assert_allclose(fmpy.simulate_fmu(str(folder), start_values={"x0": 2})["y"], np.log(2))


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's folders")
@pytest.mark.parametrize(
    ("machine", "folders"), [("x86_64", {"linux64"}), ("aarch64", {"linux64", "aarch64-linux"})]
)
def test_a_binary_for_arm_is_also_where_the_standard_looks(tmp_path, monkeypatch, machine, folders):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    logarithm().to_fmu(tmp_path / "log.fmu")
    fmpy.extract(tmp_path / "log.fmu", tmp_path)
    assert {each.parent.name for each in tmp_path.glob("binaries/*/log.so")} == folders


def test_levels_and_their_types_are_distinct_modelica_identifiers(tmp_path):
    table = pd.DataFrame(
        {
            "2 alloys": pd.Categorical(["6061-T6", "mild steel", "brass"]),
            "a b": pd.Categorical(["in", "max", "钢"]),
            "a-b": pd.Categorical(["x+", "x-", "x_1"]),
        }
    )
    path = str(tmp_path / "levels.fmu")
    Surrogate(Layer(np.ones((3, 1)), np.zeros(1)), Columns.of(table), Outputs(())).to_fmu(path)
    assert validate_fmu(path) == []
    types = [variables(path)[name].declaredType for name in table]
    for names in [types, *(each.items for each in types)]:
        identifiers = {each.name for each in names if re.fullmatch(r"[A-Za-z]\w*", each.name, re.A)}
        assert len(identifiers - {"in", "max"}) == 3
    items = {item.description: item.name for item in types[0].items}
    assert items == {"6061-T6": "level_6061_T6", "brass": "brass", "mild steel": "mild_steel"}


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
    for each in inputs:
        if each.type == "Real":
            span = f"from {float(each.min):g} to {float(each.max):g}"
            assert f"{each.name!r}, float, {span}" in source.read_text()
    assert cli.main(["export", study, str(tmp_path / "rod.onnx")]) == 2
    assert ".c or .fmu" in capsys.readouterr().err
