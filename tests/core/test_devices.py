import os
import subprocess
import sys

import pytest
import torch

from sklearn_cas4dl import CommitteeRegressor, DNNRegressor
from sklearn_cas4dl._core import devices
from sklearn_cas4dl.cli import main
from tests.helpers import smooth
from tests.paths import TESTS


def test_every_path_on_a_pretend_device():
    """Registering the device cannot be undone, so these tests get a process of their own."""
    paths = TESTS / "devices" / "test_paths.py"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", str(paths)],
        env=os.environ | {"TEST_DEVICE": "pretend"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-5000:]


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine's card works")
def test_auto_passes_over_a_card_that_does_not_work(pool, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with pytest.warns(UserWarning, match="sees a GPU but cannot use it"):
        model = DNNRegressor(4, max_iter=3).fit(pool, smooth(pool))
    assert model.device_ == "cpu"


def test_auto_takes_a_working_card_for_a_network_but_not_for_the_committee(pool, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_fault_of", lambda device: None)
    assert devices.resolve_device("auto") == "cuda"
    assert CommitteeRegressor().prepare(pool).device_ == "cpu"


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_study_file_with_a_missing_device_makes_no_run(tmp_path, capsys, command):
    mark = tmp_path / "ran"
    (tmp_path / "study.toml").write_text(
        f'command = ["touch", "{mark.as_posix()}", "{{{{a}}}}"]\nruns = 8\ndevice = "cuda:99"\n'
        '[inputs]\na = [1.0, 2.0]\n[outputs]\ny = { after = "y =" }\n'
    )
    assert main([command, str(tmp_path / "study.toml")])
    assert "Use 'auto' or 'cpu'" in capsys.readouterr().err
    assert not mark.exists()
