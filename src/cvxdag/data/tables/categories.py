"""Columns of words, such as a mode of travel: fitted as indicators on request, else watched."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing.patterns import group_shares
from cvxdag.data.tables.columns import TableSchema, id_values
from cvxdag.data.tables.roles import Roles
from cvxdag.data.tables.table import Cells, Table, is_text

_MOST_LEVELS, _MOST_ROWS, _MOST_SERIES = 20, 5000, 200
# A category is named if it explains this share of two series, as it then makes them look linked.
_LEAST_SHARE = 0.05


def _words(cells: Cells, j: int) -> pd.Series:
    return id_values(cells, j).astype("string")


def _levels(cells: Cells, j: int) -> list[str]:
    """Return the words of a category, the commonest first, or nothing for another column."""
    if not is_text(cells.columns[j]) or len(cells.columns[j][:200].unique()) > 2 * _MOST_LEVELS:
        return []
    counts = _words(cells, j).value_counts(sort=False).sort_values(ascending=False, kind="stable")
    return list(counts.index) if 1 < len(counts) <= min(_MOST_LEVELS, len(cells) / 5) else []


def chosen_categories(columns: TableSchema, roles: Roles) -> list[int]:
    """Return the series that were asked for by name and are categories."""
    return [j for j in roles.series if not columns.is_numeric(j) and _levels(columns.cells, j)]


def indicator_names(table: Table, options: ReadOptions, categories: list[int]) -> list[str]:
    """Return the `columns` of the options, with each category as all its levels but the first."""
    levels = {table.names[j]: _levels(table.sample, j)[1:] for j in categories}
    return [
        spelled
        for name in as_names(options.columns)
        for spelled in ([f"{name}={level}" for level in levels.get(name, [])] or [name])
    ]


def wanted_indicators(table: Table, options: ReadOptions) -> dict[str, int]:
    """Find the `columns` such as "mode=bus" that the table lacks, and the column of each."""
    return {
        name: j
        for name in as_names(options.columns)
        if "=" in name and name not in table.names
        for j, own in enumerate(table.names)
        if name.startswith(f"{own}=") and is_text(table.sample.columns[j])
    }


def with_indicators(table: Table, wanted: dict[str, int]) -> Table:
    """Add columns that are 1 where a category has a level, and missing where it is."""
    columns = dict(table.sample.columns)
    for place, (name, j) in enumerate(wanted.items(), len(table.names)):
        matches = _words(table.sample, j) == name.removeprefix(f"{table.names[j]}=")
        columns[place] = pa.array(matches.to_numpy(float, na_value=np.nan), from_pandas=True)
    sample = replace(table.sample, columns=columns)
    return replace(table, names=(*table.names, *wanted), sample=sample)


def moving_categories(columns: TableSchema, roles: Roles) -> list[Finding]:
    """Warn of the categories that were left out although several series move with them."""
    left = [] if roles.pivot else [*roles.left.get("text", []), *roles.left.get("yes or no", [])]
    if not (left := [j for j in left if _levels(columns.cells, j)]):
        return []
    series, found = roles.series[:_MOST_SERIES], []
    X = np.array([columns.numbers(j)[:_MOST_ROWS] for j in series]).T
    ranks = pd.DataFrame(np.where(np.isfinite(X), X, np.nan)).rank()
    centred = (ranks - ranks.mean()).fillna(0.0).to_numpy()
    for j in left:
        groups = pd.factorize(_words(columns.cells, j)[:_MOST_ROWS], use_na_sentinel=False)[0]
        shares = group_shares(centred, groups, 1)
        moved = [columns.names[series[k]] for k in np.flatnonzero(shares > _LEAST_SHARE)]
        if len(moved) > 1:
            wanted = [columns.names[k] for k in sorted([*roles.series, j])]
            text = f"{columns.names[j]!r} was left out as text, but explains up to "
            text += f"{shares.max():.0%} of {listed(moved)}, which may make them look linked. "
            remedy = Option(columns=wanted if len(wanted) <= 12 else ...)
            found.append(
                Finding.of("category", moved, text, "Fit it too, by naming it in ", remedy)
            )
    return found
