"""The amplifier example, from ``check`` to ``report``, killed once on the way."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from sklearn_cas4dl import load, make_pool
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.cli._study import StudyFile
from tests.paths import ROOT
from tests.processes import wait_until

EXAMPLE = ROOT / "examples" / "amplifier"
RUNS, BEFORE_THE_KILL = 100, 7


@pytest.mark.skipif(
    not shutil.which("ngspice") or sys.platform == "win32", reason="needs ngspice and a shell"
)
def test_the_amplifier(tmp_path, monkeypatch, capsys):
    study = shutil.copytree(EXAMPLE, tmp_path / "mon étude") / "study.toml"
    study.write_text(study.read_text().replace("jobs = 2\n", ""))
    assert main(["check", str(study)]) == 0

    # A stand-in notes each deck before ngspice runs it, and hangs once, to be killed there.
    log, hung, spy = tmp_path / "decks", tmp_path / "hung", tmp_path / "bin" / "ngspice"
    spy.parent.mkdir()
    log.touch()
    spy.write_text(f"""#!/bin/sh
        if [ $(wc -l < '{log}') = {BEFORE_THE_KILL} ] && mkdir '{hung}'; then sleep 600; fi
        cksum amplifier.cir >> '{log}'
        exec {shlex.quote(shutil.which("ngspice"))} "$@"
    """)
    spy.chmod(0o755)
    monkeypatch.setenv("PATH", f"{spy.parent}{os.pathsep}{os.environ['PATH']}")
    with subprocess.Popen([sys.executable, "-m", "sklearn_cas4dl", "run", study]) as process:
        try:
            wait_until(lambda: hung.exists() or process.poll() is not None, 300)
            assert main(["status", str(study)]) == 0
        finally:
            process.kill()
    assert re.search(f"{BEFORE_THE_KILL} of {RUNS} runs(.|\n)*is running", capsys.readouterr().out)
    assert main(["run", str(study)]) == 0
    decks = log.read_text().splitlines()
    assert len(decks) == len(set(decks)) == RUNS

    assert main(["report", str(study)]) == 0
    page, described = study.with_suffix(".html").read_text("utf-8"), StudyFile.read(study)
    reported = np.array(re.findall(r"The estimated error is ([^\s:]+)", page), dtype=float)
    fresh = make_pool(described.pool_inputs(), 256, random_state=1)
    squares = (load(described.model_file).predict(fresh) - described.oracle()(fresh)) ** 2
    measured = np.sqrt([squares[:, 0].mean(), squares[:, 1:].mean()])
    # Corners hold most of the gain's error, so a few hundred runs measure it only roughly.
    assert (measured / reported < [4, 2]).all(), (reported, measured)
    # The estimate rests on tests that are a round old, so one study's can well be twice too high.
    assert (reported / measured < [4, 3]).all(), (reported, measured)
