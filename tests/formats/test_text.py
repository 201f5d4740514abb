"""Files as people, Windows and spreadsheets save them give the same table as clean ones."""

import bz2
import gzip
import io
import lzma
import sys
from datetime import datetime

import pytest

from dumpydb.errors import DataError, OperationalError
from tests.formats.support import load

WIDE = "name,t1,t2,t3\nZoë,1.5,-2.25,3000\nBob,4,5.5,6\n"


@pytest.mark.parametrize(
    "content",
    [
        WIDE.encode("utf-8-sig"),
        WIDE.encode("utf-16"),
        WIDE.encode("utf-16-le"),
        WIDE.encode("utf-32"),
        WIDE.encode("cp1252"),
        gzip.compress(WIDE.encode("utf-16"), mtime=0),
        bz2.compress(WIDE.encode()),
        lzma.compress(WIDE.encode()),
        WIDE.rstrip(),
        WIDE + "\x1a",
        WIDE.replace("\n", "\r\n"),
        WIDE.replace("\n", "\r"),
        WIDE.replace("\n", "\n\n,,,\n  \n"),
        WIDE.replace("\n", ",\n"),
        WIDE.replace(",", "\t"),
        WIDE.replace(",", "|"),
        WIDE.replace(",", "   "),
        WIDE.replace(",", " , "),
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace(",", ";").replace(".", ",").replace("3000", "3.000,0"),
        WIDE.replace(",", "\t").replace(".", ","),
        WIDE.replace("3000", '"3,000.00"'),
        WIDE.replace("3000", "3\u202f000"),
        WIDE.replace("3000", "+3.0D+03"),
        WIDE.replace("3000", "$3000"),
        WIDE.replace("-2.25", "\u22122.25"),
        WIDE.replace("-2.25", "(2.25)"),
        WIDE.replace("-2.25", "2.25-"),
        '"' + WIDE.replace(",", '","').replace("\n", '"\n"')[:-1],
        "sep=,\n" + WIDE,
        "Sales, by person\n\n" + WIDE,
        "Rate,360\nExported,2024-01-01\n" + WIDE,
        "# made by hand\n" + WIDE,
        ",Week,,\n" + WIDE,
        WIDE.replace("t3\n", "t3\n,-,-,-\n"),
        WIDE.replace("t3\n", "t3\n,(kg),(kg),(kg)\n"),
    ],
)
def test_variations_of_a_wide_file(save, content):
    loaded = load(save(content, "no extension"))
    assert loaded.series == [[1.5, -2.25, 3000], [4, 5.5, 6]]
    assert loaded.columns == {"name": ["Zoë", "Bob"]}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("とうきょう", "cp932"), ("서울특별시", "cp949"), ("温度传感器", "gbk")],
)
def test_legacy_code_pages_are_guessed_aloud(save, summary, name, encoding):
    loaded = load(save(WIDE.replace("Zoë", name).encode(encoding)))
    assert loaded.columns["name"][0] == name
    assert "the option encoding" in summary()


def test_a_long_word_that_is_nearly_cyrillic_does_not_hang(save):
    name = "ÿ" * 90 + "ÌÌÌ"
    assert len(load(save(WIDE.replace("Zoë", name).encode("cp1252"))).columns["name"][0]) == 93


def test_quotes(save):
    text = 'name,t1,t2,t3\n"a,""b""\nc",1,2,3\n5" disk,4,5,6\n'
    assert load(save(text)).columns["name"] == ['a,"b"\nc', '5" disk']
    with pytest.raises(DataError, match=r"line 3: .* open quote"):
        load(save('name,t1,t2,t3\na,1,2,3\n"b,4,5,6\n'))


@pytest.mark.parametrize(
    "content",
    [
        "v\n1,5\n2,25\n-3\n4,5\n",
        "1,5\n2,25\n-3\n4,5\n",
        "# t v\n0 1.5\n1 2.25\n# a pause\n2 -3\n3 4.5\n",
        "Rate,360\nt,v\ns,mV\n0,1.5\n1,2.25\n2,-3\n3,4.5\nTotal,5.25\n",
        "Time of day  Air pressure\n0  1.5\n1  2.25\n2  -3\n3  4.5\n",
        '"v"\n"1" 1.5\n"2" 2.25\n"3" -3\n"4" 4.5\n',
        "".join(f"2024-01-01 0{n}:00:00 {v}\n" for n, v in enumerate([1.5, 2.25, -3, 4.5])),
    ],
)
def test_variations_of_a_recording(save, content):
    assert load(save(content)).series == [[1.5, 2.25, -3, 4.5]]


@pytest.mark.parametrize(
    ("spelling", "time"),
    [
        ("2024-03-25T14:30:00Z", (2024, 3, 25, 14, 30)),
        ("2024-03-25 14:30:00.25+0530", (2024, 3, 25, 9, 0, 0, 250_000)),
        ("2024-03-25 14:30:00.123456789", (2024, 3, 25, 14, 30, 0, 123_456)),
        ("2024/3/25 2:30 PM", (2024, 3, 25, 14, 30)),
        ("25/03/2024 14:30", (2024, 3, 25, 14, 30)),
        ("3/25/24 12:05 am", (2024, 3, 25, 0, 5)),
        ("01.03.2024", (2024, 3, 1)),
        ("25 March 2024", (2024, 3, 25)),
        ("25-Mar-24", (2024, 3, 25)),
        ("Mar 25, 2024", (2024, 3, 25)),
        ("2024年3月25日", (2024, 3, 25)),
        ("2024-03", (2024, 3, 1)),
        ("Mar-24", (2024, 3, 1)),
        ("Q2 2024", (2024, 4, 1)),
        ("2024-W13", (2024, 3, 25)),
        ("20240325", (2024, 3, 25)),
        ("1711377000", (2024, 3, 25, 14, 30)),
        ("1711377000000", (2024, 3, 25, 14, 30)),
        ("45376.5", (2024, 3, 25, 12)),
    ],
)
def test_spellings_of_a_time(save, spelling, time):
    loaded = load(save(f'date,v\n"{spelling}",1.5\n"{spelling}",2.5\n'))
    assert (loaded.series, loaded.times[0]) == ([[1.5, 2.5]], datetime(*time))


