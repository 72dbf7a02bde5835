"""`write_report`: gathers what ``templates/page.html`` shows."""

import datetime
import math
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import __version__
from .._core.files import replacing
from .._core.validation import import_extra
from ..goals._protocol import GoalReport
from . import _pictures as pictures
from ._failures import describe_failed_runs
from ._findings import FAIR_ERROR, GOOD_ERROR, Finding, check_names, find, progress
from ._html import Picture, render
from ._inputs import InputSpace
from ._outputs import describe_outputs
from ._pictures import Layout
from ._verdict import (
    counted,
    describe_progress,
    describe_runs,
    goal_report,
    grade_answer,
    learner_warnings,
    percent,
    quantity,
)

# The top of the page names up to this many outputs, and counts more.
NAMED_OUTPUTS = 6
# A table with more rows than this is set in two halves, side by side.
LONG_TABLE = 16
PLOT_STYLE = {
    "font.size": 9.5,
    "axes.formatter.limits": (-3, 5),
    "figure.constrained_layout.wspace": 0.05,
}
GRADES = ("good", "untested", "doubtful", "fair", "poor", "unknown")


def write_report(
    model: Any,
    path: str | os.PathLike[str],
    *,
    title: str = "Study",
    inputs: Sequence[Any] | Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    grids: Mapping[str, Any] | None = None,
) -> None:
    """Write one self-contained HTML page on what a study found, and how far to trust it.

    It opens with the date, the goal's answer with its grade, and the inputs. Then come each
    output's error, its response to its leading inputs and its predictions against the results, the
    error by round, and the failed runs. It makes no run, and needs the ``plot`` extra.

    Parameters
    ----------
    model : CAS4DLRegressor
        A fitted study, from `fit`, from `tell` or from a file.
    path : str or path-like
        The file to write.
    title : str, default="Study"
        The page's heading.
    inputs : sequence or dict, optional
        The bounds and distributions that `make_pool` was given. By default the page shows the
        ranges that the pool covers.
    units : dict, optional
        The unit of each input or output that has one, by name.
    grids : dict, optional
        By an output's name, a field's shape, such as ``(24, 24)``, or a curve's label and values
        of x, such as ``("time", times)``. Those may be dates. A calibration's curves have the
        positions of its observations by default.
    """
    import_extra("matplotlib", "plot")
    findings = find(model, units)
    answer = goal_report(model, units)
    grids = check_names(grids, "grids", [finding.name for finding in findings])
    if answer:
        grids = {**answer.grids, **grids}
    layouts = {
        finding.name: Layout.of(finding, model.y_.shape[1:], grids.get(finding.name))
        for finding in findings
    }
    space = InputSpace(model, inputs, units, answer.point if answer else None)
    has_goal = model.goal is not None
    style = import_extra("matplotlib.style", "plot").context(PLOT_STYLE, after_reset=True)
    with replacing(path) as file, style, warnings.catch_warnings():
        # A name that the font lacks still stands in the page's own text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page = render(
            "page.html",
            title=title,
            date=datetime.date.today().isoformat(),
            answer=answer,
            grade=grade_answer(answer),
            is_held_at_answer=space.is_at_answer,
            runs=describe_runs(model),
            learner_warnings=learner_warnings(model),
            tally=_tally_grades(findings),
            inputs=_tabulate_inputs(space),
            goal_pictures=list(_draw_goal(model, answer, units or {}, grids)),
            has_goal=has_goal,
            accuracy=LongTable([_accuracy_row(finding, has_goal) for finding in findings]),
            good_error=f"{GOOD_ERROR:.0%}",
            fair_error=f"{FAIR_ERROR:.0%}",
            outputs=describe_outputs(space, findings, layouts),
            progress=describe_progress(model, findings, answer),
            progress_picture=_draw_progress(model),
            failures=describe_failed_runs(space),
            version=__version__,
        )
        file.write(page.encode(errors="backslashreplace"))


class LongTable:
    """Rows of cells by their columns' titles, in one or two ``parts``. No column is empty."""

    def __init__(self, rows: list[dict[str, str]]) -> None:
        self.titles = [title for title in rows[0] if any(row[title] for row in rows)]
        self.parts = [rows]
        if len(rows) > LONG_TABLE:
            half = math.ceil(len(rows) / 2)
            self.parts = [rows[:half], rows[half:]]


def _tally_grades(findings: list[Finding]) -> list[tuple[str, str]]:
    """Return pairs of an output's name, or a count of outputs, and the grade."""
    if len(findings) <= NAMED_OUTPUTS:
        return [(finding.name, finding.grade) for finding in findings]
    counts = Counter(finding.grade for finding in findings)
    return [(counted(counts[grade], "output"), grade) for grade in GRADES if counts[grade]]


def _tabulate_inputs(space: InputSpace) -> LongTable:
    rows = [
        {
            "Input": axis.name,
            "Range": axis.extent,
            "Unit": axis.unit,
            "Distribution": axis.law,
            "Held at": axis.format(held_value),
        }
        for axis, held_value in zip(space.axes, space.middle, strict=True)
    ]
    return LongTable(rows)


def _accuracy_row(finding: Finding, has_goal: bool) -> dict[str, str]:
    error = share = foretold = coverage = ""
    if finding.is_computed:
        error = "none: a formula"
    elif np.isfinite(finding.share):
        error = quantity(finding.error, finding.unit)
        share = percent(finding.share)
        if finding.curve is not None and not finding.is_exact and not has_goal:
            foretold = percent(finding.curve.at(2))
    if finding.bars_held is not None and not finding.is_exact and finding.spread != 0:
        coverage = f"{finding.validation.coverage:.0%} in {len(finding.checks)} runs"
    return {
        "Output": finding.name,
        # A goal spends no runs on the pool at large, so it earns no grade there.
        "Grade": "" if has_goal else finding.grade,
        "Error": error,
        "Of its spread": share,
        "With twice the runs": foretold,
        "Its 95% bars covered": coverage,
    }


def _draw_goal(
    model: Any, answer: GoalReport | None, units: Mapping[str, str], grids: Mapping[str, Any]
) -> Iterator[Picture]:
    """Draw the goal's own displays. The first line of each one's docstring is its caption."""
    if answer is None:
        return
    displays: Sequence[Any] = answer.displays
    for display in displays:
        figure = pictures.empty_figure()
        display._for_report(model, figure, units, grids)
        description = display.__doc__ or display.__name__
        yield Picture(figure, description.strip().splitlines()[0])


def _draw_progress(model: Any) -> Picture | None:
    runs, errors = progress(model)
    if len(runs) < 2:
        return None
    subject = "Error" if model.goal is None else "Uncertainty of the answer"
    return Picture(pictures.error_by_round(runs, errors, subject), f"{subject} after each round.")
