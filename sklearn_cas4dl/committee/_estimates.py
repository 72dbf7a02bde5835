"""The error that a committee expects of itself."""

import numpy as np

from .._core.norms import squared_norms
from .._core.typing import Array
from ._block import Block
from ._lesson import Lesson
from ._settings import Settings


def error_shares(
    blocks: list[Block], lessons: list[Lesson], settings: Settings, measure: str
) -> Array:
    """Return what each block adds to the squared error: "l2", over the "spread", or "relative".

    A field counts as one, and so does each other output.
    """
    counts = np.array([1 if block.is_field else len(block.positions) for block in blocks])
    pairs = zip(blocks, lessons, strict=True)
    squares = [_squared_error(block, lesson, settings, measure) for block, lesson in pairs]
    return counts / counts.sum() * squares


def _squared_error(block: Block, lesson: Lesson, settings: Settings, measure: str) -> float:
    panel = block.panel
    if measure == "relative":  # an error in the logarithm is a relative one
        weights = None if settings.gram is None else lesson.metric
        return float(np.average(panel.squared_errors * block.unit**2, weights=weights))
    squares, values = panel.squared_errors, lesson.Y
    if len(lesson.reference):
        values = np.vstack([panel.piece(lesson.reference), values])
    if settings.is_relative:
        squares, values = _from_logarithms(block, lesson, values)
    if measure == "spread":
        values = values - values[0]
        values -= lesson.measure @ values
    if not block.is_field:
        sizes = lesson.measure @ values**2
        return float(np.mean(squares / np.where(sizes > 0, sizes, np.inf)))
    error = lesson.metric @ squares * _off_diagonal_factor(panel.left_out, lesson)
    size = lesson.measure @ squared_norms(values, settings.gram)
    return float(abs(error / (size or np.inf)))


def _from_logarithms(block: Block, lesson: Lesson, learned: Array) -> tuple[Array, Array]:
    """Return each output's mean squared error, and its values, in a unit that cannot overflow."""
    panel, logs = block.panel, learned * block.unit
    values = np.exp(logs - (logs.max() if block.is_field else logs.max(0)))
    local = panel.left_out**2
    if len(lesson.reference):
        local = np.vstack([panel.mean_and_variance(lesson.reference)[1], local])
    local = local * panel.squared_errors / (lesson.measure @ local + 1e-300)
    return lesson.measure @ (local * (values * block.unit) ** 2), values


def _off_diagonal_factor(residuals: Array, lesson: Lesson) -> float:
    """Compare the residuals' norm with what the inner product's diagonal alone would give."""
    if lesson.gram is None:
        return 1.0
    by_diagonal = (residuals**2 @ lesson.metric).sum()
    return squared_norms(residuals, lesson.gram).sum() / (by_diagonal or 1.0)
