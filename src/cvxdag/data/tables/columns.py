"""The columns of a table: their names, their numbers, and which of them the options name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.arrays import Floats, Ints
from cvxdag.data.dataset import positions, require_unique
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.clock import Timeline
from cvxdag.data.tables.dates import trimmed_text
from cvxdag.data.tables.notation import Notation, choose_notations, is_numeric, is_yes_or_no, tidy
from cvxdag.data.tables.table import Cells, Table, is_text, sample_cells


@lru_cache(maxsize=2**14)
def as_words(name: str) -> str:
    """Return a name as lower-case words, so that SubjectID is "subject id"."""
    return " ".join(re.findall(r"[^\W_]+", tidy(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def id_values(cells: Cells, j: int) -> pd.Series:
    """Return a column of ids, with NaN for an empty cell."""
    column = cells.columns[j]
    if is_text(column):
        return trimmed_text(column).replace("", np.nan)
    return column.to_pandas()


def factorize_ids(ids: Sequence[pd.Series], rows: int) -> Ints:
    """Give each combination of ids a number, in the order in which they first appear."""
    codes = np.zeros(rows, dtype=np.int64)
    for column in ids:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
    return codes


def id_codes(cells: Cells, columns: Sequence[int]) -> Ints:
    """Number the combinations of ids in some columns."""
    if (key := tuple(columns)) not in cells.codes:
        cells.codes[key] = factorize_ids([id_values(cells, j) for j in columns], len(cells))
    return cells.codes[key]


class TableSchema:
    """Names, notations and converted values, worked out once from a table's sample.

    Attributes
    ----------
    names : list of str
        With x0, x1, ... for unnamed columns.
    labels : set of int
        Row labels, which are never series: an index, or a first column that alone has no name.
    chosen, excluded, time, recording, pivot : list of int
        The columns that the options name.
    find_time, find_recording : bool
        Whether these are left to be guessed.
    """

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.cells, self.options, self.given = table.sample, options, table.names
        self.labels = set(table.labels)
        self.names = [
            name or ("index" if j in self.labels else f"x{j}") for j, name in enumerate(table.names)
        ]
        self.chosen = positions(as_names(options.columns), self.names, "columns")
        unwanted = positions(as_names(options.exclude), self.names, "exclude")
        names = {self.names[j] for j in unwanted}
        self.excluded = [j for j, name in enumerate(self.names) if name in names]
        self.time, self.recording = self._keys("time"), self._keys("recording")
        self.pivot = self._keys("pivot")
        self.find_time = options.time is None or options.time is True
        self.find_recording = options.recording is None or options.recording is True

        wanted = self.chosen or sorted(set(range(len(self.names))) - set(self.excluded))
        # Columns that are not series, such as "status" after each one, may share a name.
        asked = {self.names[j] for j in self.chosen + self.recording + self.pivot}
        require_unique(name for name in table.names if name in asked)
        self._notations = choose_notations(
            self.cells, {j: self.names[j] for j in wanted + self.time}, table.delimiter, options
        )
        for j in self.chosen:
            if is_yes_or_no(self.raw(j)):
                self._notations[j] = replace(self._notations[j], answers=True)
        self._converted: dict[int, Floats] = {}
        # What `timeline.dates_in` found in each column, since parsing dates is slow.
        self.dates: dict[int, Timeline | None] = {}
        self._stray: dict[int, int] = {}
        self._numeric: dict[int, bool] = {}
        if len(self.given) > 1 and not self.given[0] and self.given[1] and self._is_whole(0):
            self.labels.add(0)
            self.names[0] = "x0" if "index" in self.names or self.chosen else "index"

    def _keys(self, option: str) -> list[int]:
        names = as_names(getattr(self.options, option))
        if names == ("none",) and "none" not in self.names:
            return []
        # An unnamed first column is called "index" once it proves to hold row labels.
        alias = "index" in names and "index" not in self.names and not self.given[0]
        return positions(names, ["index", *self.names[1:]] if alias else self.names, option)

    def _is_whole(self, j: int) -> bool:
        return self.is_numeric(j) and bool((np.nan_to_num(self.numbers(j)) % 1 == 0).all())

    def in_search_order(self) -> list[int]:
        """List the columns: a named or dated index first, bare labels and excluded ones last."""
        rank = {j: 0 if self.given[j] or not self.is_numeric(j) else 2 for j in self.labels}
        rank |= dict.fromkeys(self.excluded, 3)
        return sorted(range(len(self.names)), key=lambda j: rank.get(j, 1))

    def word(self, j: int) -> str:
        """Return a column's name as lower-case words."""
        return as_words(self.given[j])

    def raw(self, j: int) -> pa.Array:
        """Return the sample's cells of one column."""
        return self.cells.columns[j]

    def notation(self, j: int) -> Notation:
        """Return how a column writes its numbers."""
        if j not in self._notations:
            # A column that is not asked for must not be refused for its decimal mark.
            marks = [notation.decimal for notation in self._notations.values()]
            self._notations[j] = Notation("," if "," in marks else ".")
        return self._notations[j]

    def numbers(self, j: int, cells: Cells | None = None) -> Floats:
        """Return a column of the sample, or of other cells, with NaN for all but numbers."""
        if cells is not None and cells is not self.cells:
            return self.notation(j).convert(cells.columns[j])[0]
        if j not in self._converted:
            self._converted[j], stray = self.notation(j).convert(self.raw(j))
            self._stray[j] = int(np.count_nonzero(stray))
        return self._converted[j]

    def checked_numbers(self, j: int) -> Floats:
        """Return a column of the sample, refusing a stray word."""
        values = self.numbers(j)
        return self.notation(j).read(self.cells, j, self.names[j]) if self._stray[j] else values

    def is_numeric(self, j: int) -> bool:
        """Say whether at least half of a column's filled cells are numbers."""
        if j not in self._numeric:
            self._numeric[j] = self._is_mostly_numbers(j)
        return self._numeric[j]

    def _is_mostly_numbers(self, j: int) -> bool:
        column = self.raw(j)
        if not is_text(column):
            return is_numeric(column)
        if j not in self._converted and len(column) > 1000:
            # Parsing words and dates as numbers is slow, so a sample of the cells is tried first.
            sample = sample_cells(column, 200)
            if self.notation(j).convert(sample)[1].mean() > 0.8:
                return False
        values = self.numbers(j)
        return not self._stray[j] or int((~np.isnan(values)).sum()) >= self._stray[j]

    def is_empty(self, j: int) -> bool:
        """Say whether a column has no value in the sample."""
        return self.is_numeric(j) and bool(np.isnan(self.numbers(j)).all())
