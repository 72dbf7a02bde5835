"""A benchmark is a module with a ``main``, and the ``TABLES`` and ``PICTURES`` of its results."""

# `all` measures them in this order, the most important first.
BENCHMARKS = (
    "emulators",
    "few_rows",
    "real",
    "size",
    "correlated_noise",
    "coverage",
    "gradients",
    "intervals",
    "stochastic",
    "goals",
    "network",
    "design",
)
# These read no tables of runs.
WITHOUT_FOLDER = ("correlated_noise", "goals", "design")
# These only print.
CHECKS = ("kills", "full_disks", "speed", "devices")
