"""The syntax tree. `at` is a node's offset in the statement's text.

Trees are cached and shared between threads, so nothing changes one once it is parsed. They are
named tuples because these cost a fraction of a dataclass's time to define, at every start-up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from dumpydb.common.model import Schema


class Literal(NamedTuple):
    value: object
    at: int


class Parameter(NamedTuple):
    key: int | str
    at: int


class Name(NamedTuple):
    """The name of a table or a column. `table` is the t of t.column."""

    text: str
    at: int
    table: str | None = None


class Call(NamedTuple):
    """A function (in lower case), or an operator (its sign, or a word in upper case)."""

    function: str
    arguments: list[Expression]
    at: int
    height: int  # of the tree below; bounded, so that walking it cannot exhaust the stack
    aggregated: bool  # it is an aggregate, or holds one
    distinct: bool = False
    undecided: bool = False  # it is, or holds, a min or a max that may be an aggregate


class Subquery(NamedTuple):
    select: Select
    at: int
    height: int


Expression: TypeAlias = "Literal | Parameter | Name | Call | Subquery"


def names_in(expression: Expression) -> Iterator[Name]:
    """Yields the column names that an expression uses, but not those inside its subqueries."""
    if isinstance(expression, Name):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from names_in(argument)


class Option(NamedTuple):
    name: Name
    value: Expression


class File(NamedTuple):
    path: Expression
    options: list[Option]

    @property
    def at(self) -> int:
        """The offset of the file's path."""
        return self.path.at


class RandomWalks(NamedTuple):
    arguments: list[Option]
    at: int


class Condition(NamedTuple):
    """A WHERE clause. If `repeatable`, its text and parameters decide which rows pass."""

    expression: Expression
    text: str
    parameters: list[Parameter]
    repeatable: bool
    may_name_windows: bool  # it uses `start` or `time`, which may also be stored columns


class Item(NamedTuple):
    """A result column as SELECT lists it."""

    expression: Expression
    title: str | None  # None: that of the column which `expression` names
    aliased: bool


class Star(NamedTuple):
    table: Name | None
    at: int


class Common(NamedTuple):
    """A query that WITH has named. Every use of the name is this one node."""

    name: Name
    columns: list[Name] | None
    select: Select
    height: int

    @property
    def at(self) -> int:
        """The offset of the name where WITH defines it."""
        return self.name.at


class Union(NamedTuple):
    members: list[Select]
    distinct: int  # so many of the first members lose their repeated rows
    places: list[int]  # of each member
    height: int

    @property
    def at(self) -> int:
        """The offset of the first member."""
        return self.places[0]


class Join(NamedTuple):
    left: Relation
    right: Relation
    keeps_left: bool
    on: Condition | list[Name]  # or the columns of USING
    at: int
    height: int


class Relation(NamedTuple):
    """A source of rows, with its alias."""

    source: Name | File | Select | Common | Union | Join
    alias: str | None


class Ordering(NamedTuple):
    expression: Expression
    descending: bool
    nulls_first: bool


class StoredRow(NamedTuple):
    """The query ROW id."""

    id: Expression


class EachRow(NamedTuple):
    at: int


class SearchClause(NamedTuple):
    """What SELECT KNN asks for."""

    queries: Expression | StoredRow | File | EachRow
    matching: bool
    metric: str
    arguments: dict[str, Expression]  # those of request_of
    at: int
    correlation: Name | None = None  # where the query asks for that column, if it does


class AutoLength(NamedTuple):
    """LENGTH AUTO."""

    at: int


class Past(NamedTuple):
    """AGAINST PAST."""

    at: int


class Reference(NamedTuple):
    """AGAINST a table, a query or a file, or those of its windows that pass `where`."""

    relation: Relation
    where: Condition | None
    at: int


