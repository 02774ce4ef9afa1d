import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cvxdag.data import read
from cvxdag.errors import InputError
from tests.data.support import noise, said, values

# Long enough that Arrow takes the first lines and the csv module the last.
X = (noise(60, 3) * [1, 3000, 10]).round(2)
BODY = "".join(",".join(f"{x:.2f}" for x in row) + "\n" for row in X)
CLEAN = "a,b,c\n" + BODY
LINES = CLEAN.splitlines(keepends=True)


def load(content, **options):
    return read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def written(cell, delimiter):
    rows = [delimiter.join(map(cell, row)) for row in X]
    return "\n".join([delimiter.join("abc"), *rows])


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "bars": CLEAN.replace(",", " | "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted": written(lambda x: f'"{x}"', ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas, quoted": written(lambda x: f'"{x}"'.replace(".", ","), ","),
    "thousands": written(lambda x: f'"{x:,.2f}"', ","),
    "thousands points": written(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), ";"),
    "thousands spaces": written(lambda x: f"{x:_.2f}".replace("_", "\u202f"), "\t"),
    "thousands apostrophes": written(lambda x: f"{x:_.2f}".replace("_", "'"), ";"),
    "accounts": written(lambda x: f"(${-x})" if x < 0 else f"${x}", ","),
    "percent": written(lambda x: f"{x * 100:.0f}%", ","),
    "fortran": written(lambda x: f"{x:.10E}".replace("E", "D"), " "),
    "minus sign": CLEAN.replace("-", "−"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Sales, by region\n\n" + CLEAN,
    "padded details": "Report,,\nRate,100,\n,,\n" + CLEAN,
    "comments": '# 5" disk\n# Made: 2024-01-01\n' + "".join([*LINES[:9], "# ok\n", *LINES[9:]]),
    "commented header": "# run 7\n# " + CLEAN,
    "many comments": "# key: 1, 2; 3\n" * 300 + CLEAN,
    "groups": "Inputs,Inputs,Output\n" + CLEAN,
    "units": "a,b,c\nm,kg,°C\n" + BODY,
    "empty lines": "".join([*LINES[:5], "\n", "  \n", *LINES[5:], "\n\n"]),
    "bare delimiters below": CLEAN + ",,\n" * 100,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": "a,b,c\n" + BODY.replace("\n", ",\n"),
    "footnote": CLEAN + "\nSource: the 2024 survey\n",
    "labelled total": CLEAN + "Total,1.5,2.5\n",
    "bare total": CLEAN + ",".join(f"{x:.2f}" for x in X.sum(axis=0)),
    "pandas index": pd.DataFrame(X, columns=list("abc")).to_csv(),
    "R row names": '"a" "b" "c"\n'
    + "".join(f'"{i}" {line}'.replace(",", " ") for i, line in enumerate(LINES[1:], 1)),
    "text with line breaks": "a,b,c,note\n" + BODY.replace("\n", ',"x,\ny"\n'),
    "colours": "shade,a,b,c\n" + "".join("#ffaa00," + line for line in LINES[1:]),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_reads_like_the_clean_one(variant):
    dataset = load(SAME[variant])
    assert dataset.names == ("a", "b", "c")
    assert_array_equal(values(dataset), X)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ("Température °C", "Größe", "coût €")),
        ("cp1251", ("температура", "давление", "влажность воздуха")),
        ("cp932", ("温度センサー", "湿度の平均", "気圧データ")),
        ("utf-8", ("=1+1", "<b>", "温度")),
        ("utf-8", ("% change", "NA", "2019")),
    ],
)
def test_names_survive(encoding, names):
    content = (",".join(names) + "\n" + BODY).encode(encoding)
    assert load(content).names == load(content, encoding=encoding).names == names


@pytest.mark.parametrize("top", ["", "A title\n", "# made: today\n"])
def test_no_header(top):
    dataset = load(top + BODY)
    assert dataset.names == ("x0", "x1", "x2")
    assert_array_equal(values(dataset), X)
    assert said(dataset, "no header")


@pytest.mark.parametrize("header", ["0,1,2", "1,2,3", "2019,2020,2021", "101,40500,307"])
def test_numeric_header(header):
    dataset = load(header + "\n" + BODY)
    assert dataset.names == tuple(header.split(","))
    assert_array_equal(values(dataset), X)
    assert len(values(load(header + "\n" + BODY, header=False))) == 61


