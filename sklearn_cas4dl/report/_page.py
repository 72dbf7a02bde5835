"""The report's sections, from top to bottom."""

import datetime
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import __version__
from .._core.drawing import bulk_limits, literal, suits_log_axis
from .._core.files import replacing
from .._core.typing import Array
from .._core.validation import import_extra
from ..goals._protocol import GoalReport
from . import _pictures as pictures
from ._failures import failures_section
from ._findings import FAIR_ERROR, GOOD_ERROR, Finding, check_names, find, progress, sensitivities
from ._html import Html, document, figure, join, note, table, tag
from ._inputs import InputSpace
from ._pictures import Layout
from ._verdict import (
    counted,
    describe_bars,
    describe_error,
    describe_progress,
    describe_runs,
    goal_report,
    learner_warnings,
    percent,
    quantity,
    worst,
)

NAMED_OUTPUTS = 6  # at the top of the page
PLOTTED_OUTPUTS = 12
PLOTTED_INPUTS = 3
LISTED_INPUTS = 6
LEAST_SHARE = 0.005  # of the variance, for an input to be a leading one
LONG_TABLE = 16  # rows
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

    It opens with the date, the goal's answer and the inputs. Then come each output's error, its
    response to its leading inputs and its predictions against the results, the error by round,
    and the failed runs. It makes no run, and needs matplotlib.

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
        of x, such as ``("time", times)``.
    """
    import_extra("matplotlib", "plot")
    findings = find(model, units)
    grids = check_names(grids, "grids", [f.name for f in findings])
    layouts = {f.name: Layout.of(f, model.y_.shape[1:], grids.get(f.name)) for f in findings}
    space, answer = InputSpace(model, inputs, units), goal_report(model, units)
    style = import_extra("matplotlib.style", "plot").context(PLOT_STYLE, after_reset=True)
    with replacing(path) as file, style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has the name
        sections = [
            *_opening(title, model, findings, answer),
            *_inputs(space),
            *_goal_pictures(model, answer, units or {}),
            *_accuracy(model, findings),
            *_outputs(space, findings, layouts),
            *_progress(model, findings),
            *failures_section(space),
            note(f"Written by sklearn_cas4dl {__version__}."),
        ]
        file.write(document(title, sections).encode(errors="backslashreplace"))


def _opening(
    title: str, model: Any, findings: list[Finding], answer: GoalReport | None
) -> Iterator[Html]:
    yield tag("h1", title)
    yield note(f"Report of {datetime.date.today().isoformat()}")
    if answer is not None:
        yield tag("p", answer.headline, class_="box answer")
        for warning in answer.warnings:
            yield tag("p", tag("strong", "Warning: "), warning, class_="box warning")
        if answer.figures:
            yield table([], answer.figures)
    yield tag("p", describe_runs(model))
    for warning in learner_warnings(model):
        yield tag("p", tag("strong", "Warning: "), warning, class_="box warning")
    if answer is None:
        yield tag("p", "Accuracy:", *_tally(findings))


def _tally(findings: list[Finding]) -> Iterator[str]:
    counts = Counter(finding.grade for finding in findings)
    grades = [(f"{counted(counts[g], 'output')}: {g}", g) for g in GRADES if counts[g]]
    if len(findings) <= NAMED_OUTPUTS:
        grades = [(f"{finding.name}: {finding.grade}", finding.grade) for finding in findings]
    for text, grade in grades:
        yield " "
        yield tag("span", text, class_=f"grade {grade}")


def _long_table(header: list[str], rows: Sequence[Sequence[object]]) -> Html:
    """Leave out the empty columns, and set many rows in two halves side by side."""
    filled = [k for k in range(len(header)) if any(row[k] for row in rows)]
    header, rows = [header[k] for k in filled], [[row[k] for k in filled] for row in rows]
    if len(rows) <= LONG_TABLE:
        return table(header, rows)
    half = -(-len(rows) // 2)
    return tag("div", table(header, rows[:half]), table(header, rows[half:]), class_="halves")


def _inputs(space: InputSpace) -> Iterator[Html]:
    yield tag("h2", "Inputs")
    rows = [
        (axis.name, axis.extent, axis.unit, axis.law, axis.format(value))
        for axis, value in zip(space.axes, space.middle, strict=True)
    ]
    yield _long_table(["Input", "Range", "Unit", "Distribution", "Held at"], rows)
    yield note(
        "The pool is the set of points, within these ranges, from which runs were chosen. Where a "
        "picture varies one input, the others are held at the values in the last column."
    )


def _goal_pictures(
    model: Any, answer: GoalReport | None, units: Mapping[str, str]
) -> Iterator[Html]:
    if answer is None or not answer.displays:
        return
    yield tag("h2", "The runs behind the answer")
    labels = {literal(name): pictures.label(name, str(unit)) for name, unit in units.items()}
    displays: Sequence[Any] = answer.displays
    for display in displays:
        picture = display.from_estimator(model, ax=pictures.empty_figure()).figure_
        for axis in (axis for ax in picture.axes for axis in (ax.xaxis, ax.yaxis)):
            axis.set_label_text(labels.get(axis.get_label_text(), axis.get_label_text()))
        yield figure(picture, (display.__doc__ or display.__name__).strip().splitlines()[0])


def _accuracy(model: Any, findings: list[Finding]) -> Iterator[Html]:
    yield tag("h2", "Accuracy")
    if model.goal is not None:
        yield tag(
            "p",
            "These errors are over the whole pool, and matter if the model is used for other "
            "questions. They are not the uncertainty of the answer above, which the runs served.",
        )
    rows = [
        (
            f.name,
            tag("span", f.grade, class_=f"grade {f.grade}"),
            quantity(f.error, f.unit) if np.isfinite(f.share) else "",
            percent(f.share) if np.isfinite(f.share) else "",
            _coverage(f),
        )
        for f in findings
    ]
    header = ["Output", "Grade", "Error", "Of its spread", "Its 95% bars covered"]
    yield _long_table(header, rows)
    yield note(
        "An error is a root mean square over the pool. An output's spread is its standard "
        "deviation there, and its size its root mean square. An error is good up to "
        f"{GOOD_ERROR:.0%} of the spread, fair up to {FAIR_ERROR:.0%}, and poor beyond. A small "
        "one is doubtful if the error bars did not hold, and untested if too few runs tried them. "
        "None of this holds outside the pool, or where runs fail."
    )


def _coverage(finding: Finding) -> str:
    if finding.bars_held is None or finding.is_exact or finding.spread == 0:
        return ""
    return f"{finding.validation.coverage:.0%} in {len(finding.checks)} runs"


def _outputs(
    space: InputSpace, findings: list[Finding], layouts: dict[str, Layout]
) -> Iterator[Html]:
    yield tag("h2", "Outputs")
    shown = worst(findings, PLOTTED_OUTPUTS)
    if len(shown) < len(findings):
        yield tag("p", f"These are the {len(shown)} with the largest errors over their spread.")
    if dependent := space.dependent_inputs():
        shares = {}
        yield note(
            f"The inputs have no shares of the variance, as {dependent} depend on each other, and "
            "Sobol indices need independent inputs. The leading inputs are those that move the "
            "output most from the held values."
        )
    else:
        shares = sensitivities(space.model, shown)
        yield note(
            "An input's share is its Sobol index in the model, good to a few points: the part of "
            "the output's variance that it explains, with its interactions and alone."
        )
    yield note(
        "Bands and bars are 95% error bars. Each run was predicted before the model saw its "
        "result; runs go where the model is least sure, so they err more than typical points do."
    )
    for f in shown:
        yield tag("section", *_output(space, f, layouts[f.name], shares.get(f.name)))


def _output(
    space: InputSpace, finding: Finding, layout: Layout, shares: tuple[Array, Array] | None
) -> Iterator[Html]:
    yield tag("h3", finding.name, f" [{finding.unit}]" if finding.unit not in ("", "1") else "")
    sentences = f"{describe_error(finding)} {describe_bars(finding)}"
    yield tag("p", sentences, class_=f"box {finding.grade}")
    yield from _outliers(space, finding)
    if finding.spread != 0:
        yield from _response(space, finding, layout, shares)
    if len(finding.checks) and finding.spread != 0 and not finding.is_exact:
        yield from _predictions(space.model, finding, layout)


def _outliers(space: InputSpace, finding: Finding) -> Iterator[Html]:
    """Name the runs far from all others: a misread or unconverged result spoils a model."""
    results = finding.results
    if not (limits := bulk_limits(results, suits_log_axis(results))):
        return
    beyond = np.nan_to_num(np.fmax(limits[0] - results, results - limits[1]))
    if not (n_far := int((beyond > 0).any(axis=1).sum())):
        return
    row, column = np.unravel_index(beyond.argmax(), beyond.shape)
    point = space.describe(space.columns.encode(space.model.X_)[row], exact=True)
    yield tag(
        "p",
        f"{counted(n_far, 'run')} gave a result far from the rest. The farthest is "
        f"{quantity(results[row, column], finding.unit, 6)}, at {point}. Check that it is real.",
        class_="box fair",
    )


def _leading(total: Array) -> Array:
    ranked = np.argsort(-total, kind="stable")
    return ranked[: np.clip(np.sum(total >= LEAST_SHARE), 1, LISTED_INPUTS)]


def _shares_table(space: InputSpace, first: Array, total: Array) -> Html:
    leading = _leading(total)
    rows: list[Sequence[object]] = [
        (
            space.axes[j].name,
            join([tag("span", class_="bar", style=f"width: {9 * total[j]:.2f}rem"), share]),
            f"{min(first[j], total[j]):.0%}",
        )
        for j, share in ((j, f"{total[j]:.0%}") for j in leading)
    ]
    if len(rest := np.delete(total, leading)):
        most = max(np.ceil(100 * rest.max()), 1)
        rows.append((counted(len(rest), "other input"), f"at most {most:.0f}%", ""))
    return table(["Input", "Share with interactions", "Alone"], rows, class_="shares")


def _response(
    space: InputSpace, finding: Finding, layout: Layout, shares: tuple[Array, Array] | None
) -> Iterator[Html]:
    name, positions = finding.name, finding.positions
    if finding.grade == "poor":
        yield tag("p", "With so large an error, the simulator may not respond as the model does.")
    if shares is None:
        leading = space.ranked_by_response(positions)
    else:
        first, total = shares
        leading = _leading(total)
        yield _shares_table(space, first, total)

    sweeps = [space.sweep(j, positions) for j in leading[:PLOTTED_INPUTS]]
    if not layout.shape:
        caption = f"How {name} responds to each leading input."
        if not all(sweep.is_inside.all() for sweep in sweeps):
            caption += " Grey parts lie outside the pool, or where runs fail."
        yield figure(pictures.scalar_response(finding, sweeps), caption)
    elif len(layout.shape) == 1:
        caption = f"How {name} changes across the range of each leading input."
        yield figure(pictures.curve_response(finding, layout, sweeps), caption)
    else:
        (mean,), (std,) = space.predict(space.middle[None], positions)
        cut = " It is cut through the middle of its further dimensions." * (len(layout.shape) > 2)
        caption = f"{name} with all inputs at their held values.{cut}"
        yield figure(pictures.field(finding, layout, mean, std), caption)
        caption = f"How {name} changes across the range of each leading input."
        yield figure(pictures.field_response(finding, layout, sweeps), caption)


def _predictions(model: Any, finding: Finding, layout: Layout) -> Iterator[Html]:
    if len(layout.shape) == 1:
        kept = np.isin(finding.positions, model.forecasts_["outputs"])
        caption = "The last runs, and what the model had predicted for them."
        yield figure(pictures.last_curves(finding, layout, kept), caption)
    runs = counted(len(finding.checks), "run")
    caption = f"Predictions of {finding.name} against the results, in the last {runs}."
    yield figure(pictures.validation(finding), caption)


def _progress(model: Any, findings: list[Finding]) -> Iterator[Html]:
    yield tag("h2", "Would more runs help?")
    yield tag("p", describe_progress(model, findings))
    runs, errors = progress(model)
    if len(runs) > 1:
        subject = "Error" if model.goal is None else "Uncertainty of the answer"
        yield figure(pictures.error_by_round(runs, errors, subject), f"{subject} after each round.")
