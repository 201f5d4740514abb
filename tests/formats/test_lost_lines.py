"""A line that may be data is read, or else skipped with a warning."""

import itertools
from datetime import date, timedelta

import numpy as np
import pytest

from dumpydb import DataError, DataWarning
from dumpydb.formats.text.cells import Dialect, whole_lines
from tests.formats.support import load, table

pytestmark = pytest.mark.filterwarnings("error::dumpydb.DataWarning")

WALKS = np.random.default_rng(0).normal(size=(12, 24)).cumsum(axis=1).round(2).tolist()
DAYS = [date(2024, 1, 1) + timedelta(n) for n in range(24)]
TITLES = [f"t{n}" for n in range(24)]
CODES = ["A17", "B22", *range(1000, 1010)]
LOG = table(["time", "v"], *enumerate(WALKS[0]))


@pytest.mark.parametrize("options", [{}, {"header": True}, {"key": "ticker"}])
@pytest.mark.parametrize("top", ["", "Prices\nExported,today\n\n"])
def test_text_keys_above_numeric_ones(save, top, options):
    keys = ["AAPL", "MSFT", "7203", "6758"]
    rows = (
        [key, *step]
        for key, walk in zip(keys, WALKS, strict=False)
        for step in zip(DAYS, walk, strict=True)
    )
    loaded = load(save(top + table(["ticker", "date", "close"], *rows)), **options)
    assert (loaded.series, loaded.columns) == (WALKS[:4], {"ticker": keys})


@pytest.mark.parametrize(("length", "width"), [(22, 24), (2, 24), (1, 24), (4, 4)])
@pytest.mark.parametrize("is_padded", [False, True])
def test_short_rows_with_text_keys_above_numeric_ones(save, length, width, is_padded):
    walks = [walk[: length if n < 2 else width] for n, walk in enumerate(WALKS)]
    rows = (
        [code, *walk, *[""] * (is_padded * (width - len(walk)))]
        for code, walk in zip(CODES, walks, strict=True)
    )
    assert load(save(table(["sku", *TITLES[:width]], *rows))).series == walks


def test_a_header_that_is_insisted_on_has_no_settings_below_it(save):
    rows = zip(CODES, WALKS[0], strict=False)
    path = save(table(["sku", "price"], *rows))
    assert load(path, header=True, value="price", layout="columns").series == [WALKS[0][:12]]


@pytest.mark.parametrize("top", ["", "value\n", "Readings\n\nvalue\n"])
@pytest.mark.parametrize("mark", ["NaN", "NA", "ERR"])
def test_leading_missing_samples(save, top, mark):
    path = save(top + f"{mark}\n" * 10 + table(*zip(WALKS[0])))
    loaded = load(path, missing="keep", missing_values="ERR")
    np.testing.assert_equal(loaded.series, [[np.nan] * 10 + WALKS[0]])


def test_leading_missing_samples_of_two_columns_or_of_a_key(save):
    path = save("x,y\n" + "NaN,NaN\n" * 10 + table(*zip(*WALKS[:2], strict=True)))
    gaps = [np.nan] * 10
    np.testing.assert_equal(load(path, missing="keep").series, [gaps + w for w in WALKS[:2]])
    rows = ([key, value] for key in "ab" for value in [""] * 10 + WALKS[0])
    loaded = load(save(table(["sensor", "value"], *rows)), missing="keep")
    np.testing.assert_equal(loaded.series, [gaps + WALKS[0]] * 2)


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("width", [1, 2, 20])
@pytest.mark.parametrize("footer", ["", "End of report\n"])
def test_samples_that_every_row_lacks(save, header, keyed, width, footer):
    rows = [[f"s{n}"] * keyed + ["NaN"] * 3 + walk[:width] for n, walk in enumerate(WALKS)]
    titles = ["name"] * keyed + TITLES[: 3 + width] if header else None
    loaded = load(save(table(titles, *rows) + footer), missing="keep")
    np.testing.assert_equal(loaded.series, [[np.nan] * 3 + walk[:width] for walk in WALKS])


def test_a_blank_first_column_is_no_gap(save):
    assert load(save(table(*(["", *walk] for walk in WALKS)))).series == WALKS


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (LOG + "\n24,sensor fault\n25,sensor fault\n", 27),
        (LOG + "Max,9\n", 26),
        (LOG.replace("\n3,", "\n#2.5,7\n3,"), 5),
        ("Rate,360\nGain,200\n" + LOG.partition("\n")[2], 1),
    ],
    ids=range(4),
)
def test_a_skipped_line_that_may_be_data_warns(save, text, line):
    with pytest.warns(DataWarning, match=f"line {line} skipped"):
        assert load(save(text)).series == WALKS[:1]