@pytest.mark.parametrize("first", ["0,0,0", "1,0,-2", "1.5,,"])
def test_a_first_row_of_data_is_no_header(first):
    assert len(values(load(first + "\n" + BODY))) == 61
    assert_array_equal(values(load("1,0,-2\n" + BODY, header=True)), X)


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "null", "#N/A", "#DIV/0!", "-", ".", "?"])
@pytest.mark.parametrize("row", [0, 7, 59])
def test_spellings_of_missing(word, row):
    lines, expected = LINES.copy(), X.copy()
    lines[row + 1] = word + "," + lines[row + 1].partition(",")[2]
    expected[row, 0] = np.nan
    assert_array_equal(values(load("".join(lines))), expected)


@pytest.mark.parametrize("line", [2, 9, 61])
def test_a_stray_word_is_reported_with_its_line(line):
    lines = LINES.copy()
    lines[line - 1] = "1.5,broken,2.5\n"
    with pytest.raises(InputError, match=f"Column 'b', line {line + 2}: 'broken'"):
        load("Title\n\n" + "".join(lines))
    assert np.isnan(values(load("".join(lines), missing="broken"))[line - 2, 1])


@pytest.mark.parametrize("row", ["1.5,2.5\n", "1.5,2,000.5,3.5\n"])
def test_a_row_of_another_length_is_refused(row):
    with pytest.raises(InputError, match="on line 8"):
        load("".join([*LINES[:7], row, *LINES[7:]]))


def test_an_open_quote_is_refused():
    with pytest.raises(InputError, match="line 8"):
        load("".join([*LINES[:7], '1,2,"3\n', *LINES[7:]]))


def test_bare_delimiters_inside_are_a_missing_step():
    text = "".join([*LINES[:7], ",,\n", *LINES[7:]])
    assert np.isnan(values(load(text))[6]).all()
    assert_array_equal(values(load(text, empty_rows="skip")), X)
    assert np.isnan(values(load(text.replace(",,", ""), empty_rows="missing"))[6]).all()


def test_names_with_spaces_in_a_whitespace_table():
    body = BODY.replace(",", "  ")
    assert load("air temp  wind speed  rain\n" + body).names == ("air temp", "wind speed", "rain")
    with pytest.raises(InputError, match="5 words for 3 columns"):
        load("air temp wind speed rain\n" + body)


@pytest.mark.parametrize("form", ["%Y", "%Y-%m-%d"])
def test_dates_across_the_top_are_the_time(form):
    years = pd.date_range("2001", periods=6, freq="YS").strftime(form)
    wide = pd.DataFrame(noise(9, 6), columns=years, index=list("abcdefghi"))
    dataset = load(wide.to_csv())
    assert dataset.names == tuple("abcdefghi") and "transposed" in dataset.warnings[0]
    assert_array_equal(values(dataset), wide.T)


def test_one_column():
    assert_array_equal(values(load("x\n1,5\n-2,25\n3\n")).ravel(), [1.5, -2.25, 3])
    assert_array_equal(values(load('x\n1.5\n""\n\n3\n')).ravel(), [1.5, np.nan, 3])


def test_three_digits_after_a_mark_are_not_guessed():
    text = "a\tb\n1,234\t5\n987\t7\n2,500\t1\n"
    with pytest.raises(InputError, match="'1,234' is ambiguous"):
        load(text)
    assert values(load(text, decimal=","))[0, 0] == 1.234
    assert values(load(text, thousands=","))[0, 0] == 1234
    assert values(load(text.replace("\t7", "\t7.5")))[0, 0] == 1234
    assert values(load(text.replace("\t7", "\t7,5")))[0, 0] == 1.234
    with pytest.raises(InputError, match=r"'1\.234' is ambiguous"):
        load(text.replace("\t", ";").replace(",", "."))


def test_a_cell_with_the_other_mark_is_refused():
    with pytest.raises(InputError, match=r"line 4: '1,5'.*decimal="):
        load("a;b\n1.234;0.5\n2.345;0.25\n1,5;0.75\n3.456;0.125\n")


def test_overrides():
    text = "junk 1 2 3\n4 5 6\n" + CLEAN.replace(",", "~")
    assert_array_equal(values(load(text, delimiter="~", skip_rows=2, header=True)), X)
    for options, message in [
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "encoding="),
        ({"delimiter": "::"}, "one character"),
        ({"skip_rows": 500}, "no data"),
    ]:
        with pytest.raises(InputError, match=message):
            load("é" + CLEAN, **options)


def test_what_is_left_out_is_named():
    dataset = load("a,b,c,site,spare\n" + BODY.replace("\n", ",Köln,\n") + "Total,1,2,,\n")
    assert said(dataset, "'site' (text); 'spare' (empty)")
    assert said(dataset, "1 line below the table")
