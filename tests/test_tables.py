import numpy as np
import pandas as pd
import pytest

import transcribe as tr

CLEAN = "date,région,cases,rate\n2021-01-13,Nord,1240993,0.5\n2021-02-01,Sud,950,1.25\n"
EXPECTED = pd.DataFrame(
    {
        "date": pd.to_datetime(["2021-01-13", "2021-02-01"]).as_unit("us"),
        "région": ["Nord", "Sud"],
        "cases": [1240993, 950],
        "rate": [0.5, 1.25],
    }
)
GERMAN = "date;région;cases;rate\n13.01.2021;Nord;1.240.993;0,5\n01.02.2021;Sud;950;1,25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tr.read_table(path, **arguments)

    return read


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "german": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "french thousands": GERMAN.replace("1.240.993", "1\u202f240\u00a0993"),
    "quoted thousands": CLEAN.replace("1240993", '"1,240,993"'),
    "indian thousands": CLEAN.replace("1240993", '"12,40,993"'),
    "american dates": CLEAN.replace("2021-01-13", "1/13/2021").replace("2021-02-01", "2/1/2021"),
    "worded dates": CLEAN.replace("2021-01-13", "13 Jan 2021").replace(
        "2021-02-01", '"Feb 1, 2021"'
    ),
    "title": "Measles, by region\n\n" + CLEAN,
    "padded title": "Measles;;;\nExported;2021-03-01;;\n;;;\n" + GERMAN,
    "footnote": CLEAN + "\nSource: WHO\n",
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "row of dashes": CLEAN.replace("rate\n", "rate\n-,-,-,-\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " ,\u00a0 "),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED)


def test_workbooks(tmp_path):
    path = tmp_path / "table.xlsx"
    EXPECTED.to_excel(path, index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(tr.read_table(path), EXPECTED)
    with pd.ExcelWriter(path) as writer:
        for sheet in ("one", "two"):
            EXPECTED.to_excel(writer, sheet_name=sheet, index=False)
    with pytest.raises(tr.DataError, match="sheet="):
        tr.read_table(path)
    assert tr.read_table(path, sheet="two", index="date")["cases"].tolist() == [1240993, 950]


@pytest.mark.parametrize(
    "text",
    [
        ",0-4,5+\n0-4,1.5,2\n5+,3,4\n",
        "age;0;5\n0;1,5;2\n5;3;4\n",
        "Contacts\n\ngroup,young,old\nyoung,1.5,2\nold,3,4\n",
        "young,old\n1.5,2\n3,4\n",
        "1.5,2\n3,4\n",
        "1.5 2\n3   4\n",
    ],
)
def test_contact_matrices(read, text):
    assert read(text).to_numpy().tolist() == [[1.5, 2], [3, 4]]


def test_missing_values(read):
    table = read("day,I\n0,\n1,n/a\n2,−3\n3,NA\n")
    assert table["day"].tolist() == [0, 1, 2, 3]
    np.testing.assert_equal(table["I"].to_numpy(), [np.nan, np.nan, -3, np.nan])


@pytest.mark.parametrize(
    ("content", "message", "settle", "value"),
    [
        ("day;doses\n1;2.000\n", "line 2 has '2.000'.*decimal=", {"decimal": ","}, 2000),
        (
            "n,day\n1,01/02/2024\n",
            "'01/02/2024'.*dayfirst=",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        ("n,город\n1,Киев\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "Киев"),
        ("0,5,10\n1,2,3\n4,5,6\n7,8,9\n", "header=", {"header": 1}, 9),
    ],
)
def test_ambiguity_is_named_and_can_be_settled(read, content, message, settle, value):
    with pytest.raises(tr.DataError, match=message):
        read(content)
    assert read(content, **settle).iloc[-1, -1] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("day,I\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not text"),
        ("day,I\n0,1\n1,1,234\n2,3\n", "line 3 has 3 cells"),
        ("day,I\n0,1\n1,2\n2,3O\n", "line 4 has '3O'"),
        ("day,I\n0,5%\n1,6%\n", "line 2 has '5%'"),
        ("day,I\n0,1\n1,2\nTotal,3\n", "line 4 has 'Total'"),
        ("date,I\n44200,1\n", "serial number"),
        (",b,a\na,1,2\nb,3,4\n", "order of its rows"),
        ("day;I\n0;1,5\n1;2.5\n", "decimal mark"),
        ("day,I,I\n0,1,2\n", "2 columns are named 'I'"),
        ("day,I\n2021-02-30,1\n", "not a real date"),
        ("day,I\n(d),(people)\n0,1\n", "both look like headers"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(tr.DataError, match=message):
        read(content)
