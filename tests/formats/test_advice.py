"""Refusals name options that work, and guesses are warned of."""

import ast
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest

import dumpydb
from tests.formats.support import load, table

NOISE = np.random.default_rng(0).normal(size=(40, 30)).round(3).tolist()
DAYS = [f"2024-03-{day}" for day in range(13, 29)]
SETTING = r"(\w+) = ('[^']*'|\[[\d, ]+\]|\d+|true|false)"
SHUFFLED = "date,v\n2024-03-15,3\n2024-03-13,1\n2024-03-14,2\n"

REFUSED = {
    "two columns": table(*(row[:2] for row in NOISE)),
    "a count": table(*([n, *row[:3]] for n, row in enumerate(NOISE))),
    "a constant": table(*([1, *row] for row in NOISE)),
    "a time and many": table(*([day, *row] for day, row in zip(DAYS, NOISE, strict=False))),
    "date parts and many": table(
        *([2024, 1, n + 1, *np.add(row, np.arange(30) * 50)] for n, row in enumerate(NOISE[:31]))
    ),
    "a label": table(["a", "b", "label"], *([*row[:2], n % 2] for n, row in enumerate(NOISE))),
    "long": table(
        ["k", "date", "a", "b"], *([k, DAYS[n], *NOISE[n][:2]] for k in "xy" for n in range(9))
    ),
    "units": table(
        *([n // 10, n % 10, *np.add(row[:3], [0, 50, 100])] for n, row in enumerate(NOISE))
    ),
    "two keys": table(
        *([7 + n // 20, "AB"[n // 10 % 2], n % 10, *row[:3]] for n, row in enumerate(NOISE))
    ),
    "text inside": table(*([7, "AB"[n // 20], *row[:3]] for n, row in enumerate(NOISE))),
    "metadata": "record,age,sex\n100,69,M\n101,75,F\n102,84,F\n",
    "traits": "patient,age,height,weight\np1,69,170,80\np2,75,160,61\n",
    "only text": "name,town\nann,Ely\nbob,Rye\n",
    "a word": "date,v\n2024-03-13,1\n2024-03-14,ERR\n2024-03-15,3\n",
    "a gap": "date,v\n2024-03-13,1\n2024-03-14,.\n2024-03-15,3\n",
    "a gap and an empty row": "k,2001,2002,2003\na,1,,3\nb,,,\nc,4,5,6\n",
    "an empty row": "k,2001,2002,2003\nb,,,\nc,4,5,6\n",
    "no time": "date,v\n2024-03-13,1\n,2\n2024-03-15,3\n",
    "a bad time": "k,date,v\na,2024-03-13,1\nb,2024-03-13,5\na,soon,2\nb,2024-03-14,3\n",
    "day or month": "date,v\n01/02/2024,1\n02/01/2024,2\n",
    "comma": table(*([n * 7 % 10, n * 3 % 7] for n in range(12))),
    "thousands": "t\tv\n1\t1,234\n2\t2,345\n",
    "two lists": 'a,b\n"[1,2]","[3,4]"\n',
}


def suggestions(message):
    """Each option that the message spells out, with those that it joins to it by `with`."""
    for found in re.finditer(f"{SETTING}(?: with {SETTING})*", message):
        yield {
            name: ast.literal_eval(value.title() if value in ("true", "false") else value)
            for name, value in re.findall(SETTING, found[0])
        }


def follow(path, options):
    """How many ways of following the advice end in a load; every one must."""
    try:
        loaded = load(path, **options)
    except dumpydb.DataError as refusal:
        advice = list(suggestions(str(refusal)))
        assert advice, f"no option in: {refusal}"
        assert not any(each.keys() & options.keys() for each in advice), f"{options}: {refusal}"
        return sum(follow(path, options | each) for each in advice)
    assert loaded.rows
    return 1


@pytest.mark.filterwarnings("ignore::dumpydb.DataWarning")
@pytest.mark.parametrize("case", REFUSED)
def test_every_option_that_a_refusal_names_works(save, case):
    path = save(REFUSED[case])
    with pytest.raises(dumpydb.DataError):
        load(path)
    assert follow(path, {})


@pytest.mark.parametrize(
    "call",
    [
        lambda db, path: db.create_table("t", path),
        lambda db, path: db.execute(f"CREATE TABLE t FROM '{path}'"),
        lambda db, path: db.create_table("t", length="any").insert(path),
    ],
)
def test_the_warning_points_at_the_callers_line(save, call):
    with dumpydb.connect() as db, pytest.warns(dumpydb.DataWarning, match="reordered") as caught:
        call(db, save(SHUFFLED))
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, call.__code__.co_firstlineno)]


def test_the_advice_of_a_warning_works_and_ends_it(save):
    with pytest.warns(dumpydb.DataWarning) as caught:
        load(save(SHUFFLED))
    (options,) = suggestions(str(caught[0].message))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert load(save(SHUFFLED), **options).series == [[3, 1, 2]]


def test_a_warning_that_is_an_error_stores_nothing(save):
    with dumpydb.connect() as db, warnings.catch_warnings():
        warnings.simplefilter("error", dumpydb.DataWarning)
        stored = db.create_table("t", length="any")
        with pytest.raises(dumpydb.DataWarning):
            stored.insert(save(SHUFFLED))
        assert len(stored) == 0


def test_rows_whose_columns_are_smoother_are_doubted(save):
    with pytest.warns(dumpydb.DataWarning, match="layout = 'columns'"):
        load(save(table(*np.add(NOISE, np.arange(30) * 50)[:, :4].round(3))))


def test_a_key_that_occurs_once_is_doubted(save):
    rows = [[key, day, row[0]] for key in "ab" for day, row in zip(DAYS, NOISE, strict=False)]
    rows[3][0] = "A"
    with pytest.warns(dumpydb.DataWarning, match="line 5 is a series by itself"):
        load(save(table(["sensor", "date", "v"], *rows)))


def test_the_shell_shows_a_plain_note(save):
    command = [sys.executable, "-m", "dumpydb", "-c", f"CREATE TABLE t FROM '{save(SHUFFLED)}'"]
    told = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert re.search(r"(?m)^Note: In .*reordered by time", told)
    assert "Warning" not in told and ".py" not in told
