"""Doing what an error advises gives the right table, or another error."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transcribe as tr

ADVICE = re.compile(r"""\b([a-z]+)=(\d+|True|False|"[^"]*"|'[^']*'|\[.*?\])""")
PLACES = "place;S;I\nNorth;10;1\nSouth;20;2\nEast;30;3\n"


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def following_advice(path, known):
    """Takes the first keyword of each error, with the value that the user knows if it is a fact."""
    keywords = {}
    for _ in range(6):
        try:
            return tr.read_table(path, **keywords)
        except tr.DataError as error:
            offers = [(name, ast.literal_eval(value)) for name, value in ADVICE.findall(str(error))]
            offers = [
                (name, value)
                for name, value in offers
                if name in ("footer", "missing") or (name, value) in known.items()
            ]
            assert offers, error
            keywords.update(offers[:1])
    raise AssertionError(f"The advice goes round in circles: {keywords}")


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.none() | st.integers(0, 999)] * 2), min_size=1, max_size=8),
    labels=st.sampled_from(["places", "days", "year first", "day first", "weeks"]),
    separator=st.sampled_from(",;\t"),
    gap=st.sampled_from(["", "NA", "X", "*", "n.d.", "#REF!", "suppressed"]),
    title=st.sampled_from([[], ["Cases by place"], ["Casos", "Período:2025", ""]]),
    totals=st.sampled_from(
        [[], ["Total"], ["Total:"], ["TOTAL GERAL"], ["Insgesamt"], ["Subtotal", "Total general"]]
    ),
    is_indented=st.booleans(),
    notes=st.lists(
        st.sampled_from(
            ["", " Fonte: SINAN", "Quelle: RKI", " Dados sujeitos a revisão.", "* Rounded"]
            + ['"Notes: a cell\nof two lines"']
        ),
        max_size=3,
    ),
    is_padded=st.booleans(),
)
def test_advice_leads_to_the_right_table(
    tmp_path_factory, rows, labels, separator, gap, title, totals, is_indented, notes, is_padded
):
    rows = [(7, 8), *rows, (5, 6)]
    dates = pd.date_range("2026-01-04", periods=len(rows), freq="7D")
    places = [f"Place {number}" for number in range(len(rows))]
    firsts, expected, known = {
        "places": (places, places, {}),
        "days": (range(len(rows)), range(len(rows)), {}),
        "year first": (dates.strftime("%y/%m/%d"), dates, {"yearfirst": True}),
        "day first": (dates.strftime("%d/%m/%Y"), dates, {"dayfirst": True}),
        "weeks": ([f"2026-{n + 1:02}" for n in range(len(rows))], dates, {"weeks": "mmwr"}),
    }[labels]
    cells = [[each] for each in title] + [["when", "area", "S", "I"]]
    cells += [
        [first, "North", *(gap if each is None else each for each in row)]
        for first, row in zip(firsts, rows, strict=True)
    ]
    cells += [[*[label, ""][:: -1 if is_indented else 1], 1234, 567] for label in totals]
    cells += [[each] for each in notes]
    lines = [separator.join(map(str, row + [""] * is_padded * (4 - len(row)))) for row in cells]
    table = following_advice(saved(tmp_path_factory.mktemp("advice"), "\n".join(lines)), known)
    assert table["when"].tolist() == list(expected)
    np.testing.assert_equal(table[["S", "I"]].to_numpy(float), np.array(rows, dtype=float))


@pytest.mark.parametrize(
    "closing",
    [
        *(f"{label};60;6\n" for label in ("Totale", "Totaal", "Summe", "Total général", "Total*")),
        "Total cases;60;6\n",
        "Total men;40;4\nTotal women;20;2\n",
        "Total;60;6\nMean;20;2\n",
        "Total;60;6\nProvisional figures;;\n",
        "Total;60;6\nProvisional figures\n",
        "Total;60;6\nSource: WHO;2021;\n",
        "Total;60;6\nNotes:\nNot available;..;\n",
        "Total;60;6\nPrepared by;Jo;Smith\n",
        "Total;60;6\n\nProvisional figures;;\nSource: WHO;;\n",
        "Total;60;6\n" + "Lähde: THL\n" * 20,
    ],
)
def test_the_advised_footer_leaves_out_totals(tmp_path, closing):
    with pytest.raises(tr.DataError, match="row of totals.*footer=5;"):
        tr.read_table(saved(tmp_path, PLACES + closing))


def test_totals_can_be_kept(tmp_path):
    path = saved(tmp_path, PLACES + "Total;60;6\nSource: WHO;;\n")
    with pytest.raises(tr.DataError, match="to keep the row, footer=True"):
        tr.read_table(path)
    for footer in (True, 6):
        assert tr.read_table(path, footer=footer)["I"].tolist() == [1, 2, 3, 6]


