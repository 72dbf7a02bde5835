"""A Sphinx extension that checks what the gallery's examples print.

The examples take minutes, so the tests do not run them a second time. A wrong result is a warning
here, and `make docs` fails on any warning.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

# For each example, a regular expression that its output must contain.
EXPECTED = {
    "plot_0_runaway": r"Adaptive.* error \S+e-0[45].*\nUniform.* error \S+e-0[123]",
    "plot_1_quick_start": r"Adaptive sampling, 200 runs: relative L2 error \S+e-0[4-9]",
    "plot_2_pipelines": r"R2 with 50 runs: 0\.99",
    "plot_3_sampler": r"Christoffel: median error \S+e-(0[7-9]|1)",
    "plot_4_pde": r"Bochner error \S+e-0[4-9]",
    "plot_5_sensitivity": r"indices: \[ ?0\.31\d* +0\.44",
    "plot_6_external_simulator": r"(?s)25 runs.*25 runs.*45 runs.*the beam buckled",
    "plot_7_cheaper_model": r"Both: error (\S+e-04|[12]\.\de-03)",
    "plot_8_adjoint": r"\(12, 12\)",
    "plot_9_own_network": r"tangent: relative L2 error \S+e-0[2-9]",
    "plot_goal_calibration": r"positive side: 0\.[45]\d\nConverged: True",
    "plot_goal_exceedance": r"80 runs: probability 0\.004[2-6]",
    "plot_goal_optimum": r"best value (27|26\.9)\S* at material = steel",
    "plot_stochastic": r"holds (8[5-9]|9\d)% of new days",
}
OUTPUT_BLOCK = re.compile(r"sphx-glr-script-out\s+\.\. code-block:: none\n((?:\n| {4}.*)*)")

logger = logging.getLogger(__name__)


def read_output(page: Path) -> str:
    """Return the lines that an example printed, from the page that the gallery wrote for it."""
    blocks = OUTPUT_BLOCK.findall(page.read_text("utf-8"))
    lines = [line.strip() for block in blocks for line in block.splitlines()]
    return "\n".join(line for line in lines if line)


def check_examples(app: Sphinx) -> None:
    settings = app.config.sphinx_gallery_conf
    if not settings["plot_gallery"]:
        return
    for script in sorted(Path(app.srcdir, settings["examples_dirs"]).glob("*.py")):
        was_run = re.search(settings["filename_pattern"], str(script))
        if not was_run:
            continue
        if script.stem not in EXPECTED:
            logger.warning("Add what %s must print to docs/check_gallery.py.", script.name)
            continue
        expected = EXPECTED[script.stem]
        output = read_output(Path(app.srcdir, settings["gallery_dirs"], f"{script.stem}.rst"))
        if not re.search(expected, output):
            logger.warning("%s should print %s, but printed:\n%s", script.name, expected, output)


def setup(app: Sphinx) -> dict[str, bool]:
    # The gallery runs the examples on the same event, at the default priority of 500.
    app.connect("builder-inited", check_examples, priority=600)
    return {"parallel_read_safe": True}
