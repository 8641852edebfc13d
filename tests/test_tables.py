import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
    "comment": "# From the ministry, 2021\n" + CLEAN.replace("0.5\n", "0.5\n# revised\n"),
    "numpy header": "# " + CLEAN,
    "facts above": "Disease,measles\nPopulation,60000000\n\n" + CLEAN,
    "padded notes": CLEAN + "Counts are provisional,,,\nSource: WHO, 2021\n",
    "day and word": CLEAN.replace("2021-01-13", "13-Jan-21").replace("2021-02-01", "01feb2021"),
    "compact dates": CLEAN.replace("-", ""),
    "short years": CLEAN.replace("2021-01-13", "1/13/21").replace("2021-02-01", "2/1/21"),
    "short years, day first": CLEAN.replace("2021-01-13", "13/01/21").replace(
        "2021-02-01", "01/02/21"
    ),
    "weekdays": CLEAN.replace("2021-01-13", "2021-W2-3").replace("2021-02-01", "2021W05"),
    "zones": CLEAN.replace("-13", "-13T00:00:00+01:00").replace("2-01", "2-01 12:00 AM"),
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
        ("day,I\n0,7\n1,<5\n", "line 3 has '<5'.*censored=", {"censored": "half"}, 2.5),
        ("day,I\n0,7\n1,<5\n", "text=", {"text": "I"}, "<5"),
        ("n,period\n1,2021-02\n", "weeks=", {"weeks": True}, pd.Timestamp("2021-01-11")),
        ("n,period\n1,2021-02\n", "weeks=", {"weeks": False}, pd.Timestamp("2021-02-01")),
        ("n,date\n1,2021 Q1\n", "no known form of date.*text=", {"text": ["date"]}, "2021 Q1"),
        ("place,I\nA,1\nB,2\nC,3\nTotal,6\n", "footer=5", {"footer": 5}, 3),
        ("place,I\nA,1\nB,2\nC,3\nTotal,6\n", "footer=False", {"footer": False}, 6),
        (
            "place,I\nA,1\nB,2\n\nAll are estimates,\n",
            "line 5 is a note.*footer=5",
            {"footer": 5},
            2,
        ),
        ("place,I\nA,1\nB,2\nSouth West\n", "line 4 has 1 cells.*footer=4", {"footer": 4}, 2),
        ("place,I\nA,unknown\nB,2\nC,3\n", "header=", {"header": 1, "text": "I"}, "3"),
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
        ('day,note\n0,"a\n1,b\n2,c"\n3,d\n', "quotation mark on line 2"),
        ('day,note\n0,a\n1,"b\n2,c\n', "quotation mark on line 3"),
        ("day,S,I\n0,1,2\nNA\n2,3,4\n", "line 3 has 1 cells"),
        ('day,note,I\n0,"a\nb",1\n\n1,c,2\n2,d,x\n', "line 6 has 'x'"),
        ("day,I\n0,1,5\n1,2,5\n", "line 2 has 3 cells"),
        ("month,I\n2021-12,1\n2021-13,1\n", "not a real date"),
        (",a,b,c\na,x,1,2\nb,1,2,3\nc,1,2,3\n", "both look like headers"),
        ("day,I\n(d),(people)\n0,1\n", "both look like headers"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(tr.DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "keywords", "last_column"),
    [
        ("I\n5\nNA\n7\n", {}, [5, np.nan, 7]),
        ('I\n5\n""\n7\n', {}, [5, np.nan, 7]),
        ("I\nNA\n5\n-\n", {}, [np.nan, 5, np.nan]),
        ("S,I\n9,5\n,\n8,7\n,\n", {}, [5, np.nan, 7]),
        ("S,I\n9,5\n-,-\n8,7\nNA,NA\n", {}, [5, np.nan, 7, np.nan]),
        ("region,I\nNorth East,\nNorth West,20\nSouth East,\n", {}, [np.nan, 20, np.nan]),
        ("region,note,I\nNorth,late,\nSouth,,5\nData Valley,,\n", {}, [np.nan, 5, np.nan]),
        ("2020-03-01,1,,\n2020-03-02,5,0,1\n", {"header": False}, [np.nan, 1]),
        ("2020-03-01,1,,\n2020-03-02,5,0,1\n", {}, [np.nan, 1]),
        ("North,\nSouth,5\n", {"header": False}, [np.nan, 5]),
        ("region,inf\nA,1\nB,inf\n", {}, [1, np.inf]),
        ("# of cases,I\n5,1\n6,2\n", {}, [1, 2]),
        ("# t I\n0.0 1.5\n1.0 2.5\n", {}, [1.5, 2.5]),
        ('"date" "I"\n"1" 2021-01-04 5\n"2" 2021-01-11 NA\n', {}, [5, np.nan]),
        ('day,note,I\n0,"a\nb, c\n\nSource: d",1\n1,x,2\n', {}, [1, 2]),
        ("day,kinds,I\n0,A; B,1\n1,A; B,2\n2,A; B,3\n", {}, [1, 2, 3]),
        ("cases\n1 500\n2 500\n", {}, [1500, 2500]),
    ],
)
def test_no_row_is_lost(read, content, keywords, last_column):
    np.testing.assert_equal(read(content, **keywords).iloc[:, -1].to_numpy(), last_column)


