from datetime import datetime, timedelta

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import lengths, noise, said, values

X = noise(25, 2).round(3)
ROWS = [[datetime(2024, 1, 1) + timedelta(i), *row] for i, row in enumerate(X.tolist())]
TABLE = [["date", "a", "b"], *ROWS]


def save(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_table_among_titles_totals_and_other_sheets(tmp_path):
    page = [["Report"], [], *TABLE[:9], [], *TABLE[9:], ["Total", 1, 2]]
    path = save(
        tmp_path, About=[["Version", 3]], Data=[[None, *row] for row in page], More=TABLE[:22]
    )
    dataset = read(path)
    assert dataset.names == ("a", "b")
    assert_array_equal(values(dataset), X)
    assert said(dataset, "sheet 'Data'")
    assert lengths(read(path, sheet="More")) == lengths(read(path, sheet=2)) == [21]
    with pytest.raises(InputError, match="Did you mean 'More'"):
        read(path, sheet="more")


def test_numbers_typed_as_text_beside_real_ones(tmp_path):
    rows = [
        [day, str(a).replace(".", ",") if i % 2 else a, b] for i, (day, a, b) in enumerate(ROWS)
    ]
    assert_array_equal(values(read(save(tmp_path, Data=[TABLE[0], *rows]))), X)


def test_a_stray_word_is_reported_with_its_row(tmp_path):
    rows = [*TABLE[:5], [ROWS[4][0], "oops", 1.5], *TABLE[6:]]
    with pytest.raises(InputError, match="Column 'a', row 6: 'oops'"):
        read(save(tmp_path, Data=rows))
