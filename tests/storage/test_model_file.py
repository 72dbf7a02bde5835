"""Damaged, outsized and newer files, and the declarations that files are checked against."""

import dataclasses
import hashlib
import json
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl import (
    CommitteeRegressor,
    DNNRegressor,
    ModelFileError,
    Surrogate,
    load,
    make_pool,
    save,
)
from sklearn_cas4dl.persistence._records import all_records
from sklearn_cas4dl.storage import Decoder, Encoder, Field, Record, floats, number
from tests.helpers import quick_study, small_network, smooth

POOL = make_pool([(-1, 1)] * 2, 64, random_state=0)
LOADERS = (load, Surrogate.load)
ODD_VALUES = (None, -1, 0, 3, 10**12, 0.5, "", "tanh", True, [], {}, [[]], {"same": 0})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model = quick_study(estimator=CommitteeRegressor(1), oracle=smooth, n_samples=[12]).fit(POOL)
    save(model, path := tmp_path_factory.mktemp("saved") / "model.cas4dl")
    return model, path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "changed.cas4dl"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members, reseal=False):
    if reseal:
        sums = {name: hashlib.sha256(data).hexdigest() for name, data in members.items()}
        header = json.loads(members["model.json"]) | {"sha256": sums}
        members = members | {"model.json": json.dumps(header)}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def places_in(entry):
    for key in list(entry) if isinstance(entry, dict) else range(len(entry)):
        yield entry, key
        if isinstance(entry[key], dict | list):
            yield from places_in(entry[key])


