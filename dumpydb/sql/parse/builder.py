"""Makes the nodes of statements. Each public method is the grammar's rule of that name."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

from dumpydb.errors import NotSupportedError
from dumpydb.model import AnyLength, Column, ColumnType, Schema, SeriesColumn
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
    Command,
    Condition,
    Definition,
    DiscoveryClause,
    Expression,
    File,
    Item,
    Literal,
    Name,
    Option,
    Ordering,
    RandomWalks,
    Relation,
    SearchClause,
    Select,
    Star,
    names_in,
)
from dumpydb.sql.parse.vocabulary import APPROX_OPTIONS, WINDOW_COLUMNS

DEFAULT_RECALL = 0.95
_SELECT_HEIGHT = 3  # running a query takes as much stack as this many levels of an expression
_WALK_ARGUMENTS = ("count", "length", "seed")


class _Clause(NamedTuple):
    """One of the clauses that follow a search's table or query, in any order."""

    keyword: str
    at: int
    arguments: dict[str, Expression]
    metric: str | None = None
    where: Condition | None = None


class Builder(ExpressionBuilder):
    # ---- Queries

    def with_text(self, expression: Expression) -> Item:
        title = None if isinstance(expression, Name) else self.text[self.at : self.end]
        return Item(expression, title, False)

    def item(self, item: Item, alias: Name | Literal | None) -> Item:
        return item if alias is None else Item(item.expression, str(alias[0]), True)

    def star(self, table: Name | None = None) -> Star:
        return Star(table, self.at)

    def relation(self, source: Name | Select, alias: Name | Literal | None) -> Relation:
        return Relation(source, None if alias is None else str(alias[0]))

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
            if clause.keyword == "LENGTH":
                raise PlacedError(clause.at, "LENGTH goes with MOTIFS and ANOMALIES, not with KNN.")
        if k is None and all(clause.keyword != "WITHIN" for clause in clauses):
            raise PlacedError(self.at, "SELECT KNN ALL needs a radius: add WITHIN r.")
        search.arguments.update({} if k is None else {"k": k})
        return self._searching(items, relation, search, clauses, *rest)

    def select_pairs(
        self,
        kind: str,
        k: Expression,
        items: list[Item | Star] | None,
        relation: Relation,
        clauses: list[_Clause],
        *rest: Any,
    ) -> Select:
        length = None
        for clause in clauses:
            if clause.keyword in ("WITHIN", "APPROX"):
                problem = f"{clause.keyword} goes with KNN, not with {kind.upper()}."
                raise PlacedError(clause.at, problem)
            length = clause.arguments.pop("length", length)
        search = DiscoveryClause(kind.lower(), length, "euclidean", {"k": k}, self.at)
        return self._searching(items, relation, search, clauses, *rest)

    def _searching(
        self,
        items: list[Item | Star] | None,
        relation: Relation,
        search: SearchClause | DiscoveryClause,
        clauses: list[_Clause],
        *rest: Any,
    ) -> Select:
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
        return _Clause("LENGTH", self.at, {"length": length})

    def near(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        return SearchClause(queries, False, "euclidean", {}, self.at)

    def matching(self, queries: Expression | syntax.StoredRow | File) -> SearchClause:
        return self.near(queries)._replace(matching=True)

    def stored_row(self, id: Expression) -> syntax.StoredRow:
        return syntax.StoredRow(id)

    def using_euclidean(self) -> _Clause:
        return _Clause("USING", self.at, {})

    def using_dtw(self, window: Expression | None = None) -> _Clause:
        return _Clause("USING", self.at, {} if window is None else {"window": window}, "dtw")

    def where_clause(self, where: Condition) -> _Clause:
        return _Clause("WHERE", self.at, {}, where=where)

    def within(self, radius: Expression) -> _Clause:
        return _Clause("WITHIN", self.at, {"radius": radius})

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
        _check_options(options, "APPROX option", APPROX_OPTIONS)
        return _Clause("APPROX", self.at, {name.text.lower(): value for name, value in options})

    # ---- Files and options

    def option(self, name: Name, value: Expression) -> Option:
        return Option(name, value)

    def options(self, *options: Option) -> list[Option]:
        refuse_repeats([option.name for option in options])
        return list(options)

    def file(self, path: Expression, options: list[Option] | None) -> File:
        return File(path, options or [])

    def generator(self, name: Name, *children: Any) -> RandomWalks:
        if name.text.lower() != "random_walks":
            raise unknown("generator", name.text, name.at, ["random_walks"])
        *given, with_options = children
        if len(given) > len(_WALK_ARGUMENTS):
            raise PlacedError(name.at, "random_walks takes a count, a length and a seed.")
        arguments = [
            argument if isinstance(argument, Option) else Option(Name(key, argument.at), argument)
            for key, argument in zip(_WALK_ARGUMENTS, given, strict=False)
        ]
        _check_options(arguments, "argument", _WALK_ARGUMENTS)
        _check_options(with_options or [], "option of random_walks called", ("normalize",))
        if not {"count", "length"} <= {argument.name.text.lower() for argument in arguments}:
            raise PlacedError(name.at, "random_walks needs a count and a length.")
        return RandomWalks(self.options(*arguments, *(with_options or ())), name.at)

    # ---- Tables and indexes

    def constraint(self, *words: str) -> tuple[str, int]:
        return " ".join(words).upper(), self.at

    def channels(self, value: Expression) -> ChannelsClause:
        return ChannelsClause(value, self.at)

    def channel_list(self, *channels: Expression) -> Expression:
        return self._call(
            "LIST", [Literal(c.text, c.at) if isinstance(c, Name) else c for c in channels]
        )

    def definition(
        self,
        name: Name,
        type_name: tuple[str, Expression | None],
        *attributes: tuple[str, int] | ChannelsClause,
    ) -> Definition:
        channels = [each for each in attributes if isinstance(each, ChannelsClause)]
        if len(channels) > 1:
            raise PlacedError(channels[1].at, "CHANNELS is given twice.")
        if channels and type_name[0] != "SERIES":
            raise PlacedError(channels[0].at, "Only a SERIES column can have CHANNELS.")
        constraints = dict(each for each in attributes if not isinstance(each, ChannelsClause))
        definition = Definition(name, *type_name, constraints, channels[0] if channels else None)
        is_id = name.text.lower() == "id"
        if is_id and definition.type != "INTEGER":
            raise PlacedError(name.at, "id is the table's key, and its type is INTEGER.")
        if "PRIMARY KEY" in definition.constraints and not is_id:
            message = "Only the column called id can be the PRIMARY KEY."
            raise PlacedError(definition.constraints["PRIMARY KEY"], message, NotSupportedError)
        if "RAW" in definition.constraints and definition.type != "SERIES":
            raise PlacedError(definition.constraints["RAW"], "Only a SERIES column can be RAW.")
        return definition

    def definitions(self, *definitions: Definition) -> syntax.Declaration:
        refuse_repeats([definition.name for definition in definitions])
        columns = [definition for definition in definitions if definition.name.text.lower() != "id"]
        positions = [n for n, definition in enumerate(columns) if definition.type == "SERIES"]
        if len(positions) != 1:
            at = columns[positions[1]].name.at if positions else self.at
            raise PlacedError(
                at, "A table has exactly one series column, such as signal SERIES(256)."
            )
        series = columns.pop(positions[0])
        column = SeriesColumn(
            AnyLength(),  # until the length, which may be a parameter, is known
            normalized="RAW" not in series.constraints,
            name=series.name.text,
            position=positions[0] if positions[0] < len(columns) else None,
        )
        schema = Schema(tuple(map(scalar_column, columns)), column)
        return syntax.Declaration(schema, series)

    def create_table(self, if_not_exists: bool | None, table: Name, origin: Any) -> object:
        return syntax.CreateTable(table, bool(if_not_exists), origin)

    def create_index(
        self,
        if_not_exists: bool | None,
        name: Name | None,
        table: Name,
        column: Name | None,
        options: list[Option] | None,
    ) -> object:
        return syntax.CreateIndex(table, name, bool(if_not_exists), column, options or [])

    def drop_table(self, if_exists: bool | None, name: Name) -> object:
        return syntax.Drop("table", name, bool(if_exists))

    def drop_index(self, if_exists: bool | None, name: Name) -> object:
        return syntax.Drop("index", name, bool(if_exists))

    def add_column(self, table: Name, definition: Definition) -> object:
        if definition.type == "SERIES":
            raise PlacedError(definition.name.at, "A table has exactly one series column.")
        return syntax.Alter(table, None, definition)

    def drop_column(self, table: Name, column: Name) -> object:
        return syntax.Alter(table, column, None)

    def rename_column(self, table: Name, column: Name, new_name: Name) -> object:
        return syntax.Alter(table, column, new_name)

    def alter_type(self, table: Name, *definition: Any) -> object:
        return syntax.AlterType(table, self.definition(*definition))

    def rename_table(self, table: Name, new_name: Name) -> object:
        return syntax.Alter(table, None, new_name)

    # ---- Rows

    def insert(
        self, replace: bool | None, table: Name, columns: list[Name] | None, rows: Any
    ) -> object:
        refuse_repeats(columns or [])
        plain_values = not isinstance(rows, Select) and self.last_unrepeatable < 0
        return syntax.Insert(table, bool(replace), columns, rows, plain_values)

    def update(self, table: Name, assignments: list[Option], where: Condition | None) -> object:
        return syntax.Update(table, assignments, where)

    def delete(self, table: Name, where: Condition | None) -> object:
        return syntax.Delete(table, where)

    def copy_from(self, table: Name, origin: File | RandomWalks) -> object:
        return syntax.CopyFrom(table, origin)

    def copy_to(self, source: Name | Select, file: File) -> object:
        if isinstance(source, Name):
            source = Select([Star(None, source.at)], Relation(source, None))
        return syntax.CopyTo(source, file)

    # ---- The rest

    def explain(self, analyze: bool | None, select: Select) -> object:
        return syntax.Explain(select, bool(analyze))

    def command(self, *operands: Any) -> Command:
        """The verb is the first word, whatever follows it."""
        word = "".join(itertools.takewhile(str.isalpha, self.text[self.at : self.at + 9]))
        return Command(word.upper(), *operands)

    def begin_immediate(self) -> Command:
        return Command("BEGIN IMMEDIATE")

    def commit(self) -> Command:
        return Command("COMMIT")

    def backup(self, path: Expression) -> Command:
        return Command("BACKUP", value=path)

    def show_tables(self) -> Command:
        return Command("SHOW TABLES")

    def show_indexes(self) -> Command:
        return Command("SHOW INDEXES")

    def describe_index(self, name: Name) -> Command:
        return Command("DESCRIBE INDEX", name)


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
    if select.having is not None:
        raise PlacedError(select.having.at, "HAVING needs GROUP BY or an aggregate. Use WHERE.")
    return select


def scalar_column(definition: Definition) -> Column:
    not_null = "NOT NULL" in definition.constraints
    return Column(definition.name.text, ColumnType[definition.type], not_null)


def refuse_repeats(names: list[Name]) -> None:
    seen = set()
    for name in names:
        if name.text.lower() in seen:
            raise PlacedError(name.at, f"{clip(name.text)} is given twice.")
        seen.add(name.text.lower())


def _check_options(options: list[Option], what: str, known: tuple[str, ...]) -> None:
    for name, _ in options:
        if name.text.lower() not in known:
            raise unknown(what, name.text, name.at, known)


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