def test_titles_comments_and_remarks_do_not_warn(save):
    text = "Plant 7\n" + LOG.replace("\n3,", "\n# door open, briefly\n3,") + "\nSource: us\n"
    assert load(save(text)).series == WALKS[:1]


def test_settings_above_named_rows(save):
    rows = table(*([f"s{n}", *walk] for n, walk in enumerate(WALKS)))
    with pytest.warns(DataWarning, match="line 2 skipped"):
        assert load(save("Device,X100\nRate,360\n\n" + rows)).series == WALKS


def test_what_a_spreadsheet_has_around_named_rows(save):
    rows = table(*([f"s{n}", *walk] for n, walk in enumerate(WALKS)))
    with pytest.warns(DataWarning, match="line 15 skipped"):
        assert load(save(f"Name,NA\nAge,-\n{rows}Source: the office{',' * 24}")).series == WALKS


@pytest.mark.parametrize("top", ["Model,X\nRange,0,10\n", "Source,ID,Zone\nNSRDB,1443,-7\n\n"])
def test_settings_of_several_values_above_times(save, top):
    with pytest.warns(DataWarning, match="line 2 skipped"):
        loaded = load(save(top + table(*zip(DAYS, *WALKS[:2], strict=True))))
    assert loaded.series == WALKS[:2]


def test_last_lines_of_declared_marks_are_gaps(save):
    path = save(table(["x", "y"], *zip(*WALKS[:2], strict=True)) + "no data,no data\n" * 3)
    loaded = load(path, missing_values="no data", missing="keep", channels="all")
    np.testing.assert_equal(loaded.series, [[walk + [np.nan] * 3 for walk in WALKS[:2]]])


def test_a_note_of_two_lines_in_the_last_row(save):
    notes = ["ok"] * 23 + ['"pump off\nsee the log"']
    path = save(table(["date", "v", "note"], *zip(DAYS, WALKS[0], notes, strict=True)))
    assert load(path, value="v").series == WALKS[:1]


@pytest.mark.parametrize("filled", [1, 8])
def test_a_semicolon_before_cells_that_are_later_empty(save, filled):
    values = WALKS[0][:filled] + [""] * (24 - filled)
    rows = zip((f"{day} 12:00" for day in DAYS), values, strict=True)
    path = save(table(["time", "v"], *rows, delimiter=";"))
    assert load(path).series == [WALKS[0][:filled]]


def test_a_plain_table_has_no_comments(save):
    loaded = load(save("n,tag\n1,a\n#2,b\n3,c\n4,d\n"), layout="table")
    assert loaded.columns["n"] == ["1", "#2", "3", "4"]


@pytest.mark.parametrize(
    ("text", "advice", "rows"),
    [("name,2020,2021\nann,1,5\nbob,7,2\n", True, 2), ("ann,Paris\nbob,Rome\ncy,Oslo\n", False, 3)],
)
def test_an_unclear_header_of_a_plain_table_warns(save, text, advice, rows):
    with pytest.warns(DataWarning, match=f"header = {str(advice).lower()}"):
        load(save(text), layout="table")
    assert len(load(save(text), layout="table", header=advice).rows) == rows


def test_a_bad_last_line_of_named_rows_is_refused(save):
    with pytest.raises(DataError, match="line 4, column 2"):
        load(save("name,t0,t1,t2\nann,1,2,3\nbob,4,5,6\nNew York,sensor fault,off,off\n"))


def test_stray_quotes_are_told_as_one_by_one():
    for letters in itertools.product('",a', repeat=6):
        data, kept = ('5",' + "".join(letters) + '","\n').encode(), []
        for at in (at for at, code in enumerate(data) if code == ord('"')):
            if len(kept) % 2 or data[at - 1] == ord(",") or kept[-1:] == [at - 1]:
                kept.append(at)
        if len(kept) % 2 == 0:
            assert whole_lines(data, 0, Dialect(",")).quotes.tolist() == kept


def test_samples_that_every_row_lacks_are_left_out_unless_asked_for(save):
    with pytest.warns(DataWarning, match="1 column that every row lacks"):
        loaded = load(save(table(*(["NaN", *walk[:20]] for walk in WALKS))))
    assert loaded.series == [walk[:20] for walk in WALKS] and not loaded.columns
