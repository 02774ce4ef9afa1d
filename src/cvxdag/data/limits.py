"""Limits on the number of series, lags and windows."""

from cvxdag.core.findings import Finding, Option, refusal

MAX_SERIES = 10_000
# A table may have this many more columns than series, for its times, ids and remarks.
SPARE_COLUMNS = 100
MAX_LAGS = 1_000
MIN_WINDOWS = 3


def transposed_hint(rows: int, columns: int) -> str:
    """Return a sentence for a table so wide that time probably runs across it."""
    if rows == 0 or columns < max(20, 4 * rows):
        return ""
    text = f"The table has {rows:,} rows and {columns:,} columns, so it may be transposed. "
    remedy = "If time runs across the columns, pass ", Option(transposed=True), "."
    return Finding.of("transposed", (), text, *remedy)


def check_width(N: int, rows: int, *, spare: int = 0) -> None:
    """Refuse N columns if they exceed the limit on series by more than `spare`."""
    if MAX_SERIES + spare < N:
        hint = transposed_hint(rows, N)
        raise refusal(
            f"There are {N:,} series, and the limit is {MAX_SERIES:,}: their Gram matrix alone "
            f"would take {8 * N * N / 1e9:,.1f} GB.{' ' * bool(hint)}",
            hint,
        )
