"""How figures are summarised and written."""

import numpy as np
import pandas as pd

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