class DiscoveryClause(NamedTuple):
    """What SELECT ANOMALIES or SELECT MOTIFS asks for. A clause that is not given is None."""

    kind: str  # "anomalies" or "motifs"
    length: Expression | AutoLength | None
    metric: str
    arguments: dict[str, Expression]  # those of discovery_request; ANOMALIES ALL has no "k"
    at: int
    correlation: Name | None = None
    against: Past | Reference | None = None
    beyond: Expression | None = None
    neighbor: Expression | None = None


def searched_relations(first: Relation, clause: SearchClause | DiscoveryClause) -> list[Relation]:
    """Returns what a search reads: `first`, which follows its FROM, and any reference."""
    if isinstance(clause, DiscoveryClause) and isinstance(clause.against, Reference):
        return [first, clause.against.relation]
    return [first]


class Select(NamedTuple):
    items: list[Item | Star] | None  # None: the default columns of a search
    relation: Relation | None
    where: Condition | None = None
    search: SearchClause | DiscoveryClause | None = None
    distinct: bool = False
    group_by: list[Expression] | None = None  # empty: all rows are one group
    having: Expression | None = None
    order_by: list[Ordering] | None = None
    limit: Expression | None = None
    offset: Expression | None = None
    height: int = 0
    undecided: bool = False  # as for a Call; `group_by` may then be None for one group too

    @property
    def at(self) -> int:
        """The offset of the query's first column, or else of its search; 0 if it has neither."""
        first = self.items[0] if self.items else self.search
        return first.expression.at if isinstance(first, Item) else first.at if first else 0


class Explain(NamedTuple):
    select: Select
    analyze: bool


class ChannelsClause(NamedTuple):
    value: Expression  # a list of channels, or their number
    at: int


class Definition(NamedTuple):
    """A column as CREATE TABLE or ALTER TABLE declares it."""

    name: Name
    type: str
    length: Expression | None
    constraints: dict[str, int]  # and where each is
    channels: ChannelsClause | None


class Declaration(NamedTuple):
    """The columns that CREATE TABLE lists."""

    schema: Schema
    # Its length and channels, which may be parameters, are not yet in `schema`.
    series: Definition | None


class CreateTable(NamedTuple):
    table: Name
    replace: bool
    if_not_exists: bool
    origin: Declaration | File | RandomWalks | Select


class CreateIndex(NamedTuple):
    table: Name
    name: Name | None
    if_not_exists: bool
    column: Name | None
    options: list[Option]


class Drop(NamedTuple):
    what: str  # "table" or "index"
    name: Name
    if_exists: bool


class Alter(NamedTuple):
    table: Name
    old: Name | None  # the column to drop or rename; None to add one, or to rename the table
    new: Definition | Name | None


class AlterType(NamedTuple):
    table: Name
    column: Definition


class Insert(NamedTuple):
    table: Name
    replace: bool
    columns: list[Name] | None
    rows: list[list[Expression]] | Select
    plain_values: bool  # the rows are VALUES with no subquery, so they do not depend on the table


class Update(NamedTuple):
    table: Name
    assignments: list[Option]
    where: Condition | None


class Delete(NamedTuple):
    table: Name
    where: Condition | None


class CopyFrom(NamedTuple):
    table: Name
    origin: File | RandomWalks


class CopyTo(NamedTuple):
    select: Select
    file: File


class Command(NamedTuple):
    """A statement that is a verb and at most a name and a value, such as VACUUM or SET."""

    verb: str
    name: Name | None = None
    value: Expression | None = None


Write: TypeAlias = (
    "CreateTable | CreateIndex | Drop | Alter | AlterType | Insert | Update | Delete | CopyFrom"
)
Statement: TypeAlias = "Select | Explain | Write | CopyTo | Command"


class Parsed(NamedTuple):
    """A statement's syntax tree, with what must be known before it runs."""

    tree: Statement | Condition | None  # None: only blanks and comments
    parameters: list[Parameter]
    positional: int  # how many of them are `?`
    reads_files: bool  # as tables, after FROM, JOIN or AGAINST