def with_one_change(members, rng):
    name = rng.choice([name for name in members if name.endswith(".json")])
    document = json.loads(members[name])
    places = list(places_in(document))
    holder, key = places[rng.integers(len(places))]
    if rng.random() < 0.3:
        del holder[key]
    else:
        holder[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    return members | {name: json.dumps(document).encode()}


def attempt(loader, path):
    try:
        return loader(path)
    except ModelFileError:
        return None


def test_a_changed_file_is_refused_or_is_the_same_model(saved, path, rng):
    (model, original), refused = saved, 0
    whole, members, expected = original.read_bytes(), members_of(original), model.predict(POOL)
    for trial in range(200):
        if trial % 2:
            write(path, with_one_change(members, rng))
        else:  # half of these meet the zip's own directory
            at = rng.integers(len(whole) - 400 if trial % 4 else 0, len(whole))
            path.write_bytes(whole[:at] + rng.bytes(1) + whole[at + 1 :])
        for loader in LOADERS:
            if (copy := attempt(loader, path)) is not None:
                assert_array_equal(copy.predict(POOL), expected)
            refused += copy is None
    assert 200 < refused < 400


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_change_under_fresh_checksums_still_meets_the_schema(saved, path, rng):
    model, original = saved
    members, expected, refused = members_of(original), model.predict(POOL), 0
    for _ in range(100):
        changed = with_one_change({k: v for k, v in members.items() if k != "model.json"}, rng)
        write(path, members | changed, reseal=True)
        if (copy := attempt(load, path)) is not None:
            assert copy.predict(POOL).shape == expected.shape
        refused += copy is None
    assert refused > 70


def test_what_is_no_model_file_is_refused(saved, path):
    model, original = saved
    for content in (b"", original.read_bytes()[:-40], pickle.dumps(model)):
        path.write_bytes(content)
        for loader in LOADERS:
            with pytest.raises(ModelFileError, match="damaged"):
                loader(path)


def test_a_state_that_disagrees_with_its_surrogate_is_refused(path):
    save(small_network().fit(POOL, smooth(POOL)), path)
    members = members_of(path)
    members["surrogate.json"] = members["surrogate.json"].replace(b'"tanh"', b'"relu"')
    write(path, members, reseal=True)
    with pytest.raises(ModelFileError, match="does not predict what"):
        load(path)


def test_of_scikit_learn_only_estimators_are_built():
    with pytest.raises(ModelFileError, match="will not import"):
        Decoder(b"", all_records()).decode({"object": ["sklearn:Bunch", 0, {}]})


def test_a_newer_format_is_refused(path):
    write(path, {"model.json": json.dumps({"format": "sklearn_cas4dl.model", "version": 3})})
    for loader in LOADERS:
        with pytest.raises(ModelFileError, match="Upgrade"):
            loader(path)


def test_an_unknown_record_leaves_the_surrogate_usable(saved, path):
    model, members = saved[0], members_of(saved[1])
    members["state.json"] = members["state.json"].replace(b'"learner", "id"', b'"later", "id"')
    write(path, members, reseal=True)
    with pytest.raises(ModelFileError, match=r"later.*Upgrade"):
        load(path)
    assert_array_equal(Surrogate.load(path).predict(POOL), model.predict(POOL))


def overlapping_arrays():
    return json.dumps([{"array": ["<f8", [2**16], "C", 8 * k]} for k in range(2000)])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("entry", "n_bytes"),
    [
        ("null", 80 * 2**20),
        ("[" + "[]," * 2**21 + "[]]", 0),
        (json.dumps([{"array": ["<f8", [2**17], "C", 0]}] * 5000), 2**20),
        (overlapping_arrays(), 2**20),
        ("[" * 200_000 + "]" * 200_000, 0),
        ('{"array": ["O", [1], "C", 0]}', 8),
        ('{"object": ["user:collections.OrderedDict", 0, {}]}', 0),
        ('{"function": ["numpy", "load"]}', 0),
        ('{"sparse": [[1.0], [99], [0, 1], {"tuple": [1, 1]}]}', 0),
        ("5", 0),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_content_is_refused_in_little_memory(path, version, entry, n_bytes):
    header = f'{{"format": "sklearn_cas4dl.model", "version": {version}'
    members = {"arrays.bin": bytes(n_bytes)}
    if version == 1:
        write(path, members | {"model.json": f'{header}, "model": {entry}}}'})
    else:
        members |= {"model.json": f"{header}}}".encode(), "surrogate.json": entry.encode()}
        write(path, members, reseal=True)
    tracemalloc.start()
    try:
        for loader in LOADERS:
            with pytest.raises(ModelFileError):
                loader(path)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


def test_an_attribute_can_be_renamed_and_another_added():
    Old = dataclasses.make_dataclass("Old", ["_w"])
    New = dataclasses.make_dataclass("New", ["_weights", "gain"])
    encoder = Encoder([Record("member", Old, {"weights": Field(floats("n"), "_w")})])
    entry = json.loads(json.dumps(encoder.encode(Old(np.arange(3.0)))))

    def read(**fields):
        return Decoder(bytes(encoder.data), [Record("member", New, fields)]).decode(entry)

    new = read(weights=Field(floats("n"), "_weights"), gain=Field(number, default=2.0))
    assert (new._weights.tolist(), new.gain) == ([0, 1, 2], 2.0)
    with pytest.raises(ValueError, match=r"member\.gain is missing"):
        read(weights=Field(floats("n"), "_weights"), gain=number)
    with pytest.raises(ValueError, match=r"member\.weights: expected a length of 4"):
        read(weights=Field(floats(4), "_weights"), gain=Field(number, default=2.0))


def test_every_attribute_is_declared(saved, ishigami_study, field_study):
    undeclared, met = set(), set()

    class Auditor(Encoder):
        def _record(self, value, record):
            met.add(record.cls)
            names = record.undeclared(record.attributes_of(value), type(value))
            undeclared.update(f"{record.name}.{name}" for name in names)
            return super()._record(value, record)

    for model in (
        saved[0],
        ishigami_study[0],
        field_study[0],
        quick_study(oracle=smooth).fit(POOL),
    ):
        Auditor(all_records()).encode(model)
    assert {CommitteeRegressor, DNNRegressor} <= met
    assert not undeclared
    assert len({record.name for record in all_records()}) == len(all_records())
