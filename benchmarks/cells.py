"""How figures are summarised and written."""

import numpy as np
import pandas as pd

from .store import NoResults

METHOD_LABELS = {
    "default": "Ours",
    "uniform": "Ours, uniform",
    "gp": "GP",
    "gp-variance": "GP, variance",
    "kriging": "Kriging",
    "chaos": "Chaos",
    "mlp": "MLP",
    "sparse-grid": "Sparse grid",
}
GOOD_COVERAGE = (0.88, 0.995)


def short(error):
    return "n/a" if pd.isna(error) else f"{error:.1e}".replace("e-0", "e-").replace("e+0", "e")


def times(ratio):
    if pd.isna(ratio):
        return "n/a"
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def percent(share):
    return "n/a" if pd.isna(share) else f"{share:.1%}"


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def count(hits):
    return f"{hits.sum()} of {len(hits)}"


def column(table, method):
    """One method's results, where it has any."""
    if method not in table or table[method].isna().all():
        raise NoResults(method)
    return table[method].dropna()


def figures(*groups):
    """A two-column table of the rows that each function yields, until it lacks results."""
    rows, missing = [], NoResults("any figure")
    for group in groups:
        try:
            for label, value in group():
                rows.append((label, value if isinstance(value, str) else times(value)))
        except NoResults as lack:
            missing = lack
    if not rows:
        raise missing
    return pd.DataFrame(rows, columns=["Figure", "Value"])
