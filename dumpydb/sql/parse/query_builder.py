"""Makes the nodes of queries. Each public method is the grammar's rule of that name."""

from __future__ import annotations

import itertools
import re
from typing import Any, NamedTuple

from dumpydb.errors import NotSupportedError
from dumpydb.sql.parse import syntax
from dumpydb.sql.parse.error_places import PlacedError, clip, unknown
from dumpydb.sql.parse.expression_builder import (
    ExpressionBuilder,
    holds_aggregate,
    is_undecided,
    refuse_aggregate,
)
from dumpydb.sql.parse.syntax import (
    ChannelsClause,
    Condition,
    DiscoveryClause,
    Expression,
    File,
    Item,
    Literal,
    Name,
    Option,
    Ordering,
    Relation,
    SearchClause,
    Select,
    Star,
    names_in,
)
from dumpydb.sql.parse.vocabulary import APPROX_OPTIONS, COMMENT, HAND_OFF, WINDOW_COLUMNS

DEFAULT_RECALL = 0.95
_OTHER_SPELLINGS = {"normalised": "normalized", "centred": "centered"}
_JOIN_HEIGHT = 2
_SELECT_HEIGHT = 3  # running a query takes as much stack as this many levels of an expression
# The clauses that not every kind of search has, and the kinds that have them.
_SEARCHES_WITH = {
    "WITHIN": ("KNN",),
    "APPROX": ("KNN",),
    "LENGTH": ("MOTIFS", "ANOMALIES"),
    "AGAINST": ("MOTIFS", "ANOMALIES"),
    "BEYOND": ("ANOMALIES",),
    "NEIGHBOR": ("ANOMALIES",),
}


class _Clause(NamedTuple):
    """One of the clauses that follow a search's table or query, in any order."""

    keyword: str
    at: int
    arguments: dict[str, Expression]
    metric: str | None = None
    where: Condition | None = None
    value: Any = None  # for the field of a DiscoveryClause that is named after the keyword


