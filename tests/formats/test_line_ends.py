"""Where the lines of a text file end, and where its data does."""

import pytest

import dumpydb
from tests.formats.support import load

ROWS = [[1.5, 2.25, 3.5], [4.5, 0.25, 6.5], [2.5, 8.25, 1.5]]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_semicolon_that_ends_each_line_is_no_part_of_a_cell(save, newline):
    text = "".join(",".join(map(str, row)) + ";" + newline for row in ROWS)
    assert load(save(text)).series == ROWS


def test_only_a_semicolon_at_the_end_of_a_line_is_dropped(save):
    lines = [f"a;{n},{row[0]},{row[1]},{row[2]};\n" for n, row in enumerate(ROWS)]
    lines += [f"b{n},{row[0]},{row[1]},{row[2]};\n" for n, row in enumerate(ROWS * 2)]
    loaded = load(save("".join(["name,t0,t1,t2;\n", *lines])), delimiter=",")
    assert (loaded.series, loaded.columns["name"][:3]) == (ROWS * 3, ["a;0", "a;1", "a;2"])


def test_a_line_beyond_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr("dumpydb.formats.text.cells.MAX_LINE_BYTES", 2**20)
    path = save("1.5,2.5,3.5\n" * 2000 + "1.5," * 2**19 + "1.5\n")
    with pytest.raises(dumpydb.DataError, match="line 2001: the line is longer than 1 MiB"):
        load(path, memory_limit=2**20)


def test_one_blank_line_between_two_rows_does_not_make_a_legend_data(save):
    path = save("1.5,2.25,3.5\n\n4.5,0.25,6.5\n\nLegend\n")
    assert load(path).series == ROWS[:2]


def test_titles_with_spaces_in_a_table_aligned_by_spaces(save):
    lines = ["air temp   wind speed", *(f"{row[0]}        {row[1]}" for row in ROWS)]
    loaded = load(save("\n".join(lines), "data.txt"), value="wind speed")
    assert loaded.series == [[row[1] for row in ROWS]]
