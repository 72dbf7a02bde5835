"""A benchmark is a module with a ``main``, and the ``TABLES`` and ``PICTURES`` of its results."""

BENCHMARKS = (
    "real",
    "ablation",
    "formulas",
    "cheaper_model",
    "gradients",
    "failing_region",
    "goals",
    "design",
    "bracket",
    "exceedance",
    "paper",
    "network",
    "cost",
    "speed",
    "devices",
    "prediction",
    "command",
    "kills",
    "full_disks",
    "parallel",
)
