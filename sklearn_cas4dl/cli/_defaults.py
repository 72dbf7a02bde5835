"""Noticing a ``default`` that stands in every run, as it does behind a misspelt title."""

from contextlib import closing

from ..journal import Journal
from ._study import StudyFile


def describe_constant_defaults(study: StudyFile) -> list[str]:
    """Return a warning for each output that no successful run has given another value."""
    rules = {name: rule for name, rule in study.settings["outputs"].items() if "default" in rule}
    if not rules or not study.journal.exists():
        return []
    with closing(Journal(study.journal)) as journal:
        if journal.outputs is None or journal.stored_columns is None:
            return []
        journal.columns = journal.stored_columns
        positions = journal.outputs.groups()
        runs = [run for run in journal.all_runs() if run.succeeded and not run.withdrawn]
    results = [run.y for run in runs if run.y is not None]

    warnings = []
    for name, rule in rules.items():
        if not results or name not in positions:
            continue
        if all((y[positions[name]] == rule["default"]).all() for y in results):
            warnings.append(
                f"{name} has its default, {rule['default']:g}, in every run. If the solver has "
                f"printed it, {rule['after']!r} may be misspelt: `cas4dl check` shows what is read."
            )
    return warnings
