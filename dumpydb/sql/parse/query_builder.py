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
from dumpydb.sql.parse.vocabulary import (
    APPROX_OPTIONS,
    COMMENT,
    HAND_OFF,
    SEARCHES_WITH,
    WINDOW_COLUMNS,
)

DEFAULT_RECALL = 0.95
_OTHER_SPELLINGS = {"normalised": "normalized", "centred": "centered"}
_JOIN_HEIGHT = 2
_SELECT_HEIGHT = 3  # running a query takes as much stack as this many levels of an expression


class _Clause(NamedTuple):
    """One of the clauses that follow a search's table or query, in any order."""

    keyword: str
    at: int
    arguments: dict[str, Expression]
    metric: str | None = None
    where: Condition | None = None
    value: Any = None  # for the field of a DiscoveryClause that is named after the keyword


class QueryBuilder(ExpressionBuilder):
    """Builds the syntax tree of queries and searches as the parser reduces rules."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.reads_files = False
        self._commons: list[syntax.Common] = []  # those in scope, the innermost last

    def with_text(self, expression: Expression) -> Item:
        """Builds a result column that is titled by its own text, unless it is a bare name."""
        title = None if isinstance(expression, Name) else self.text[self.at : self.end]
        return Item(expression, title, False)

    def item(self, item: Item, alias: Name | Literal | None) -> Item:
        """Returns a result column, retitled by its alias if it has one."""
        return item if alias is None else Item(item.expression, str(alias[0]), True)

    def star(self, table: Name | None = None) -> Star:
        """Builds the node for * or table.*."""
        return Star(table, self.at)

    def relation(self, source: Name | File | Select, alias: Name | Literal | None) -> Relation:
        """Builds a source of rows with its alias. A name that WITH defined becomes that query."""
        given = None if alias is None else str(alias[0])
        self.reads_files |= isinstance(source, File)
        for common in reversed(self._commons) if isinstance(source, Name) else ():
            if common.name.text.lower() == str(source[0]).lower():
                return Relation(common, given or common.name.text)
        return Relation(source, given)

    def common(self, name: Name, columns: list[Name] | None, select: Select) -> syntax.Common:
        """Builds a query that WITH names, and brings the name into scope."""
        refuse_repeats(columns or [])
        self._commons.append(syntax.Common(name, columns, select, select.height))
        return self._commons[-1]

    def with_commons(self, commons: list[syntax.Common], select: Select) -> Select:
        """Returns the query that follows WITH, and takes the WITH names out of scope."""
        refuse_repeats([common.name for common in commons])
        del self._commons[-len(commons) :]
        return select

    def union(self, left: Select, keeps_repeats: bool | None, right: Select) -> Select:
        """Builds left UNION [ALL] right, as SELECT * from one Union of all the members.

        ORDER BY and LIMIT were read as the last member's, but apply to the whole.
        """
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
        """Returns True for the words of a LEFT JOIN and False for INNER. Others are refused."""
        kind = re.sub(COMMENT, " ", words).upper().split()
        if kind[:-1] not in (["INNER"], ["LEFT"], ["LEFT", "OUTER"]):
            advice = " Swap the tables, and use LEFT JOIN." if kind[0] == "RIGHT" else HAND_OFF
            problem = f"{' '.join(kind)} is not supported.{advice}"
            raise PlacedError(self.at, problem, NotSupportedError)
        return kind[0] == "LEFT"

    def join_on(
        self, left: Relation, keeps_left: bool | None, right: Relation, on: Condition | list[Name]
    ) -> Relation:
        """Builds the node for a JOIN, on a condition or on a list of columns."""
        condition = on.expression if isinstance(on, Condition) else on[0]
        height = self._height([left.source, right.source, condition], _JOIN_HEIGHT)
        return Relation(syntax.Join(left, right, bool(keeps_left), on, condition.at, height), None)

    def join_using(
        self, left: Relation, keeps_left: bool | None, right: Relation, names: list[Name]
    ) -> Relation:
        """Builds the node for JOIN ... USING (columns)."""
        refuse_repeats(names)
        return self.join_on(left, keeps_left, right, names)

    def condition(self, expression: Expression) -> Condition:
        """Builds a WHERE or ON condition, with the text and parameters that key its cache."""
        refuse_aggregate(expression, "WHERE")
        inside = itertools.takewhile(lambda p: p.at >= self.at, reversed(self.parameters))
        text = self.text[self.at : self.end]
        of_windows = any(name.text.lower() in WINDOW_COLUMNS for name in names_in(expression))
        return Condition(
            expression, text, list(inside), self.last_unrepeatable < self.at, of_windows
        )

    def ordering(self, key: Expression, down: bool | None, nulls_first: bool | None) -> Ordering:
        """Builds a key of ORDER BY. Unless told otherwise, NULLs sort as the least value."""
        return Ordering(key, bool(down), not down if nulls_first is None else nulls_first)

    def limit(self, limit: Expression, offset: Expression | None = None) -> list[Expression | None]:
        """Returns the limit and the offset of LIMIT n [OFFSET m]."""
        return [limit, offset]

    def offset_and_limit(self, offset: Expression, limit: Expression) -> list[Expression | None]:
        """Returns the limit and the offset of LIMIT m, n."""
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
        """Builds the node for a SELECT, and raises if it is nested too deeply."""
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
        """Builds SELECT KNN, and refuses clauses that do not suit it. `k` is None for ALL."""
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
        """Builds a search's SELECT, merging `clauses` into `search` and refusing repeats."""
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
        """Builds the node for NEAR EACH ROW."""
        return SearchClause(syntax.EachRow(self.at), False, "euclidean", {}, self.at)

    def window_length(self, length: Expression) -> _Clause:
        """Builds the clause LENGTH n."""
        return _Clause("LENGTH", self.at, {}, value=length)

    def auto_length(self) -> _Clause:
        """Builds the clause LENGTH AUTO."""
        return _Clause("LENGTH", self.at, {}, value=syntax.AutoLength(self.at))

    def against(self, reference: syntax.Past | syntax.Reference) -> _Clause:
        """Builds an AGAINST clause."""
        return _Clause("AGAINST", self.at, {}, value=reference)

    def past(self) -> syntax.Past:
        """Builds the node for the PAST of AGAINST PAST."""
        return syntax.Past(self.at)

    def whole_reference(self, source: Name | File | Select) -> syntax.Reference:
        """Builds what follows AGAINST when it is a source with no WHERE."""
        return syntax.Reference(self.relation(source, None), None, self.at)

    def filtered_reference(self, relation: Relation, where: Condition | None) -> syntax.Reference:
        """Builds the parenthesised part of AGAINST (source WHERE ...)."""
        return syntax.Reference(relation, where, self.at)

    def beyond(self, distance: Expression) -> _Clause:
        """Builds the clause BEYOND r."""
        return _Clause("BEYOND", self.at, {}, value=distance)

    def neighbor(self, rank: Expression) -> _Clause:
        """Builds the clause NEIGHBOR n."""
        return _Clause("NEIGHBOR", self.at, {}, value=rank)

    def near(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        """Builds the node for NEAR and its queries."""
        return SearchClause(queries, False, "euclidean", {}, self.at)

    def matching(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        """Builds the node for MATCHING and its patterns."""
        return self.near(queries)._replace(matching=True)

    def stored_row(self, id: Expression) -> syntax.StoredRow:
        """Builds the node for the query ROW id."""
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
        """Builds the part of USING that is EUCLIDEAN."""
        return _Clause("USING", self.at, {})

    def using_dtw(self, window: Expression | None = None) -> _Clause:
        """Builds the part of USING that is DTW, with its band if one is given."""
        return _Clause("USING", self.at, {} if window is None else {"window": window}, "dtw")

    def where_clause(self, where: Condition) -> _Clause:
        """Builds a search's WHERE clause."""
        return _Clause("WHERE", self.at, {}, where=where)

    def within(self, radius: Expression) -> _Clause:
        """Builds the clause WITHIN r."""
        return _Clause("WITHIN", self.at, {"radius": radius})

    def within_correlation(self, correlation: Expression) -> _Clause:
        """Builds the clause WITHIN CORRELATION c."""
        return _Clause("WITHIN", self.at, {"min_correlation": correlation})

    def exclude(self, span: Expression) -> _Clause:
        """Builds an EXCLUDE clause, which gives the exclusion zone."""
        return _Clause("EXCLUDE", self.at, {"exclude": span})

    def exclude_row(self) -> _Clause:
        """Builds the clause EXCLUDE ROW."""
        return self.exclude(Literal("row", self.at))

    def searched_channels(self, channels: ChannelsClause) -> _Clause:
        """Builds a search's CHANNELS clause, and refuses a count in place of a list."""
        if isinstance(channels.value, Literal):
            message = "A search lists its channels in parentheses, as in CHANNELS (0, 2)."
            raise PlacedError(channels.value.at, message)
        return _Clause("CHANNELS", self.at, {"channels": channels.value})

    def approx(self, options: list[Option] | None = None) -> _Clause:
        """Builds an APPROX clause. Without options it asks for the default recall."""
        if options is None:
            return _Clause("APPROX", self.at, {"recall": Literal(DEFAULT_RECALL, self.at)})
        check_options(options, "APPROX option", APPROX_OPTIONS)
        return _Clause("APPROX", self.at, {name.text.lower(): value for name, value in options})


def with_grouping(select: Select) -> Select:
    """Returns the query with one group of all rows if it has aggregates but no GROUP BY.

    Raises for an aggregate in GROUP BY, and for HAVING with neither groups nor a search.
    """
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
        if kind not in (kinds := SEARCHES_WITH.get(clause.keyword, (kind,))):
            problem = f"{clause.keyword} goes with {' and '.join(kinds)}, not with {kind}."
            if clause.keyword == "WITHIN":
                problem += " To limit the distance, use HAVING distance <= r."
            raise PlacedError(clause.at, problem)


def refuse_repeats(names: list[Name]) -> None:
    """Raises if a name occurs twice, in any case."""
    seen = set()
    for name in names:
        if name.text.lower() in seen:
            raise PlacedError(name.at, f"{clip(name.text)} is given twice.")
        seen.add(name.text.lower())


def check_options(options: list[Option], what: str, known: tuple[str, ...]) -> None:
    """Raises if an option's name is not `known`. `what` is the error's word for an option."""
    for name, _ in options:
        if name.text.lower() not in known:
            raise unknown(what, name.text, name.at, known)


def _numbered(key: Expression, members: list[Select]) -> Expression:
    """Returns a UNION's ORDER BY key as a column number, if it names a member's column.

    As in SQLite, it may be an alias or a column of any member, and earlier members come first.
    """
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
    """Returns whether `key` names the column that `selected` takes from `relation`."""
    if not isinstance(selected, Name) or selected.text.lower() != key.text.lower():
        return False
    source, alias = relation or (None, None)
    table = selected.table or alias or (source.text if isinstance(source, Name) else "")
    return key.table is None or key.table.lower() == table.lower()


def _mention(column: str, items: list[Item | Star], later: list[Expression | None]) -> Name | None:
    """Returns the first use of `column` in the result's items or the `later` clauses, or None.

    The later clauses do not count if an item has that name as its alias.
    """
    listed = [item for item in items if isinstance(item, Item)]
    users = [item.expression for item in listed]
    if not any(item.aliased and str(item.title).lower() == column for item in listed):
        users += [expression for expression in later if expression is not None]
    names = (name for user in users for name in names_in(user))
    return next((name for name in names if name.text.lower() == column), None)


def _expressions_of(queries: object) -> list[object]:
    """Returns the expressions inside what follows NEAR or MATCHING."""
    if isinstance(queries, File):
        return [option.value for option in queries.options]
    return [queries.id if isinstance(queries, syntax.StoredRow) else queries]
