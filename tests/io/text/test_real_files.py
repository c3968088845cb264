"""Text files and workbooks whose lines could be taken for something else."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from sktdpc_scale import InputError, cluster
from sktdpc_scale.io.text import parallel, reader
from tests.helpers import blobs
from tests.io.reading import read, saved

X = blobs(1500).round(3)
ROWS = [f"p{i},{x},{y}" for i, (x, y) in enumerate(X)]


def table(*more, rows=ROWS, header="name,x,y"):
    return saved("\n".join([header, *rows, *more]) + "\n")


def folder(*texts):
    Path("in").mkdir()
    for i, text in enumerate(texts):
        saved(text, f"in/{i}.csv")
    return "in"


SHOWN, UNSURE = "1.100,5;2.200,5\n" * 3, "1.100;2.200\n" * 3


@pytest.mark.parametrize(
    ("texts", "firsts"),
    [
        ([SHOWN, UNSURE], [1100.5, 1100]),
        ([UNSURE, SHOWN], [1100, 1100.5]),
        (["7;8\n" * 3, UNSURE, SHOWN], [7, 1100, 1100.5]),
        (["1,100.5;2.5\n" * 3, "1,100;2,200\n" * 3], [1100.5, 1100]),
        (["1,100\t2,200\n" * 3, "1,5\t2,5\n" * 3], [1.1, 1.5]),
        (["1.5,2.5\n" * 3, "1,100;2,200\n" * 3], [1.5, 1.1]),
    ],
)
def test_the_files_of_a_folder_share_their_decimal_mark(texts, firsts):
    assert read(folder(*texts))[::3, 0].tolist() == firsts


@pytest.mark.parametrize("missing", ["error", "skip"])
@pytest.mark.parametrize("marked", [slice(None), slice(0, 1), slice(5, 1400), slice(1200, 1201)])
def test_ticket_ids_are_rows_or_refused(marked, missing):
    ids = np.array([str(7 * i + 63) for i in range(len(X))], object)
    ids[marked] = "#" + ids[marked]
    name = table(rows=[f"{i},{x},{y}" for i, (x, y) in zip(ids, X, strict=True)], header="id,x,y")
    np.testing.assert_array_equal(read(name, comment="none", missing=missing), X)
    if marked == slice(None):
        np.testing.assert_array_equal(read(name, missing=missing), X)
        return
    with pytest.raises(InputError, match=r'line [\d,]+ starts with "#\d+".*comment='):
        read(name, missing=missing)
    np.testing.assert_array_equal(read(name, comment="#"), np.delete(X, marked, axis=0))


def test_a_ticket_with_a_blank_value_is_still_a_row():
    name = table("#9,,", rows=[f"#{row[1:]}" for row in ROWS])
    assert len(read(name, missing="skip")) == len(X) + 1


@pytest.mark.parametrize("apart", [1, 1000])
def test_two_stray_quotes_are_refused_with_the_line(apart):
    rows = [*ROWS]
    rows[200], rows[200 + apart] = '"' + rows[200], rows[200 + apart].replace(",", '",', 1)
    with pytest.raises(InputError, match=f"line 202 opens a quote.*up to line {202 + apart:,}"):
        read(table(rows=rows))


@pytest.mark.filterwarnings("error")
def test_an_address_on_several_lines_is_one_cell():
    rows = [f'{x},{y},"12, High St, 3\nUlm, 89073, DE"' for x, y in X]
    np.testing.assert_array_equal(read(table(rows=rows, header="x,y,address")), X)


@pytest.fixture(params=[False, True])
def in_parts(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(parallel, "FEWEST_BYTES", 0)
        monkeypatch.setattr(parallel, "PART_BYTES", 1)
        monkeypatch.setattr(reader, "PIECE_BYTES", 5000)


@pytest.mark.filterwarnings("ignore:.*holds totals")
@pytest.mark.parametrize(
    ("last", "is_row"),
    [
        ("Total,12.5,11.25", True),
        ("Sum,3,4", True),
        (f"Total,{X[:, 0].sum():.2f},{X[:, 1].sum():.0f}", False),
        (f"TOTAL:,{X[:, 0].sum()},{X[:, 1].mean()}", False),
        ("Total,,", False),
    ],
)
def test_a_place_called_total_is_a_row_unless_it_holds_the_sums(last, is_row, in_parts):
    assert cluster(table(last), tile_size=128).summary["n_rows"] == len(X) + is_row


@pytest.mark.parametrize("padding", ["", ",,"])
@pytest.mark.parametrize("header", [None, 1])
def test_a_header_in_one_cell_gives_the_names(padding, header):
    rows = [f"{i * 5 % 1499},{x},{y}" for i, (x, y) in enumerate(X)]
    name = table(rows=rows, header='"id,""x [nm]"",""y [nm]"""' + padding)
    np.testing.assert_array_equal(read(name, header=header), X)
    np.testing.assert_array_equal(read(name, header=header, columns=["x [nm]", "y [nm]"]), X)


@pytest.mark.parametrize("missing", ["error", "skip"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("notes", ["\nPixelSize : 0.1", ",\nPixelSize,0.1\n\nMade by, hand\n"])
def test_notes_below_an_empty_line_are_no_rows(missing, separator, notes):
    text = "\n".join(["x,y", *(f"{x},{y}" for x, y in X[:600]), notes]).replace(",", separator)
    with pytest.warns(UserWarning, match="lines from 603 on are notes"):
        np.testing.assert_array_equal(read(saved(text), missing=missing), X[:600])


@pytest.mark.parametrize("last", [["PixelSize : 0.1"], ["", "q,oops,2.5"], ["", "1.5"]])
def test_a_bad_last_line_that_may_be_a_row_is_an_error(last):
    with pytest.raises(InputError, match="line 1,50"):
        read(table(*last))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def test_rows_that_go_on_in_another_sheet_are_refused_until_one_is_named():
    first, second = ([["x", "y"], *part.tolist()] for part in (X[:30], X[30:50]))
    assert len(read(workbook(One=first, About=[["Made by"], ["hand"]]))) == 30
    with pytest.raises(InputError, match=r'to "Two".*book\.xlsx/One'):
        read(workbook(One=first, Two=[["Part 2"], *second]))
    np.testing.assert_array_equal(read("book.xlsx/two"), X[30:50])
    with pytest.raises(InputError, match=r'no sheet "Three"\. It has: "One", "Two"'):
        read("book.xlsx/Three")


def test_a_duration_may_pass_a_day():
    hours = [1, 24, 49.5, -2]
    rows = [[datetime.timedelta(hours=each)] for each in hours]
    text = saved("took,x\n1:00:00,1\n24:00:00,1\n2 days 01:30:00,1\n-2:00,1\n")
    for name in workbook(One=[["took", "x"], *([*row, 1] for row in rows)]), text:
        assert read(name, columns=["took"])[:, 0].tolist() == [3600 * each for each in hours]