@pytest.mark.parametrize(
    "labels",
    [["<18", "18-64", ">65"], ["0", "1", "90+"], ["<1", "1", "2"], ["10115", "08123", "99998"]]
    + [["2011-12", "2012-13", "2013-14"], ["NA", "DE", "FR"]],
)
def test_labels_stay_text(read, labels):
    table = read("age,I\n" + "".join(f"{label},1\n" for label in labels))
    assert table["age"].tolist() == labels


@pytest.mark.parametrize(("name", "count"), [("year_week", 10), ("KW", 3), ("period", 52)])
def test_year_weeks_are_a_week_apart(read, name, count):
    weeks = read(f"{name},I\n" + "".join(f"2021-{each + 1:02},1\n" for each in range(count)))[name]
    assert weeks.tolist() == pd.date_range("2021-01-04", periods=count, freq="7D").tolist()


@pytest.mark.parametrize("name", ["month", "date", "period"])
def test_months_are_months(read, name):
    months = read(f"{name},I\n2020-12,1\n2021-01,2\n")[name]
    assert months.tolist() == [pd.Timestamp("2020-12-01"), pd.Timestamp("2021-01-01")]


@pytest.mark.parametrize(
    ("name", "cells", "keywords", "days"),
    [
        ("mmwr_week", ["2025-53", "2026-01"], {}, ["2025-12-28", "2026-01-04"]),
        ("MMWR", ["2020-01", "2021-01"], {"weeks": True}, ["2019-12-29", "2021-01-03"]),
        ("mmwr", ["2026-W01", "2026-W01-7"], {}, ["2026-01-04", "2026-01-10"]),
        ("mmwr", ["2026-01"], {"weeks": "iso"}, ["2025-12-29"]),
        ("week", ["2026W01"], {"weeks": "mmwr"}, ["2026-01-04"]),
        ("epiweek", ["2026-01"], {"weeks": True}, ["2025-12-29"]),
        ("epi_date", ["2026-01-02", "3 Jan 2026"], {}, ["2026-01-02", "2026-01-03"]),
        ("date", ["21/01/13", "21-Feb-14"], {"yearfirst": True}, ["2021-01-13", "2021-02-14"]),
        ("date", ["21/01/13"], {"yearfirst": False}, ["2013-01-21"]),
        ("date", ["27-Dec-68", "03-Jan-69"], {}, ["1968-12-27", "1969-01-03"]),
    ],
)
def test_calendars(read, name, cells, keywords, days):
    with warnings.catch_warnings(action="error"):
        table = read(f"{name},I\n" + "".join(f"{cell},1\n" for cell in cells), **keywords)
    assert table[name].tolist() == pd.to_datetime(days).tolist()


@pytest.mark.parametrize("name", ["epiweek", "Epi_Week", "semana epidemiológica"])
def test_an_epidemiological_week_is_iso_with_a_warning(read, name):
    with pytest.warns(UserWarning, match='weeks="iso".*weeks="mmwr"') as caught:
        assert read(f"{name},I\n2026-01,1\n")[name][0] == pd.Timestamp("2025-12-29")
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    "years",
    [[1957, 1958], [1968, 1969], [1970, 2024], [1930, 1975], [2025, 2045], [1999, 2000], [2021]]
    + [range(1930, 1976), range(2025, 2046), range(2020, 2061, 10), range(1918, 2005)],
)
def test_two_digit_years_stay_together(read, years):
    table = read("date,I\n" + "".join(f"13.01.{year % 100:02},1\n" for year in years))
    assert table["date"].dt.year.tolist() == list(years)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("last", ["1", "1 000"], ids=["plain", "grouped"])
