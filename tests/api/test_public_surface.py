"""Whatever is public is promised for ever, so a change here must be deliberate."""

import inspect

import pytest

import dumpydb
from dumpydb.formats import FILE_OPTIONS
from dumpydb.index.options import INDEX_DEFAULTS
from dumpydb.sql.parse import vocabulary

SEARCH = (
    "metric='euclidean', window=None, compare=None, channels=None, where=None, params=None, "
    "leaves=None, epsilon=None, delta=None, recall=None"
)
WINDOWS = "exclude='100%', metric='euclidean', window=None, compare=None, channels=None"
AGAINST = "where=None, params=None, against=None, against_where=None, against_params=None"
STATEMENTS = {
    "execute": "(sql, parameters=None, *, time_limit=None)",
    "executemany": "(sql, parameter_sets)",
    "executescript": "(script)",
    "close": "()",
}
MEMBERS = {
    dumpydb.Connection: {
        **STATEMENTS,
        **dict.fromkeys(("commit", "cursor", "interrupt", "rollback"), "()"),
        "transaction": "(*, immediate=False)",
        "create_table": "(name, data=None, *, columns=None, ids=None, replace=False, **options)",
        "table": "(name)",
        "in_transaction": None,
    },
    dumpydb.Cursor: {
        **STATEMENTS,
        **dict.fromkeys(("arrow", "df", "fetchall", "fetchone"), "()"),
        **dict.fromkeys(("arraysize", "description", "lastrowid", "rowcount")),
        "plot": "(number=0)",
        "fetchmany": "(size=None)",
        "setinputsizes": "(sizes)",
        "setoutputsize": "(size, column=None)",
    },
    dumpydb.Table: {
        "create_index": "(name=None, *, if_not_exists=False, **options)",
        "delete": "(ids)",
        "get": "(ids, start=None, stop=None)",
        "append": "(id, values, *, times=None, missing='error', **options)",
        "times": "(id, positions=None)",
        "channels": None,
        "index_stats": "(name=None)",
        "insert": "(data, *, columns=None, ids=None, replace=False, **options)",
        "knn": f"(query, k=10, *, min_correlation=None, {SEARCH})",
        "match": f"(pattern, k=10, *, exclude='50%', radius=None, min_correlation=None, {SEARCH})",
        "within": f"(query, radius, *, min_correlation=None, k=None, {SEARCH})",
        "anomalies": f"(k=10, length=None, *, {WINDOWS}, {AGAINST}, beyond=None, neighbor=1)",
        "motifs": f"(k=10, length=None, *, {WINDOWS}, {AGAINST})",
        "profile": f"(id, length, *, {WINDOWS}, against=None)",
        "plot": "(id, start=None, stop=None)",
        "knn_graph": f"(k=10, *, {SEARCH})",
        "name": None,
    },
}
MODULE = """
    connect Connection Cursor Table apilevel paramstyle threadsafety
    Warning Error InterfaceError DatabaseError DataError OperationalError IntegrityError
    InternalError ProgrammingError NotSupportedError CorruptionError DataWarning
    STRING NUMBER DATETIME BINARY ROWID Binary Date Time Timestamp
    DateFromTicks TimeFromTicks TimestampFromTicks
"""
FUNCTIONS = """
    abs avg ceil channel char coalesce correlation count date_trunc diff distance_profile dtw
    euclidean exp floor group_concat ifnull iif instr length ln log10 lower ltrim max mean median
    min mode nullif period pow profile quantile random random_walks replace resample round rtrim sax
    slice smooth sqrt std stddev strftime substr sum tail time_at total trim typeof upper with_times
    znorm
"""
OPTIONS = """
    align alpha append bits channel channels cut dataset dayfirst decimal delimiter encoding every
    format fuzzy header key label layout leaf_size length max_copies max_fill max_gap min_fill
    missing missing_values normalize overlap pack_below pack_demotion pattern_length rate root
    segments split start step time value zone
"""
# No word may ever join these, since some program may use it as a name.
RESERVED = """
    AND AS BETWEEN CASE CREATE DISTINCT ELSE EXCEPT FALSE FROM HAVING IN INTERSECT INTO IS JOIN
    LIMIT NOT NULL ON OR SELECT THEN TRUE UNION USING WHEN WHERE
"""


def signature(member):
    if not callable(member):
        return None
    parameters = inspect.signature(member).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    )


def test_module():
    assert sorted(dumpydb.__all__) == sorted(MODULE.split())
    assert (dumpydb.apilevel, dumpydb.paramstyle, dumpydb.threadsafety) == ("2.0", "qmark", 2)
    assert signature(dumpydb.connect) == (
        "(database=None, *, readonly=False, timeout=5.0, threads=None, memory_limit=None, "
        "file_access=True)"
    )


def test_classes():
    for kind, expected in MEMBERS.items():
        public = {name: signature(member) for name, member in vars(kind).items() if name[0] != "_"}
        assert public == expected


def test_the_words_of_the_language():
    assert sorted(vocabulary.FUNCTIONS) == FUNCTIONS.split()
    assert sorted([*FILE_OPTIONS, *INDEX_DEFAULTS]) == OPTIONS.split()
    assert sorted(vocabulary.RESERVED) == RESERVED.split()


def test_estimators():
    pytest.importorskip("sklearn")
    import dumpydb.sklearn

    search = "metric='euclidean', window='10%', normalize=True, n_jobs=None"
    assert {
        name: signature(getattr(dumpydb.sklearn, name)) for name in dumpydb.sklearn.__all__
    } == {
        "KNeighborsClassifier": f"(n_neighbors=1, *, weights='uniform', {search})",
        "KNeighborsRegressor": f"(n_neighbors=1, *, weights='uniform', {search})",
        "KNeighborsTransformer": f"(n_neighbors=5, *, mode='distance', symmetric=False, {search})",
    }


def test_sharded_tables():
    pytest.importorskip("distributed")
    from dumpydb.distributed import ShardedTable, __all__

    rows = "shards=None, *, columns=None, ids=None, **options"
    names = [name for name in vars(ShardedTable) if name[0] != "_"]
    assert __all__ == ["ShardedTable"]
    assert {name: signature(getattr(ShardedTable, name)) for name in names} == {
        **{name: MEMBERS[dumpydb.Table][name] for name in ("channels", "delete", "get", "times")},
        "create": f"(client, directory, data, {rows})",
        "open": "(client, directory)",
        "insert": f"(data, {rows})",
        "knn": "(query, k=10, **options)",
        "within": "(query, radius, **options)",
        "match": "(pattern, k=10, **options)",
    }


def test_objects_show_nothing_else():
    with dumpydb.connect() as db:
        table = db.create_table("t", [[1, 2, 4], [3, 2, 0]])
        for each in db, db.execute("SELECT 1"), table:
            shown = {name for name in dir(each) if name[0] != "_"} - {*MEMBERS[type(each)]}
            assert shown == ({"connection"} if type(each) is dumpydb.Cursor else set())
        assert table.motifs(1)._fields == (
            "ids",
            "starts",
            "distances",
            "other_ids",
            "other_starts",
        )
