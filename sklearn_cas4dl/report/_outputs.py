"""The report's section on each output: its error, its leading inputs and its pictures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._core.drawing import bulk_limits, suits_log_axis
from .._core.typing import Array
from . import _pictures as pictures
from ._findings import Finding, sensitivities
from ._html import Picture
from ._inputs import InputSpace
from ._pictures import Layout
from ._verdict import counted, describe_bars, describe_error, quantity, worst

PLOTTED_OUTPUTS = 12
PLOTTED_INPUTS = 3
LISTED_INPUTS = 6
# An input is a leading one if it explains at least this share of the variance.
LEAST_SHARE = 0.005


@dataclass
class ShareRow:
    """An input's Sobol indices as text. ``bar`` is the total one as a number."""

    name: str
    total: str
    alone: str = ""
    bar: float | None = None


@dataclass
class OutputSection:
    title: str
    grade: str
    summary: str
    outliers: str
    shares: list[ShareRow]
    pictures: list[Picture]


@dataclass
class OutputSections:
    shown: list[OutputSection]
    n_left_out: int
    dependent_inputs: str


def describe_outputs(
    space: InputSpace, findings: list[Finding], layouts: Mapping[str, Layout]
) -> OutputSections:
    shown = worst(findings, PLOTTED_OUTPUTS)
    dependent_inputs = space.dependent_inputs()
    # Sobol indices need independent inputs.
    indices = {} if dependent_inputs else sensitivities(space.model, shown)
    sections = [
        _describe_output(space, finding, layouts[finding.name], indices.get(finding.name))
        for finding in shown
    ]
    return OutputSections(sections, len(findings) - len(shown), dependent_inputs)


def _describe_output(
    space: InputSpace, finding: Finding, layout: Layout, indices: tuple[Array, Array] | None
) -> OutputSection:
    """``indices`` are the first-order and the total Sobol indices, if the output has them."""
    title = finding.name
    if finding.unit not in ("", "1"):
        title += f" [{finding.unit}]"
    error = describe_error(finding, has_goal=space.model.goal is not None)
    summary = f"{error} {describe_bars(finding)}"
    outliers = _describe_outliers(space, finding)
    section = OutputSection(title, finding.grade, summary, outliers, shares=[], pictures=[])
    if finding.spread == 0:
        return section

    if indices is None:
        leading = space.ranked_by_response(finding.positions)
    else:
        first_order, total = indices
        leading = _leading_inputs(total)
        section.shares = _list_shares(space, leading, first_order, total)
    section.pictures += _draw_responses(space, finding, layout, leading[:PLOTTED_INPUTS])
    if len(finding.checks) and not finding.is_exact:
        section.pictures += _draw_predictions(space, finding, layout)
    return section


def _describe_outliers(space: InputSpace, finding: Finding) -> str:
    """Name the runs far from all others: a misread or unconverged result spoils a model."""
    results = finding.results
    limits = bulk_limits(results, suits_log_axis(results))
    if not limits:
        return ""
    low, high = limits
    excess = np.nan_to_num(np.fmax(low - results, results - high))
    n_far = int((excess > 0).any(axis=1).sum())
    if not n_far:
        return ""
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    point = space.describe(space.columns.encode(space.model.X_)[row], exact=True)
    return (
        f"{counted(n_far, 'run')} gave a result far from the rest. The farthest is "
        f"{quantity(results[row, column], finding.unit, 6)}, at {point}. Check that it is real."
    )


def _leading_inputs(total: Array) -> Array:
    ranked = np.argsort(-total, kind="stable")
    n_leading = np.clip(np.sum(total >= LEAST_SHARE), 1, LISTED_INPUTS)
    return ranked[:n_leading]


def _list_shares(
    space: InputSpace, leading: Array, first_order: Array, total: Array
) -> list[ShareRow]:
    # Both are estimates, so by chance a first-order index can come out above the total one.
    alone = np.minimum(first_order, total)
    rows = [
        ShareRow(space.axes[j].name, f"{total[j]:.0%}", f"{alone[j]:.0%}", bar=total[j])
        for j in leading
    ]
    others = np.delete(total, leading)
    if len(others):
        most_percent = max(np.ceil(100 * others.max()), 1)
        rows.append(ShareRow(counted(len(others), "other input"), f"at most {most_percent:.0f}%"))
    return rows


def _draw_responses(
    space: InputSpace, finding: Finding, layout: Layout, inputs: Array
) -> Iterator[Picture]:
    name = finding.name
    sweeps = [space.sweep(j, finding.positions) for j in inputs]
    if not layout.shape:
        caption = f"How {name} responds to each leading input."
        if space.is_at_answer:
            caption += " Dashed lines mark the answer."
        if not all(sweep.is_inside.all() for sweep in sweeps):
            caption += " Grey parts lie outside the pool, or where runs fail."
        yield Picture(pictures.scalar_response(finding, sweeps), caption)
        return

    caption = f"How {name} changes across the range of each leading input."
    if len(layout.shape) == 1:
        yield Picture(pictures.curve_response(finding, layout, sweeps), caption)
    else:
        yield _draw_held_field(space, finding, layout)
        yield Picture(pictures.field_response(finding, layout, sweeps), caption)


def _draw_held_field(space: InputSpace, finding: Finding, layout: Layout) -> Picture:
    (mean,), (std,) = space.predict(space.middle[None], finding.positions)
    caption = f"{finding.name} with all inputs at their held values."
    if len(layout.shape) > 2:
        caption += " It is cut through the middle of its further dimensions."
    return Picture(pictures.field(finding, layout, mean, std), caption)


def _draw_predictions(space: InputSpace, finding: Finding, layout: Layout) -> Iterator[Picture]:
    if len(layout.shape) == 1:
        is_kept = np.isin(finding.positions, space.model.forecasts_["outputs"])
        caption = "The last runs, and what the model had predicted for them."
        yield Picture(pictures.last_curves(finding, layout, is_kept), caption)
    runs = counted(len(finding.checks), "run")
    caption = f"Predictions of {finding.name} against the results, in the last {runs}."
    yield Picture(pictures.validation(finding), caption)
