"""What instruments, agencies and servers write around their samples."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from dumpydb import DataError, DataWarning
from tests.formats.support import SHARED, load, needs_shared, table

pytestmark = pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")

A, B = np.random.default_rng(0).normal(size=(2, 30)).cumsum(axis=1).round(3).tolist()
SECONDS = [n / 1000 for n in range(30)]
DAYS = [datetime(2024, 3, 1) + timedelta(n) for n in range(30)]
WATCH = 'Name,Ann\nDate of Birth,"Feb 2, 1970"\nRecorded Date,2023-04-05 10:11:12 +0100\nSoftware '
WATCH += 'Version,1.90\nDevice,"Watch6,1"\nSample Rate,512 hertz\n\n\nLead,Lead I\nUnit,µV\n\n'
LABVIEW = "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2013/02/19\nTime\t09:51:39.19\n"
LABVIEW += "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t30\t30\t\n"
LABVIEW += "Date\t2013/02/19\t2013/02/19\t\nTime\t09:51:40.72\t09:51:40.72\t\n"
LABVIEW += "X_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\n***End_of_Header***\t\t\t\n"
LABVIEW += "X_Value\tpush\treply\tComment\n"


def lines(*columns, delimiter=","):
    return table(*zip(*columns, strict=True), delimiter=delimiter)


@pytest.mark.parametrize(
    ("text", "series"),
    [
        (WATCH + lines(A), [A]),
        (WATCH.replace(",", ";") + lines(A).replace(".", ","), [A]),
        ("Date: 2024-03-01\nRate: 360\nGain = 200\n" + lines(A), [A]),
        ("Rate,360\nGain,200\n" + lines(A), [A]),
        ("Rate,360\nGain,200\n" + lines(SECONDS, A), [A]),
        ("Model,X1\nRate,360\nGain,200\n\n" + lines(SECONDS, A), [A]),
        ("Rate,360\nUnit,mV\n" + lines(SECONDS, A), [A]),
        (
            "Model,DPO4\nTime Base,slow\nLength,30\nProbe,10\nLabel,\nTIME,CH1\n"
            + lines(SECONDS, A),
            [A],
        ),
        ("Start time,12.5\nRate,360\nsecs,volts\n" + lines(SECONDS, A), [A]),
        ("x-axis,1,2\nsecond,Volt,Volt\n" + lines(SECONDS, A, B), [A, B]),
        ("X,CH1,Start,Increment,\nSequence,Volt,-6e-03,1.0e-05\n" + lines(range(30), A), [A]),
        ("Source,ID,Zone\nNSRDB,1443,-7\nwhen,a,b\n" + lines(DAYS, A, B), [A, B]),
        ('690150,"PALMS",CA,-8.0,34.3,-116.1,626\nwhen,a,b\n' + lines(DAYS, A, B), [A, B]),
        (
            "".join(f"Set{n},{n},{n}\n" for n in range(90)) + "t,a,b\n" + lines(SECONDS, A, B),
            [A, B],
        ),
        ("30\n1000\nt a b\n" + lines(SECONDS, A, B, delimiter=" "), [A, B]),
        (LABVIEW + lines(SECONDS, A, B, delimiter="\t"), [A, B]),
        (LABVIEW + lines([""] * 30, A, B, delimiter="\t"), [A, B]),
        ((LABVIEW + lines(SECONDS, A, B, delimiter="\t")).replace(".", ","), [A, B]),
    ],
    ids=range(18),
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_preambles(save, text, series, ending):
    assert load(save(text.replace("\n", ending))).series == series


@pytest.mark.parametrize(
    "text",
    [
        "t,v\nERR,1\nBAD,2\n" + lines(SECONDS, A),
        "when,v\nERR,1\n" + lines(DAYS, A),
        lines(DAYS[:3], A[:3]) + "ERR,ERR\n" + lines(DAYS[3:], A[3:]),
        "when,v\n" + lines(DAYS, A) + "ERR,ERR\n",
        "when,v\n" + lines(DAYS, A) + "\n2024-04-01,sensor failed\n",
    ],
    ids=range(5),
)
def test_a_bad_line_is_neither_preamble_nor_legend(save, text):
    with pytest.raises(DataError, match=r"line \d+, column \d"):
        load(save(text))


@pytest.mark.parametrize(
    "settings",
    [
        ["Record Length,3.0e+01,", "Interval,1e-03,", ",,", "Source,CH1,", "Units,V,"],
        ['"Record Length",30,"Points"', '"Sample Interval",1e-3,s', '"Trigger Point",0,"Samples"'],
    ],
)
def test_settings_beside_the_samples(save, settings):
    beside = settings + [",,"] * (30 - len(settings))
    assert load(save(lines(beside, SECONDS, A, [""] * 30))).series == [A]


@pytest.mark.parametrize(
    "legend",
    [
        "\nP: PV system power (W)\nG(i): Irradiance, in plane (W/m2)\n\nPVGIS (c) EU, 2001-2024\n",
        "Note: values are provisional, and may change\n",
        "\nLegend\nE,estimated\nM,missing\n",
        "\n1,good quality\n9,not checked\n",
        '"Source: Office, 2024","Table 3"\n',
        "\nCount,30\n",
    ],
)
def test_a_legend_below_the_data(save, legend):
    assert load(save("date,v\n" + lines(DAYS, A) + legend)).series == [A]


def test_a_legend_below_named_rows(save):
    text = table(["geo", *range(1990, 2020)], ["a", *A], ["b", *B], [], ["Special value"])
    legend = ":,not available\nb,break in series\n\n(c) The Office, 2001-2024\n"
    assert load(save(text + legend)).series == [A, B]


@pytest.mark.parametrize("end", [";", ",;", " ;", ";;;", ";\r"])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_lines_that_end_in_a_semicolon(save, end, delimiter):
    text = ("t,a,b\n" + lines(SECONDS, A, B)).replace("\n", end + "\n").replace(",", delimiter)
    loaded = load(save(text))
    assert (loaded.series, loaded.columns) == ([A, B], {"name": ["a", "b"]})


def test_tabs_beside_names_that_end_in_a_number(save):
    rows = ["shop", *(f"t{n}" for n in range(30))], ["No 1", *A], ["No 2", *B]
    loaded = load(save(table(*rows, delimiter="\t")))
    assert (loaded.series, loaded.columns) == ([A, B], {"shop": ["No 1", "No 2"]})


def test_decimal_commas_before_a_semicolon(save):
    assert load(save("1,5;\n2,25;\n-3,5;\n")).series == [[1.5, 2.25, -3.5]]


@pytest.mark.parametrize(
    "pair",
    [
        lambda time, value: [(time - datetime(1970, 1, 1)).total_seconds(), str(value)],
        lambda time, value: [value, (time - datetime(1970, 1, 1)) // timedelta(seconds=1)],
        lambda time, value: [(time - datetime(1970, 1, 1)) // timedelta(milliseconds=1), value],
        lambda time, value: [time.isoformat(), value],
    ],
)
def test_pairs_in_json(save, pair):
    result = [
        {"metric": {"job": "db"}, "values": list(map(pair, DAYS, A))},
        {"metric": {"job": "idle"}, "values": []},
        {"metric": {"job": "db", "host": "two"}, "values": list(map(pair, DAYS[:9], B))},
    ]
    answer = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    loaded = load(save(json.dumps(answer), "a.json"))
    assert (loaded.series, loaded.times) == ([A, B[:9]], DAYS + DAYS[:9])
    assert loaded.columns == {"metric_job": ["db", "db"], "metric_host": [None, "two"]}
    assert load(save(json.dumps(result[0]), "b.json")).series == [A]


@pytest.mark.parametrize("as_frame", [False, True])
def test_limits_and_flags(save, as_frame):
    cells = ["<1", "< 0.5", "4.5 p", ": c", "7 ep", ":", "8*", "9 (e)"]
    data = {"date": DAYS[:8], "v": cells} if as_frame else save("date,v\n" + lines(DAYS[:8], cells))
    with pytest.warns(DataWarning, match="half of it") as caught:
        (series,) = load(data, missing="keep").series
    np.testing.assert_equal(series, [0.5, 0.25, 4.5, np.nan, 7, np.nan, 8, 9])
    assert "flags" in str(caught[0].message)
    assert np.isnan(load(data, missing="keep", missing_values="<1").series[0][0])


@pytest.mark.parametrize("cell", ["5 k", "5 m", "1.2 B", "1.5e", "<0", "12.3 S"])
def test_a_letter_that_may_change_a_number_is_no_flag(save, cell):
    with pytest.raises(DataError, match="line 3, column 2"):
        load(save("date,v\n" + lines(DAYS[:4], [1, cell, 2, 3])))


def test_an_empty_row_is_left_out_where_gaps_are_filled(save):
    path = save("geo,2001,2002,2003\na,1,:,3\nb,:,:,:\nc,4,5,6\n")
    with pytest.warns(DataWarning, match="1 empty series left out"):
        loaded = load(path, missing="interpolate")
    assert (loaded.series, loaded.columns) == ([[1, 2, 3], [4, 5, 6]], {"geo": ["a", "c"]})


@pytest.mark.parametrize("top", ["", ",0\n", "Lynx trapped\n", "year,0\n"])
@pytest.mark.parametrize("direction", [1, -1])
def test_years_beside_whole_numbers(save, top, direction):
    counts = [int(abs(value) * 300) for value in A]
    text = top + lines(range(1901, 1931)[::direction], counts[::direction])
    assert load(save(text)).series == [counts]


def awkward_cases():
    path = SHARED / "awkward" / "expected.json"
    cases = json.loads(path.read_text()) if path.exists() else {}
    return [
        pytest.param(name, step, id=name)
        for name, case in cases.items()
        if not name.endswith((".nc", ".wav", ".zip"))
        for step in (case, *filter(None, [case.get("then")]))
    ]


@needs_shared
@pytest.mark.parametrize(("name", "case"), awkward_cases())
def test_awkward_samples(name, case):
    path, right = SHARED / "awkward" / name, case["right"]
    if isinstance(right, str):
        with pytest.raises(DataError, match=r"option value|leaves no series"):
            load(path, **case["options"])
    else:
        series = load(path, **case["options"]).series
        assert (list(map(len, series)), series[0][:3]) == (right["lengths"], right["first3"])
