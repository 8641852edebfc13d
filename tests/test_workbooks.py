"""Formulas and errors in spreadsheets, and in text that is exported from them."""

import csv
import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import transcribe as tr

SHEET = "xl/worksheets/sheet1.xml"
HEADER = ["place", "S", "I"]


def workbook(folder, rows, other=()):
    book = openpyxl.Workbook()
    for sheet, content in ((book.active, rows), (book.create_sheet("other"), other)):
        for row in content:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def export(folder, rows):
    with (folder / "table.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(row + [None] * (3 - len(row)) for row in rows)
    return folder / "table.csv"


def rewrite(path, pattern, replacement, part=SHEET):
    """openpyxl cannot store a formula's result, so tests put it in the XML."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[part], count = re.subn(pattern, replacement, parts[part])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def with_result(folder, attribute, result):
    path = workbook(folder, [HEADER, ["A", 1, 2], ["B", 3, "=B3"], ["C", 5, 6]])
    rewrite(path, '<c r="C3".*?</c>', f'<c r="C3" {attribute}><f>B3</f>{result}</c>')
    return path


@pytest.mark.parametrize(
    ("save", "cell"),
    [(workbook, each) for each in ("=1+1", "#REF!", "#DIV/0!", "#NAME?")]
    + [(export, each) for each in ("#VALUE!", "#DIV/0!", "#¡REF!", "#BEZUG!", "Err:502")],
)
@pytest.mark.parametrize(
    "rows",
    [
        ["A1!", "B34", "C56"],
        ["A12", "B34", "C5!"],
        ["A1!", "B3!", "C5!"],
        ["A!!", "B!!", "C!!"],
        ["!!!", "B34", "C56"],
        ["A12", "B34", "!!!"],
        ["A12", "!34", "C56"],
    ],
    ids="-".join,
)
def test_a_cell_without_a_value_is_no_silent_gap(tmp_path, save, cell, rows):
    cells = [[cell if c == "!" else int(c) if c.isdigit() else c for c in row] for row in rows]
    path, shown = save(tmp_path, [HEADER, *cells]), "#FORMULA!" if cell == "=1+1" else cell
    line = 2 + ["!" in row for row in rows].index(True)
    message = f"line {line} has {re.escape(repr(shown))} in column.*spreadsheet program.*missing="
    with pytest.raises(tr.DataError, match=message):
        tr.read_table(path)
    table = tr.read_table(path, missing=shown)
    assert table.isna().to_numpy().tolist() == [[c == "!" for c in row] for row in rows]


@pytest.mark.parametrize("cell", ["=A1", "#REF!"])
def test_a_name_without_a_value_is_refused(tmp_path, cell):
    with pytest.raises(tr.DataError, match="line 1 has '#.*spreadsheet program"):
        tr.read_table(workbook(tmp_path, [["day", "S", cell], [0, 1, cell], [1, 2, cell]]))


def test_a_short_line_of_errors_is_no_comment(tmp_path):
    (tmp_path / "table.csv").write_text("day,I\n0,1\n#REF!\n2,3\n")
    with pytest.raises(tr.DataError, match="line 3"):
        tr.read_table(tmp_path / "table.csv")


@pytest.mark.parametrize("cell", ["=TODAY()", "#REF!"])
@pytest.mark.parametrize("labels", [["A", "B"], [0, 1]])
def test_cells_outside_the_table_do_no_harm(tmp_path, cell, labels):
    table = [HEADER, [labels[0], 1, 2], [labels[1], 3, "#N/A"]]
    notes = [[], [cell], ["Updated:", cell]]
    path = workbook(tmp_path, [[cell], ["As of", cell], [], *table, *notes], [[cell, 1]])
    for missing in ((), ["#REF!", "#FORMULA!"]):
        found = tr.read_table(path, sheet=0, missing=missing)
        np.testing.assert_equal(found[["S", "I"]].to_numpy(), [[1, 2], [3, np.nan]])


@pytest.mark.parametrize(
    ("attribute", "result", "value"),
    [("", "<v>4.5</v>", 4.5), ('t="str"', "<v></v>", np.nan), ('t="e"', "<v>#N/A</v>", np.nan)],
)
def test_a_stored_result_is_read(tmp_path, attribute, result, value):
    table = tr.read_table(with_result(tmp_path, attribute, result))
    np.testing.assert_equal(table["I"].to_numpy(), [2, value, 6])


@pytest.mark.parametrize(("attribute", "result"), [("", ""), ('t="str"', ""), ("", "<v>0</v>")])
def test_other_libraries_store_no_result_either(tmp_path, attribute, result):
    with pytest.raises(tr.DataError, match="line 3.*no stored value"):
        tr.read_table(with_result(tmp_path, attribute, result))


def test_a_calculated_zero_is_read(tmp_path):
    path = with_result(tmp_path, "", "<v>0</v>")
    rewrite(path, 'fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert tr.read_table(path)["I"].tolist() == [2, 0, 6]


def test_a_sheet_need_not_record_its_size_or_places(tmp_path):
    day = datetime.date(2021, 1, 4)
    path = workbook(tmp_path, [["date", "I"], [day, 2.5e-18], [day, "=B2"]])
    rewrite(path, '<dimension ref=".*?"', '<dimension ref="A1"')
    rewrite(path, ' r=".*?"', "")
    table = tr.read_table(path, missing="#FORMULA!")
    assert table["date"].dt.date.tolist() == [day, day]
    np.testing.assert_equal(table["I"].to_numpy(), [2.5e-18, np.nan])


def test_a_damaged_workbook_is_refused(tmp_path):
    path = workbook(tmp_path, [HEADER, ["A", 1, 2]])
    rewrite(path, "</sheetData>", "")
    with pytest.raises(tr.DataError, match="damaged"):
        tr.read_table(path)
