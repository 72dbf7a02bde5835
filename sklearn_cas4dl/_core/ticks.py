"""Ticks whose labels keep clear of each other. This imports Matplotlib, so import it late."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.textpath import text_to_path

from .typing import Array

MOST_INTERVALS = 7
POINTS_AN_INCH = 72
# Neighbouring labels are at least this many times the font's size apart.
LEAST_GAP = 1.0
# An axis whose largest tick lies in this range is labelled without powers of ten.
PLAIN_RANGE = 1e-3, 1e6
# This many digits hide the rounding in a tick's position.
TICK_DIGITS = 12


class ShortFormatter(ticker.Formatter):
    """Write each tick in full, as ``12.05`` or ``6e-5``, so that none needs a common offset."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        sizes = np.abs(values)
        sizes = sizes[sizes > 0]
        least, greatest = PLAIN_RANGE
        # Beside a largest tick of 1, a smallest of 0.00000001 would not be read.
        is_plain = ((sizes > least / 100) & (sizes < greatest)).all() and (sizes >= least).any()
        return [self.fix_minus(_write(value, is_plain)) for value in values]


def _write(value: float, is_plain: bool) -> str:
    rounded = float(f"{value:z.{TICK_DIGITS}g}")
    if is_plain or not rounded:
        return np.format_float_positional(rounded, trim="-")
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "")


class RoomyLocator(ticker.Locator):
    """Place as many round numbers as have room for their labels, at the size that the axis has.

    Matplotlib's own locators take each label to be three characters wide, and on a short
    logarithmic axis they label every minor tick.
    """

    axis: Any

    def __init__(self, is_log: bool = False, is_whole: bool = False) -> None:
        self.is_log = is_log
        self.is_whole = is_whole

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())
        fitting: Array = np.empty(0)
        for choice in self._choices(low, high):
            ticks = np.asarray(choice)
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            # Two ticks give the scale. Where there is no room for two, one is better than none.
            if len(ticks) >= 2 and self._have_room(ticks):
                return ticks
            if len(ticks):
                fitting = ticks[[len(ticks) // 2]]
        return fitting

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if self.is_log:
            usual = ticker.LogLocator()
            usual.set_axis(self.axis)
            return usual.nonsingular(v0, v1)
        return super().nonsingular(v0, v1)

    def _choices(self, low: float, high: float) -> Iterator[Sequence[float] | Array]:
        """Give sets of round numbers, from the densest to the sparsest."""
        if self.is_log and high >= 5 * low:
            powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
            for multiples in (1, 2, 5), (1, 3):
                if len(multiples) * np.log10(high / low) <= MOST_INTERVALS:
                    yield np.outer(10**powers, multiples).ravel()
            for stride in range(1, len(powers)):
                yield 10 ** powers[powers % stride == 0]
        for n_intervals in range(MOST_INTERVALS, 0, -1):
            even = ticker.MaxNLocator(n_intervals, steps=[1, 2, 5, 10], integer=self.is_whole)
            yield even.tick_values(low, high)

    def _have_room(self, ticks: Array) -> bool:
        axis = self.axis
        font = axis.get_major_ticks(1)[0].label1.get_fontproperties()
        labels = axis.get_major_formatter().format_ticks(ticks)
        # Each label's extent along the axis, and the axis's length, in points.
        if axis.axis_name == "x":
            measure = text_to_path.get_text_width_height_descent
            extents = np.array([measure(label, font, ismath=False)[0] for label in labels])
            pixels = axis.axes.bbox.width
        else:
            extents = np.full(len(ticks), font.get_size())
            pixels = axis.axes.bbox.height
        length = POINTS_AN_INCH * pixels / axis.figure.dpi

        scale = axis.get_transform().transform
        centres = length * scale(ticks) / np.ptp(scale(axis.get_view_interval()))
        gaps = np.diff(centres) - (extents[:-1] + extents[1:]) / 2
        return bool((gaps >= LEAST_GAP * font.get_size()).all())
