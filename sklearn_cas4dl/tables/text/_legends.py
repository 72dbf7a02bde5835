"""The columns of Grace's .xvg files, which are named by the legends and the axes' labels."""

import re
from collections.abc import Sequence

from ._header import Names

LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', re.IGNORECASE)
AXIS_LABEL = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"', re.IGNORECASE)
TYPESETTING = re.compile(r"\\[sSN]")  # a subscript, a superscript, and their end


def legend_names(lines: Sequence[str]) -> Names:
    """What each column may be called, from x on; nothing, if the text has no such commands."""
    labels = {}
    legends: dict[int, str] = {}
    for text in lines:
        if not text.startswith("@"):
            continue
        label = AXIS_LABEL.match(text)
        if label:
            labels[label[1].lower()] = label[2]
        legend = LEGEND.match(text)
        if legend:
            curve = int(legend[1] or legend[2])
            if legends.setdefault(curve, legend[3]) != legend[3]:
                raise ValueError(f"curve {curve} has two legends; give the column's number instead")
    if not (labels or legends):
        return []
    # A single curve needs no legend.
    curves = [legends.get(k, "") for k in range(len(legends))] or [labels.get("y", "")]
    return [[name, TYPESETTING.sub("", name)] for name in (labels.get("x", ""), *curves)]
