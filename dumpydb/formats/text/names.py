"""What a column's name says about its role: a time, a key, a label, a setting or a sample.

A "word" here is a name as `word_of` normalises it.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from dumpydb.formats.text.timestamps import MONTHS, TIME_PATTERN

CALENDAR = "year", "quarter", "month", "week", "day", "hour", "minute", "second"
CLASS_WORDS = frozenset(["label", "labels", "class", "classes", "class_label", "classlabel"])
LABEL_WORDS = CLASS_WORDS | {"target", "y", "category", "activity", "class_id", "classval"}
VALUE_WORDS = frozenset(["value", "values", "val", "y", "target", "series", "signal", "reading"])
UNNAMED = re.compile(r"|unnamed_\d+|index_level_\d+")

_DATE = re.compile(r"(.*_)?(date|datetime|timestamp|datum|fecha)(_.*)?|ds|dt|ts")
_TIME = re.compile(
    r"(.*_)?time(_(s|sec|secs|seconds|ms|us|ns|min|h|idx|index|step|stamp|utc|local))?"
    r"|t(_(s|ms|us|ns))?|timestep|times|step|tick|epoch(_.*)?|unix(time)?|period|elapsed(_.*)?"
    r"|secs?|seconds|ms|millis|zeit|temps|jahr|yr|cycle"
    r"|uptime|micros|(time|secs?|seconds|ms|millis|hours|days)_since_.*|[mhb]?jd|julian_day|doy"
    r"|yyyy_?mm(_?dd)?|year_?month"
)
_ALSO_MEASURED = re.compile(
    r"t|ts|dt|step|tick|period|cycle|temps|times|secs?|seconds|ms|millis|micros|t_(s|ms|us|ns)"
    r"|.+_time(_(s|sec|secs|seconds|ms|us|ns|min|h))?"
)
_SERIAL = re.compile(
    r"(.*_)?(idx|no|nr|num|number|nbr|seq|sequence|counter|record|rec|line|packet|obs)"
    r"|(rec|record|row|line|seq)(no|nr|num|nbr)|rn"
    r"|(row|line|sample|frame|scan|record|packet|point|data|log)_index"  # but not price_index
)
_SETTING = re.compile(
    r"(.*_)?(lat|latitude|lon|long|lng|longitude|elev|elevation|alt|altitude|easting|northing"
    r"|version|firmware|serial|sn|interval|timezone|tz|zone|offset|gain|flag|flags|status"
    r"|quality|qc|qa|mode|source|type|id|code|no|nr|number|wban|wmo|zip|fs|sampl(e|ing)_(rate|freq.*))"
)
_TRAIT = re.compile(r"(.*_)?(age|sex|gender|diagnosis|birth|dob)(_.*)?")
_TOTAL = r"(grand |sub)?totals?|sum|summe|(ins)?gesamt|average|mean"
_COUNTER = re.compile(r"index|idx|i|n|no|nr|row|sample|frame|seq|pos|position|record|scan")
_KEY = re.compile(
    r"(.*_)?(id|key|name|uid|uuid|code|ticker|symbol)|series|sensor|station|device|patient"
    r"|subject|item|store|meter|variable|channel|entity|site|sku|country|region|city|user|unit"
    r"|machine|customer|account|product|location|metric|host|trial|participant|recording"
)
_CALENDAR_STEM = re.compile(r"time|step|h|hr|hh|hour|d|day|wk|week|month|q|minute|yr|year|lag")
_SAMPLE_STEM = re.compile(r"t|w|m|min|period|sample|point|p|value|val|att|pixel|t_minus|timestep")
_CHANNEL_STEM = re.compile(
    r"(.*_)?(ch|chan|channel|sensor|lead|axis|acc|sig|signal|series|ts|eeg|emg|ecg|mt|meter"
    r"|station|device|probe|temp|stock|site)"
)
_GENERIC_STEM = re.compile(r"|v|x|c|f|col|column|field|var")
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)", re.DOTALL)
_SHORT_CALENDAR = {
    "year": "yr|yy|yyyy",
    "month": "mo|mon|mm|mn",
    "day": "dy|dd",
    "hour": "hr|hh",
    "minute": "min|mm|mn",
    "second": "sec|ss",
}
_WEEKDAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_SEASONAL = re.compile(
    rf"({'|'.join(MONTHS + _WEEKDAYS)})(|uary|ruary|ch|il|e|y|ust|t|\w*ber|\w*day)"
)


def word_of(name: str) -> str:
    """Returns a column's name normalised: `Time (s)` and `TIME` give `time`, `unitId` `unit_id`."""
    name = unicodedata.normalize("NFKC", name[:200])
    name = re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$", "", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def words_of(titles: Sequence[str]) -> list[str]:
    """Returns `word_of` each title, with a sequence such as YY, MM, DD, HR spelled out.

    Alone, MM may be rain and HR a pulse.
    """
    words = list(map(word_of, titles))
    for start in range(min(len(words), 4)):
        units = []
        for word, (unit, short) in zip(words[start:], _SHORT_CALENDAR.items(), strict=False):
            if not re.fullmatch(f"{unit}|{short}", word):
                break
            units.append(unit)
        if len(units) >= 3:
            words[start : start + len(units)] = units
    return words


def is_date(word: str) -> bool:
    """Whether a column's name says that it holds dates or timestamps."""
    return _DATE.fullmatch(word) is not None


def is_time(word: str) -> bool:
    """Whether a column's name says that it holds a time, a date or a part of one."""
    return word in CALENDAR or is_date(word) or _TIME.fullmatch(word) is not None