class QueryBuilder(ExpressionBuilder):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.needs_temporary_tables = False
        self._commons: list[syntax.Common] = []  # those in scope, the innermost last

    def with_text(self, expression: Expression) -> Item:
        title = None if isinstance(expression, Name) else self.text[self.at : self.end]
        return Item(expression, title, False)

    def item(self, item: Item, alias: Name | Literal | None) -> Item:
        return item if alias is None else Item(item.expression, str(alias[0]), True)

    def star(self, table: Name | None = None) -> Star:
        return Star(table, self.at)

    def relation(self, source: Name | File | Select, alias: Name | Literal | None) -> Relation:
        given = None if alias is None else str(alias[0])
        self.needs_temporary_tables |= isinstance(source, File)
        for common in reversed(self._commons) if isinstance(source, Name) else ():
            if common.name.text.lower() == str(source[0]).lower():
                return Relation(common, given or common.name.text)
        return Relation(source, given)

    def common(self, name: Name, columns: list[Name] | None, select: Select) -> syntax.Common:
        refuse_repeats(columns or [])
        self._commons.append(syntax.Common(name, columns, select, select.height))
        return self._commons[-1]

    def with_commons(self, commons: list[syntax.Common], select: Select) -> Select:
        refuse_repeats([common.name for common in commons])
        del self._commons[-len(commons) :]
        return select

    def union(self, left: Select, keeps_repeats: bool | None, right: Select) -> Select:
        """ORDER BY and LIMIT were read as the last member's, but are of the whole."""
        if early := (left.order_by[0].expression if left.order_by else left.limit):
            raise PlacedError(
                early.at,
                "ORDER BY and LIMIT come after the last query of a UNION. To apply them to one, "
                "write SELECT * FROM (SELECT ...).",
            )
        earlier = left.relation.source if left.relation else None
        if not isinstance(earlier, syntax.Union):
            earlier = syntax.Union([left], 0, [self.at], left.height)
        members = [*earlier.members, right._replace(order_by=None, limit=None, offset=None)]
        places, height = (
            [*earlier.places, right.at or self.at],
            max(earlier.height, right.height),
        )
        distinct = earlier.distinct if keeps_repeats else len(members)
        whole = Relation(syntax.Union(members, distinct, places, height), None)
        order_by = right.order_by and [
            ordering._replace(expression=_numbered(ordering.expression, members))
            for ordering in right.order_by
        ]
        rest = None, None, None, order_by, [right.limit, right.offset]
        return self.select(None, [Star(None, self.at)], whole, *rest)

    def kind_of_join(self, words: str) -> bool:
        """Whether it keeps every row on its left."""
        kind = re.sub(COMMENT, " ", words).upper().split()
        if kind[:-1] not in (["INNER"], ["LEFT"], ["LEFT", "OUTER"]):
            advice = " Swap the tables, and use LEFT JOIN." if kind[0] == "RIGHT" else HAND_OFF
            problem = f"{' '.join(kind)} is not supported.{advice}"
            raise PlacedError(self.at, problem, NotSupportedError)
        return kind[0] == "LEFT"

    def join_on(
        self, left: Relation, keeps_left: bool | None, right: Relation, on: Condition | list[Name]
    ) -> Relation:
        condition = on.expression if isinstance(on, Condition) else on[0]
        height = self._height([left.source, right.source, condition], _JOIN_HEIGHT)
        return Relation(syntax.Join(left, right, bool(keeps_left), on, condition.at, height), None)

    def join_using(
        self, left: Relation, keeps_left: bool | None, right: Relation, names: list[Name]
    ) -> Relation:
        refuse_repeats(names)
        return self.join_on(left, keeps_left, right, names)

    def condition(self, expression: Expression) -> Condition:
        refuse_aggregate(expression, "WHERE")
        inside = itertools.takewhile(lambda p: p.at >= self.at, reversed(self.parameters))
        text = self.text[self.at : self.end]
        of_windows = any(name.text.lower() in WINDOW_COLUMNS for name in names_in(expression))
        return Condition(
            expression, text, list(inside), self.last_unrepeatable < self.at, of_windows
        )

    def ordering(self, key: Expression, down: bool | None, nulls_first: bool | None) -> Ordering:
        return Ordering(key, bool(down), not down if nulls_first is None else nulls_first)

    def limit(self, limit: Expression, offset: Expression | None = None) -> list[Expression | None]:
        return [limit, offset]

    def offset_and_limit(self, offset: Expression, limit: Expression) -> list[Expression | None]:
        return [limit, offset]

    def select(
        self,
        distinct: bool | None,
        items: list[Item | Star] | None,
        relation: Relation | None,
        where: Condition | None,
        group_by: list[Expression] | None,
        having: Expression | None,
        order_by: list[Ordering] | None,
        limits: list[Expression | None] | None,
        search: SearchClause | DiscoveryClause | None = None,
    ) -> Select:
        parts: list[object] = [item.expression for item in items or () if isinstance(item, Item)]
        parts += [ordering.expression for ordering in order_by or ()]
        parts += [*(group_by or ()), having, where and where.expression]
        undecided = any(map(is_undecided, parts))
        limit, offset = limits or (None, None)
        parts += [limit, offset, relation and relation.source]
        if search is not None:
            parts += search.arguments.values()
        if isinstance(search, SearchClause):
            parts += _expressions_of(search.queries)
        elif search is not None:
            parts.append(search.beyond)
            if isinstance(against := search.against, syntax.Reference):
                parts += [against.relation.source, against.where and against.where.expression]
        height = self._height(parts, _SELECT_HEIGHT)
        rest = group_by, having, order_by, limit, offset, height, undecided
        select = Select(items, relation, where, search, bool(distinct), *rest)
        return select if undecided else with_grouping(select)

    # ---- Similarity search

    def select_knn(
        self,
        k: Expression | None,
        items: list[Item | Star] | None,
        relation: Relation,
        search: SearchClause,
        clauses: list[_Clause],
        *rest: Any,
    ) -> Select:
        for clause in clauses:
            if clause.keyword == "EXCLUDE" and not search.matching:
                raise PlacedError(clause.at, "EXCLUDE goes with MATCHING, not with NEAR.")
        _refuse_misplaced(clauses, "KNN")
        if k is None and all(clause.keyword != "WITHIN" for clause in clauses):
            raise PlacedError(self.at, "SELECT KNN ALL needs a radius: add WITHIN r.")
        search.arguments.update({} if k is None else {"k": k})
        return self._searching(items, relation, search, clauses, *rest)

    def select_pairs(
        self,
        word: str,
        k: Expression | None,
        items: list[Item | Star] | None,
        source_and_clauses: tuple[Relation, list[_Clause]],
        *rest: Any,
    ) -> Select:
        """Builds SELECT MOTIFS or SELECT ANOMALIES; `word` says which, and `k` is None for ALL."""
        (relation, clauses), kind = source_and_clauses, word.upper()
        _refuse_misplaced(clauses, kind)
        fields = {clause.keyword.lower(): clause.value for clause in clauses}
        if k is None and "beyond" not in fields:
            problem = "needs a distance: add BEYOND r" if kind == "ANOMALIES" else "needs a number"
            raise PlacedError(self.at, f"SELECT {kind} ALL {problem}.")
        search = DiscoveryClause(
            kind.lower(),
            fields.get("length"),
            "euclidean",
            {} if k is None else {"k": k},
            self.at,
            against=fields.get("against"),
            beyond=fields.get("beyond"),
            neighbor=fields.get("neighbor"),
        )
        return self._searching(items, relation, search, clauses, *rest)

    def source_and_clauses(
        self, source: Name | File | Select, *rest: Any
    ) -> tuple[Relation, list[_Clause]]:
        """Builds what follows the FROM of MOTIFS or ANOMALIES. `rest` may start with an alias."""
        alias = rest[0] if rest and not isinstance(rest[0], _Clause) else None
        return self.relation(source, alias), list(rest if alias is None else rest[1:])

    def _searching(
        self,
        items: list[Item | Star] | None,
        relation: Relation,
        search: SearchClause | DiscoveryClause,
        clauses: list[_Clause],
        *rest: Any,
    ) -> Select:
        sources = (each.source for each in syntax.searched_relations(relation, search))
        self.needs_temporary_tables |= not all(isinstance(each, Name) for each in sources)
        where = None
        for number, clause in enumerate(clauses):
            if any(clause.keyword == earlier.keyword for earlier in clauses[:number]):
                raise PlacedError(clause.at, f"{clause.keyword} is given twice.")
            search.arguments.update(clause.arguments)
            search = search._replace(metric=clause.metric or search.metric)
            where = clause.where or where
        group_by, having, order_by, limits = rest
        later = [*(group_by or ()), having, *(ordering.expression for ordering in order_by or ())]
        search = search._replace(correlation=_mention("correlation", items or [], later))
        return self.select(None, items, relation, where, group_by, having, order_by, limits, search)

    def near_each_row(self) -> SearchClause:
        return SearchClause(syntax.EachRow(self.at), False, "euclidean", {}, self.at)

    def window_length(self, length: Expression) -> _Clause:
        return _Clause("LENGTH", self.at, {}, value=length)

    def auto_length(self) -> _Clause:
        return _Clause("LENGTH", self.at, {}, value=syntax.AutoLength(self.at))

    def against(self, reference: syntax.Past | syntax.Reference) -> _Clause:
        return _Clause("AGAINST", self.at, {}, value=reference)

    def past(self) -> syntax.Past:
        return syntax.Past(self.at)

    def whole_reference(self, source: Name | File | Select) -> syntax.Reference:
        return syntax.Reference(self.relation(source, None), None, self.at)

    def filtered_reference(self, relation: Relation, where: Condition | None) -> syntax.Reference:
        return syntax.Reference(relation, where, self.at)

    def beyond(self, distance: Expression) -> _Clause:
        return _Clause("BEYOND", self.at, {}, value=distance)

    def neighbor(self, rank: Expression) -> _Clause:
        return _Clause("NEIGHBOR", self.at, {}, value=rank)

    def near(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        return SearchClause(queries, False, "euclidean", {}, self.at)

    def matching(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        return self.near(queries)._replace(matching=True)

    def stored_row(self, id: Expression) -> syntax.StoredRow:
        return syntax.StoredRow(id)

    def using(self, *parts: _Clause) -> _Clause:
        """Builds a USING clause from its metric, its comparison, or both."""
        arguments = parts[0].arguments | parts[-1].arguments
        return _Clause("USING", self.at, arguments, parts[0].metric)

    def compare(self, word: str) -> _Clause:
        """Builds the part of USING that is NORMALIZED, CENTERED or RAW."""
        name = _OTHER_SPELLINGS.get(word.lower(), word.lower())
        return _Clause("USING", self.at, {"compare": Literal(name, self.at)})

    def using_euclidean(self) -> _Clause:
        return _Clause("USING", self.at, {})

    def using_dtw(self, window: Expression | None = None) -> _Clause:
        return _Clause("USING", self.at, {} if window is None else {"window": window}, "dtw")

    def where_clause(self, where: Condition) -> _Clause:
        return _Clause("WHERE", self.at, {}, where=where)

    def within(self, radius: Expression) -> _Clause:
        return _Clause("WITHIN", self.at, {"radius": radius})

    def within_correlation(self, correlation: Expression) -> _Clause:
        return _Clause("WITHIN", self.at, {"min_correlation": correlation})

    def exclude(self, span: Expression) -> _Clause:
        return _Clause("EXCLUDE", self.at, {"exclude": span})

    def exclude_row(self) -> _Clause:
        return self.exclude(Literal("row", self.at))

    def searched_channels(self, channels: ChannelsClause) -> _Clause:
        if isinstance(channels.value, Literal):
            message = "A search lists its channels in parentheses, as in CHANNELS (0, 2)."
            raise PlacedError(channels.value.at, message)
        return _Clause("CHANNELS", self.at, {"channels": channels.value})

    def approx(self, options: list[Option] | None = None) -> _Clause:
        if options is None:
            return _Clause("APPROX", self.at, {"recall": Literal(DEFAULT_RECALL, self.at)})
        check_options(options, "APPROX option", APPROX_OPTIONS)
        return _Clause("APPROX", self.at, {name.text.lower(): value for name, value in options})


def with_grouping(select: Select) -> Select:
    """Once it is known which calls are aggregates: without GROUP BY, they make one group."""
    for key in select.group_by or ():
        refuse_aggregate(key, "GROUP BY")
    if select.group_by is not None:
        return select
    shown = [item.expression for item in select.items or () if isinstance(item, Item)]
    shown += [ordering.expression for ordering in select.order_by or ()]
    if any(map(holds_aggregate, [*shown, select.having])):
        return select._replace(group_by=[])
    if select.having is not None and select.search is None:
        raise PlacedError(select.having.at, "HAVING needs GROUP BY or an aggregate. Use WHERE.")
    return select


def _refuse_misplaced(clauses: list[_Clause], kind: str) -> None:
    """Raises for a clause that this kind of search (KNN, MOTIFS or ANOMALIES) does not have."""
    for clause in clauses:
        if kind not in (kinds := _SEARCHES_WITH.get(clause.keyword, (kind,))):
            problem = f"{clause.keyword} goes with {' and '.join(kinds)}, not with {kind}."
            if clause.keyword == "WITHIN":
                problem += " To limit the distance, use HAVING distance <= r."
            raise PlacedError(clause.at, problem)


def refuse_repeats(names: list[Name]) -> None:
    seen = set()
    for name in names:
        if name.text.lower() in seen:
            raise PlacedError(name.at, f"{clip(name.text)} is given twice.")
        seen.add(name.text.lower())


def check_options(options: list[Option], what: str, known: tuple[str, ...]) -> None:
    for name, _ in options:
        if name.text.lower() not in known:
            raise unknown(what, name.text, name.at, known)


def _numbered(key: Expression, members: list[Select]) -> Expression:
    """As in SQLite, a key of a UNION may be an alias or a column of any member, the first first."""
    if not isinstance(key, Name):
        return key
    for member in members:
        items = [item for item in member.items or () if isinstance(item, Item)]
        if not items or len(items) < len(member.items or ()):  # the positions are not yet known
            break
        aliases = [str(item.title).lower() if item.aliased else None for item in items]
        if key.table is None and key.text.lower() in aliases:
            return Literal(aliases.index(key.text.lower()) + 1, key.at)
        for number, item in enumerate(items, 1):
            if _is_same_column(key, item.expression, member.relation):
                return Literal(number, key.at)
    return key


def _is_same_column(key: Name, selected: Expression, relation: Relation | None) -> bool:
    if not isinstance(selected, Name) or selected.text.lower() != key.text.lower():
        return False
    source, alias = relation or (None, None)
    table = selected.table or alias or (source.text if isinstance(source, Name) else "")
    return key.table is None or key.table.lower() == table.lower()


def _mention(column: str, items: list[Item | Star], later: list[Expression | None]) -> Name | None:
    """The first use of a column. In the clauses after the items, an alias takes its name."""
    listed = [item for item in items if isinstance(item, Item)]
    users = [item.expression for item in listed]
    if not any(item.aliased and str(item.title).lower() == column for item in listed):
        users += [expression for expression in later if expression is not None]
    names = (name for user in users for name in names_in(user))
    return next((name for name in names if name.text.lower() == column), None)


def _expressions_of(queries: object) -> list[object]:
    if isinstance(queries, File):
        return [option.value for option in queries.options]
    return [queries.id if isinstance(queries, syntax.StoredRow) else queries]
