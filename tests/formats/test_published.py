"""Files as their publishers saved them, against the figures that come with them."""

import json

import numpy as np
import pytest

from tests.formats.support import SHARED, load, needs_shared

pytestmark = needs_shared
FOLDER = SHARED / "formats"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.is_dir() else {}
SIMPLE = [name for name, facts in EXPECTED.items() if "n_series" in facts]
ARRAYS = [
    (name, array)
    for name, facts in EXPECTED.items()
    for array in facts
    if name not in SIMPLE and array not in ("note", "X105RPM")
]


@pytest.mark.parametrize("name", SIMPLE)
def test_file(name):
    facts = EXPECTED[name]
    has_gaps = name.startswith("Dodger")
    options = {"missing": "interpolate"} if has_gaps else {}
    channels = [{"channel": n} for n in range(facts["channels"])] if facts["channels"] > 1 else [{}]
    loads = [load(FOLDER / name, **options, **channel) for channel in channels]
    first = loads[0]
    if name.startswith("S06"):
        assert first.columns["name"].pop() == "is_anomaly"
        first.rows.pop()
    lengths = [len(row) for row in first.rows]
    longest = facts["length"]["max"] if isinstance(facts["length"], dict) else facts["length"]
    assert (len(lengths), max(lengths)) == (facts["n_series"], longest)
    assert first.series[0][:4] == facts["first_values"]
    if not has_gaps:
        total = sum(row.sum(dtype=np.float64) for loaded in loads for row in loaded.rows)
        assert total == pytest.approx(facts["nansum"], rel=1e-9, abs=1e-7)
    if "first_label" in facts:
        label = first.columns["label"][0]
        assert label == (
            facts["first_label"] if isinstance(label, str) else float(facts["first_label"])
        )
    if "first_id" in facts:
        assert [values[0] for values in first.columns.values()] == [facts["first_id"]]
    if "first_time" in facts:
        assert first.times[0] == np.datetime64(facts["first_time"], "us").item()


@pytest.mark.parametrize(("name", "array"), ARRAYS)
def test_array(name, array):
    facts = EXPECTED[name][array]
    loaded = load(FOLDER / name, dataset=array)
    shape = facts["shape"][::-1] if "shape" in facts else [facts["n_series"], facts["length"]]
    assert list(np.shape(loaded.rows)) == shape
    assert loaded.rows[0][:4].tolist() == facts["first_values"]
