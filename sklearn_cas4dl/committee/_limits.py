"""The largest tables that a committee takes."""

MOST_ROWS = 200_000
MOST_INPUTS = 2_000
MOST_CELLS = 20_000_000


def check_size(n_rows: int, n_inputs: int) -> None:
    """Refuse a table of distinct rows that is beyond the limits, before any training."""
    if n_inputs > MOST_INPUTS:
        raise ValueError(
            f"X has {n_inputs:,} inputs, and a committee takes at most {MOST_INPUTS:,}. Reduce "
            "them first, as with PCA in a Pipeline, or use DNNRegressor."
        )
    most_rows = min(MOST_ROWS, MOST_CELLS // n_inputs)
    if n_rows > most_rows:
        raise ValueError(
            f"X has {n_rows:,} distinct rows, and with {n_inputs:,} inputs a committee takes at "
            f"most {most_rows:,}. Fit a sample of the rows, or use DNNRegressor."
        )