@pytest.mark.parametrize(
    "content",
    [
        "place,sex,I\nA,F,1\nA,Total,2\nB,F,3\nB,Total,4\n",
        "year,sex,I\n2020,F,1\n2021,F,2\n2020,Total,3\n2021,Total,4\n",
        "place,sex,I\nA,Total,1\nB,Total,2\nC,Total,3\nD,Total,4\n",
        "measure,I\nDoses,1\nTests,2\nBeds,3\nTotal deaths,4\n",
    ],
)
def test_a_group_named_total_is_data(tmp_path, content):
    assert tr.read_table(saved(tmp_path, content))["I"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "note", ["Fuente: INE;;", " Fonte: SINAN", " Dados provisórios", "Źródło: GUS", "Stand: Mai;;"]
)
def test_notes_need_no_keyword(tmp_path, note):
    assert tr.read_table(saved(tmp_path, PLACES + note))["I"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "closing",
    [
        "Inland\nWest;40;4\n",
        "West;4O;4\nIsles;50;5\n",
        "West;4O;4\n",
        "West;40\n",
        "Inland\nWest;NA;NA\n",
        "Inland\nWest;X;X\n",
        "\nSouth West;X;4\n",
    ],
)
def test_no_footer_is_advised_above_data(tmp_path, closing):
    with pytest.raises(tr.DataError) as caught:
        tr.read_table(saved(tmp_path, PLACES + closing))
    assert "footer" not in str(caught.value).replace(str(tmp_path), "")


def test_a_doubtful_row_can_be_kept_without_the_notes_below_it(tmp_path):
    path = saved(tmp_path, PLACES + "\nSouth West;;\nSource: WHO;;\n")
    with pytest.raises(tr.DataError, match="footer=6; or else footer=7"):
        tr.read_table(path)
    assert tr.read_table(path, footer=7)["place"].tolist()[3:] == ["South West"]


@pytest.mark.parametrize("line", ["Total,3", "day,I", "Note: a new test,", "2,5%"])
def test_missing_is_not_advised_for_what_is_no_gap(tmp_path, line):
    with pytest.raises(tr.DataError, match="line 4") as caught:
        tr.read_table(saved(tmp_path, f"day,I\n0,1\n1,2\n{line}\n3,4\n"))
    assert "missing=" not in str(caught.value)


@pytest.mark.parametrize(
    "rows",
    [
        "A,X,1\nB,2,3\nC,4,5\n",
        "A,X,X\nB,X,X\nC,4,5\n",
        "\nA,X,X\nB,2,3\nC,X,5\nD,6,7\n",
        "A,late,1\nB,late,3\nC,4,5\nD,6,7\n",
        "A,X,1\nB,X,3\nC,X,5\nD,6,7\n",
    ],
)
def test_a_mark_for_gaps_is_one_error_and_no_header(tmp_path, rows):
    path = saved(tmp_path, "place,S,I\n" + rows)
    with pytest.raises(tr.DataError, match="missing=") as caught:
        tr.read_table(path)
    assert "header" not in str(caught.value).replace(str(tmp_path), "")
    table = following_advice(path, {})
    assert len(table) == len(rows.split())
    assert table["S"].isna().sum() == len(re.findall("[A-D],[Xl]", rows))


def test_advice_keeps_the_marks_already_given(tmp_path):
    with pytest.raises(tr.DataError, match=re.escape('missing=["?", "X", -9.5]')):
        tr.read_table(saved(tmp_path, "day,I\n0,X\n1,?\n2,3\n"), missing=["X", -9.5])


@pytest.mark.parametrize(
    ("cell", "offers"),
    [
        ("21/01/13", ["dayfirst=True", "yearfirst=True"]),
        ("01/02/03", ["dayfirst=True", "dayfirst=False", "yearfirst=True"]),
        ("01/02/99", ["dayfirst=True", "dayfirst=False"]),
        ("98/01/13", ["yearfirst=True"]),
    ],
)
def test_each_order_that_fits_a_date_is_offered(tmp_path, cell, offers):
    with pytest.raises(tr.DataError) as caught:
        tr.read_table(saved(tmp_path, f"date,I\n{cell},1\n"))
    assert re.findall(r"\w+first=\w+", str(caught.value)) == offers


def test_weeks_settles_only_the_columns_in_doubt(tmp_path):
    path = saved(tmp_path, "season,month,iso_week,period\n2010-11,2011-01,2011-02,2011-02\n")
    row = following_advice(path, {"weeks": "mmwr"}).iloc[0].tolist()
    assert row == ["2010-11", *pd.to_datetime(["2011-01-01", "2011-01-10", "2011-01-09"])]


def test_no_code_page_is_advised_for_a_mixture(tmp_path):
    content = "place,I\nOrléans,1\n".encode() + "Nîmes,2\n".encode("cp1252")
    with pytest.raises(tr.DataError, match="line 2 is UTF-8 but line 3 is not"):
        tr.read_table(saved(tmp_path, content))


def test_text_takes_a_column_as_the_error_names_it(tmp_path):
    path = saved(tmp_path, "0,1\n1,2\n2,2b\n")
    with pytest.raises(tr.DataError, match="column 1,.*text="):
        tr.read_table(path)
    assert tr.read_table(path, text=1)[1].tolist() == ["1", "2", "2b"]