def test_day_and_month(save):
    monthly = "".join(
        f"01/{month:02}/{year},{month}\n" for year in (2023, 2024) for month in range(1, 13)
    )
    assert load(save(monthly)).times[1] == datetime(2023, 2, 1)
    path = save("date,v\n01/02/2024,1\n02/01/2024,2\n")
    with pytest.raises(DataError, match=r"line 2.*dayfirst"):
        load(path)
    assert load(path, dayfirst=True).series == [[2, 1]]


@pytest.mark.parametrize(
    "missing", ["", "NA", "n/a", "NaN", "null", "?", "-", "#N/A", "None", '""']
)
def test_spellings_of_a_missing_value(save, missing):
    path = save(f"name,t1,t2,t3\na,1,{missing},3\nb,4,5,6\n")
    with pytest.raises(DataError, match=r"line 2, column 3 \('t2'\): the sample is missing"):
        load(path)
    assert load(path, missing="interpolate").series == [[1, 2, 3], [4, 5, 6]]
    skipped = load(path, missing="skip")
    assert (skipped.series, skipped.columns) == ([[4, 5, 6]], {"name": ["b"]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2,3\n\n4.5,oops,6\n", r"data.csv, line 3, column 2: 'oops' is not a number"),
        ("1.5,oops,3,4\n4.5,5,6,7\n", r"line 1, column 2: 'oops'"),
        ("1.5,2,x,4\n", r"line 1, column 3: 'x'"),
        ("1.5,2,3\r\n4.5,5,6\r\n7.5,8,9x\r\n", r"line 3, column 3: '9x'"),
        ("1.5,2,3\r4.5,inf,6\r", r"line 2, column 2: inf cannot be stored"),
        ("1.5,2,3\n4.5,1e39,6\n", r"line 2, column 2: 1e\+39 cannot be stored"),
        ("value\noops\n1\n2\n3\n", r"line 2, column 1 \('value'\): 'oops'"),
        ("v\n#DIV/0!\n1\n# a remark\n2\n", r"line 2, column 1 \('v'\): the sample is missing"),
        ("NaN\n1\n2\n3\n", r"line 1, column 1: the sample is missing"),
        ("t,v\n2024-01-01,oops\n2024-01-02,1\n2024-01-03,1\n", r"line 2, column 2"),
        (
            "t,v\n2024-01-01,1\n2024-02-30,1\n",
            r"line 3, column 1 \('t'\): '2024-02-30' is not a time",
        ),
        ("t,v\n2024-01-01,1\n,2\n2024-01-03,3\n", r"line 3, .* the time is missing"),
        ("t,v\n0,1\n1,1,234\n2,3\n3,4\n", r"line 3, column 3: the line has more cells"),
        ("a\tb\n1,234\t2,345\n3,456\t4,567\n", r"line 2: the comma in '1,234'.*decimal = "),
        ("a;b;c\n1,5;2,5;3,5\n4,5;5.5;6,5\n", r"line 3, column 2 \('b'\): '5.5'"),
        ("1,2\n\x1b[31m,4\n5,6\n", r"'\\x1b\[31m' is not"),
        ("é,1,2\né,3,4\né".encode() + b"\xff,5,6\n", r"line 3: the text is not utf-8"),
        ("name,value\n", "no rows of data"),
        ("", "is empty"),
        ("\n\n", "is empty"),
        ("just,some\nplain,words\n", "is not a number"),
    ],
)
def test_faults_are_named_with_their_place(save, content, message):
    with pytest.raises(DataError, match=message):
        load(save(content))


def test_large_offsets_keep_their_digits(save):
    assert load(save("1000000000.001\n1000000000.002\n")).series == [
        [1000000000.001, 1000000000.002]
    ]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(WIDE.encode()))))
    assert load("-").columns == {"name": ["Zoë", "Bob"]}


def test_globs_are_in_natural_order_and_share_a_schema(save, tmp_path):
    save("label,t1,t2,t3\n1,1,2,3\n", "part2.csv")
    save("Label,site,t1,t2,t3,t4\nx,here,4,5,6,7\n", "part10.csv")
    loaded = load(tmp_path / "part*.csv")
    assert loaded.series == [[1, 2, 3], [4, 5, 6, 7]]
    assert loaded.columns == {"label": ["1", "x"], "site": [None, "here"]}


def test_a_glob_of_recordings_names_them(save, tmp_path):
    save("1\n2\n", "a.txt"), save("3\n4\n", "b.txt")
    loaded = load(tmp_path / "*.txt")
    assert (loaded.columns, loaded.schema.series.fixed_length) == ({"name": ["a", "b"]}, None)


def test_absent_files(save, tmp_path):
    save(WIDE, "beats.csv")
    for path, message in (
        ("beat.csv", "Did you mean beats.csv"),
        ("*.npy", "No file"),
        ("", "directory"),
    ):
        with pytest.raises(OperationalError, match=message):
            load(tmp_path / path)