def is_counter(word: str) -> bool:
    """Whether a column's name, such as `index` or `sample`, says that it numbers the rows."""
    return _COUNTER.fullmatch(word) is not None


def may_be_measured(word: str) -> bool:
    """Whether a name for a time could also be that of a reading.

    T may be a temperature, and step what a pedometer counts.
    """
    return _ALSO_MEASURED.fullmatch(word) is not None


def may_count(word: str) -> bool:
    """Whether a column's name could be that of a row counter or a serial number."""
    return is_counter(word) or _SERIAL.fullmatch(word) is not None


def is_setting(word: str) -> bool:
    """Whether a column of this name, if constant, tells where or how a recording was made."""
    return _SETTING.fullmatch(word) is not None or is_key(word) or is_counter(word)


def is_trait(word: str) -> bool:
    """Whether a column's name is that of a fact about a person, such as `age` or `sex`."""
    return _TRAIT.fullmatch(word) is not None


def is_total(cell: str) -> bool:
    """Whether a row's name may say that it sums up the others, as `All regions` does."""
    return re.fullmatch(rf"(?i)({_TOTAL}|all)\b.{{0,20}}", cell.strip()) is not None


def is_statistic(cell: str) -> bool:
    """Whether a cell is just a word such as "Total", "Mean" or "Max", as a footer starts with."""
    return re.fullmatch(rf"(?i)({_TOTAL}|median|min|max|std):?", cell.strip()) is not None


def may_name_lines(word: str) -> bool:
    """Whether a column of this name could identify each line, as a key or a file name does."""
    return is_key(word) or word in ("record", "file", "filename")


def is_key(word: str) -> bool:
    """Whether a column's name, such as `id` or `ticker`, says that it identifies series."""
    return _KEY.fullmatch(word) is not None


def has_role(word: str) -> bool:
    """Whether a column's name suggests a role: a time, a key, a counter, a label or the value."""
    return is_time(word) or is_key(word) or is_counter(word) or word in LABEL_WORDS | VALUE_WORDS


def is_usable(name: str) -> bool:
    """Whether a header's name is worth keeping: not blank, and not one like V1 or 0."""
    word = word_of(name)
    is_generic = word[-1:].isdigit() and _GENERIC_STEM.fullmatch(word.rstrip("0123456789_"))
    return not (is_generic or UNNAMED.fullmatch(word))


@dataclass(frozen=True)
class Run:
    """Columns whose names form a sequence, such as t0, t1, t2, or are dates."""

    columns: list[int]
    stem: str = ""
    numbers: Sequence[float] = ()

    @property
    def is_calendar(self) -> bool:
        """Whether the names are dates or years, or count a unit such as hours, days or lags."""
        are_years = not self.stem and min(self.numbers, default=0) >= 1800
        return are_years or _CALENDAR_STEM.fullmatch(word_of(self.stem)) is not None

    @property
    def are_years(self) -> bool:
        """Whether the numbers in the names look like years."""
        numbers = self.numbers
        is_few = 0 < len(numbers) < 200 and "-" not in self.stem
        return is_few and 1800 <= min(numbers) <= max(numbers) <= 2060

    @property
    def tells_time(self) -> bool:
        """Whether the names seem to number steps in time. T1, T2, T3 may yet be thermometers."""
        return self.is_calendar or _SAMPLE_STEM.fullmatch(word_of(self.stem)) is not None

    @property
    def names_channels(self) -> bool:
        """Whether the names number channels or sensors, as ch1, ch2, ch3 do."""
        return _CHANNEL_STEM.fullmatch(word_of(self.stem)) is not None

    @property
    def is_generic(self) -> bool:
        """Whether the names are only placeholders, such as V1, V2 or col1, col2."""
        return not self.tells_time and _GENERIC_STEM.fullmatch(word_of(self.stem)) is not None

    def in_order(self) -> list[int]:
        """Returns the columns sorted by the numbers in their names, as t1, t10, t2 need.

        Lags and wavenumbers count down on purpose, and keep their order.
        """
        numbers = list(self.numbers)
        if len(set(numbers)) < len(self.columns):
            return self.columns
        counts_down = "lag" in self.stem or self.stem.endswith(("-", "minus_")) or min(numbers) > 1
        if "-" in self.stem or (counts_down and numbers == sorted(numbers, reverse=True)):
            return self.columns
        return [column for _, column in sorted(zip(numbers, self.columns, strict=True))]


def longest_run(names: Mapping[int, str]) -> Run:
    """Returns the Run that stands out among these columns' names, or else an empty one."""
    is_dated = re.compile(TIME_PATTERN)
    groups: dict[tuple[str, str], dict[int, float]] = {}
    for column, name in names.items():
        name = name.strip().lower()[:200]
        if is_dated.match(name) or _SEASONAL.fullmatch(name):
            groups.setdefault(("time", ""), {})[column] = column
        elif found := _NUMBERED.fullmatch(name):
            groups.setdefault((found[1], found[3]), {})[column] = float(found[2])
    ranked = sorted(groups.items(), key=lambda group: -len(group[1]))
    if not ranked:
        return Run([])
    (stem, _), members = ranked[0]
    runner_up = len(ranked[1][1]) if len(ranked) > 1 else 0
    if len(members) < max(2, len(names) / 3) or runner_up > max(1, len(members) / 2):
        return Run([])
    return Run(list(members), stem, list(members.values()))


def value_words(words: Collection[str]) -> frozenset[str]:
    """Returns the names that mean "the value" among columns with these names.

    Beside an x, a y is a channel and not the value.
    """
    return VALUE_WORDS - {"y"} if "x" in words else VALUE_WORDS