def test_decimals_are_read_as_float_reads_them(read, mark, last):
    generator = np.random.default_rng(0)
    numbers = (generator.normal(size=500) * 10.0 ** generator.integers(-25, 9, 500)).tolist()
    cells = [cell for each in numbers for cell in (repr(each), f"{each:.40f}")]
    rows = "".join(f"1;{cell.replace('.', mark)}\n" for cell in [*cells, last])
    assert read("t;rate\n" + rows)["rate"].tolist()[:-1] == [*map(float, cells)]


def test_a_late_decimal_mark_is_not_guessed(read):
    rows = [f"{day};1" for day in range(20_000)]
    rows[12_345] = "12345;2.000"
    with pytest.raises(tr.DataError, match="line 12347.*decimal="):
        read("day;I\n" + "\n".join(rows))


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        (["X", "not yet"], {"X", "not yet"}),
        (["*", "*"], "*"),
        (["-999", "-999,0"], -999),
        (["-999,00", "-999"], "-999"),
        (["-99,9", "9 999"], np.array([-99.9, 9999])),
        (["00", " ? "], ("00", "?")),
    ],
)
def test_missing_names_the_marks_of_gaps(read, cells, missing):
    table = read("place;I\nA;{}\nB;0\nC;1,5\n\nD E;{}\n".format(*cells), missing=missing)
    np.testing.assert_equal(table["I"].to_numpy(), [np.nan, 0, 1.5, np.nan])


def test_missing_holds_in_every_column_but_not_in_names_or_text(read):
    content = "date,X,sex,kept\n-9,X,X,X\n2021-01-04,1,F,X\n"
    table = read(content, missing=["X", -9], text="kept")
    assert list(table) == ["date", "X", "sex", "kept"]
    assert table.isna().to_numpy().tolist() == [[True, True, True, False], [False] * 4]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"missing": None}, "missing must be"),
        ({"missing": {"I": "X"}}, "missing must be"),
        ({"weeks": "cdc"}, "weeks must be"),
        ({"weeks": "mmwr"}, "'2026-53'.*not a real date"),
    ],
)
def test_faulty_keywords_are_named(read, keywords, message):
    with pytest.raises(tr.DataError, match=message):
        read("week,I\n2026-53,1\n", **keywords)


def test_a_long_file_is_judged_by_every_row(read):
    rows = [f"{day},{10_000 + day},{day % 7},1" for day in range(20_000)]
    rows[12_345] = "12345,08123,<5,0.25,,,"
    table = read("day,code,I,rate\n" + "\n".join(rows), censored="zero")
    assert table.shape == (20_000, 4)
    assert table.loc[12_345].tolist() == [12_345, "08123", 0, 0.25]
    assert table.loc[12_346].tolist() == [12_346, "22346", 12_346 % 7, 1]
    rows[12_345] = "12345,1,2"
    with pytest.raises(tr.DataError, match="line 12347 has 3 cells"):
        read("day,code,I,rate\n" + "\n".join(rows))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(tr.DataError, match="500 MB"):
        tr.read_table(tmp_path / "huge.csv")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.none() | st.integers(-999, 99_999)] * 2), max_size=8),
    separator=st.sampled_from(",;\t|"),
    gap=st.sampled_from(["", "NA", "-"]),
    title=st.sampled_from(["", "Cases by place\n", "# Cases\n\n"]),
    note=st.sampled_from(["", "\nSource: WHO\n"]),
)
def test_whatever_is_missing_every_row_comes_back(
    tmp_path_factory, rows, separator, gap, title, note
):
    table = pd.DataFrame([*rows, (1, 2)], columns=["S", "I"], dtype=float).sample(
        frac=1, random_state=0
    )
    table.insert(0, "place", [f"Place {number}" for number in range(len(table))])
    path = tmp_path_factory.mktemp("tables") / "table.csv"
    path.write_text(title + table.to_csv(sep=separator, na_rep=gap, index=False) + note)
    found = tr.read_table(path, index="place")
    pd.testing.assert_frame_equal(found, table.set_index("place"), check_dtype=False)
