"""Makes the nodes of statements. Each public method is the grammar's rule of that name."""

from __future__ import annotations

import itertools
from typing import Any

from dumpydb.common.model import AnyLength, Column, ColumnType, Schema, SeriesColumn
from dumpydb.errors import NotSupportedError
from dumpydb.sql.parse import syntax
from dumpydb.sql.parse.error_places import PlacedError, unknown
from dumpydb.sql.parse.query_builder import QueryBuilder, check_options, refuse_repeats
from dumpydb.sql.parse.syntax import (
    ChannelsClause,
    Command,
    Condition,
    Definition,
    Expression,
    File,
    Literal,
    Name,
    Option,
    RandomWalks,
    Relation,
    Select,
    Star,
)

_WALK_ARGUMENTS = ("count", "length", "seed")


class Builder(QueryBuilder):
    # ---- Files and options

    """Builds the syntax tree of one statement as the parser reduces rules. It runs nothing."""

    def option(self, name: Name, value: Expression) -> Option:
        """Builds the node for name = value."""
        return Option(name, value)

    def options(self, *options: Option) -> list[Option]:
        """Returns the options as a list, and raises if a name is given twice."""
        refuse_repeats([option.name for option in options])
        return list(options)

    def file(self, path: Expression, options: list[Option] | None) -> File:
        """Builds the node for a file's path and its WITH options."""
        return File(path, options or [])

    def generator(self, name: Name, *children: Any) -> RandomWalks:
        """Builds the node for random_walks(...), with each positional argument given its name."""
        if name.text.lower() != "random_walks":
            raise unknown("generator", name.text, name.at, ["random_walks"])
        *given, with_options = children
        if len(given) > len(_WALK_ARGUMENTS):
            raise PlacedError(name.at, "random_walks takes a count, a length and a seed.")
        arguments = [
            argument if isinstance(argument, Option) else Option(Name(key, argument.at), argument)
            for key, argument in zip(_WALK_ARGUMENTS, given, strict=False)
        ]
        check_options(arguments, "argument", _WALK_ARGUMENTS)
        check_options(with_options or [], "option of random_walks called", ("normalize",))
        if not {"count", "length"} <= {argument.name.text.lower() for argument in arguments}:
            raise PlacedError(name.at, "random_walks needs a count and a length.")
        return RandomWalks(self.options(*arguments, *(with_options or ())), name.at)

    # ---- Tables and indexes

    def constraint(self, *words: str) -> tuple[str, int]:
        """Returns a column constraint in upper case, such as "NOT NULL", and its offset."""
        return " ".join(words).upper(), self.at

    def channels(self, value: Expression) -> ChannelsClause:
        """Builds the node for a CHANNELS clause, which lists or counts channels."""
        return ChannelsClause(value, self.at)

    def channel_list(self, *channels: Expression) -> Expression:
        """Builds a list expression of channels, in which a bare name stands for its text."""
        return self._call(
            "LIST", [Literal(c.text, c.at) if isinstance(c, Name) else c for c in channels]
        )

    def definition(
        self,
        name: Name,
        type_name: tuple[str, Expression | None],
        *attributes: tuple[str, int] | ChannelsClause,
    ) -> Definition:
        """Builds a column's definition, and raises if an attribute does not suit the column."""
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
        """Builds a table's declaration from its columns, of which at most one may be a series."""
        refuse_repeats([definition.name for definition in definitions])
        columns = [definition for definition in definitions if definition.name.text.lower() != "id"]
        positions = [n for n, definition in enumerate(columns) if definition.type == "SERIES"]
        if len(positions) > 1:
            message = "A table has at most one series column, which may have CHANNELS."
            raise PlacedError(columns[positions[1]].name.at, message)
        if not positions:
            return syntax.Declaration(Schema(tuple(map(scalar_column, columns)), None), None)
        series = columns.pop(positions[0])
        column = SeriesColumn(
            AnyLength(),  # until the length, which may be a parameter, is known
            normalized="RAW" not in series.constraints,
            name=series.name.text,
            position=positions[0] if positions[0] < len(columns) else None,
        )
        schema = Schema(tuple(map(scalar_column, columns)), column)
        return syntax.Declaration(schema, series)

    def create_table(
        self, replace: bool | None, if_not_exists: bool | None, table: Name, origin: Any
    ) -> object:
        """Builds the node for CREATE TABLE, from columns, a file, a generator or a query."""
        if replace and if_not_exists:
            raise PlacedError(self.at, "Give OR REPLACE or IF NOT EXISTS, not both.")
        return syntax.CreateTable(table, bool(replace), bool(if_not_exists), origin)

    def create_index(
        self,
        if_not_exists: bool | None,
        name: Name | None,
        table: Name,
        column: Name | None,
        options: list[Option] | None,
    ) -> object:
        """Builds the node for CREATE INDEX."""
        return syntax.CreateIndex(table, name, bool(if_not_exists), column, options or [])

    def drop_table(self, if_exists: bool | None, name: Name) -> object:
        """Builds the node for DROP TABLE."""
        return syntax.Drop("table", name, bool(if_exists))

    def drop_index(self, if_exists: bool | None, name: Name) -> object:
        """Builds the node for DROP INDEX."""
        return syntax.Drop("index", name, bool(if_exists))

    def add_column(self, table: Name, definition: Definition) -> object:
        """Builds the node for ALTER TABLE ... ADD COLUMN, and refuses a series column."""
        if definition.type == "SERIES":
            raise PlacedError(definition.name.at, "A series column cannot be added to a table.")
        return syntax.Alter(table, None, definition)

    def drop_column(self, table: Name, column: Name) -> object:
        """Builds the node for ALTER TABLE ... DROP COLUMN."""
        return syntax.Alter(table, column, None)

    def rename_column(self, table: Name, column: Name, new_name: Name) -> object:
        """Builds the node for ALTER TABLE ... RENAME COLUMN."""
        return syntax.Alter(table, column, new_name)

    def alter_type(self, table: Name, *definition: Any) -> object:
        """Builds the node for ALTER TABLE ... ALTER COLUMN ... TYPE."""
        return syntax.AlterType(table, self.definition(*definition))

    def rename_table(self, table: Name, new_name: Name) -> object:
        """Builds the node for ALTER TABLE ... RENAME TO."""
        return syntax.Alter(table, None, new_name)

    # ---- Rows

    def insert(
        self, replace: bool | None, table: Name, columns: list[Name] | None, rows: Any
    ) -> object:
        """Builds the node for INSERT, whose `rows` are VALUES or a query."""
        refuse_repeats(columns or [])
        plain_values = not isinstance(rows, Select) and self.last_unrepeatable < 0
        return syntax.Insert(table, bool(replace), columns, rows, plain_values)

    def update(self, table: Name, assignments: list[Option], where: Condition | None) -> object:
        """Builds the node for UPDATE."""
        return syntax.Update(table, assignments, where)

    def delete(self, table: Name, where: Condition | None) -> object:
        """Builds the node for DELETE."""
        return syntax.Delete(table, where)

    def copy_from(self, table: Name, origin: File | RandomWalks) -> object:
        """Builds the node for COPY ... FROM."""
        return syntax.CopyFrom(table, origin)

    def copy_to(self, source: Name | Select, file: File) -> object:
        """Builds the node for COPY ... TO. A table's name becomes SELECT * of that table."""
        if isinstance(source, Name):
            source = Select([Star(None, source.at)], Relation(source, None))
        return syntax.CopyTo(source, file)

    # ---- The rest

    def explain(self, analyze: bool | None, select: Select) -> object:
        """Builds the node for EXPLAIN."""
        return syntax.Explain(select, bool(analyze))

    def command(self, *operands: Any) -> Command:
        """Builds the node for a simple statement such as VACUUM or SET, named by its first word."""
        word = "".join(itertools.takewhile(str.isalpha, self.text[self.at : self.at + 9]))
        return Command(word.upper(), *operands)

    def begin_immediate(self) -> Command:
        """Builds the node for BEGIN IMMEDIATE."""
        return Command("BEGIN IMMEDIATE")

    def commit(self) -> Command:
        """Builds the node for COMMIT or END."""
        return Command("COMMIT")

    def backup(self, path: Expression) -> Command:
        """Builds the node for BACKUP TO."""
        return Command("BACKUP", value=path)

    def show_tables(self) -> Command:
        """Builds the node for SHOW TABLES."""
        return Command("SHOW TABLES")

    def show_indexes(self) -> Command:
        """Builds the node for SHOW INDEXES."""
        return Command("SHOW INDEXES")

    def describe_index(self, name: Name) -> Command:
        """Builds the node for DESCRIBE INDEX."""
        return Command("DESCRIBE INDEX", name)


def scalar_column(definition: Definition) -> Column:
    """Returns the schema's column for the definition of a column that is not a series."""
    not_null = "NOT NULL" in definition.constraints
    return Column(definition.name.text, ColumnType[definition.type], not_null)
