"""Text to syntax tree: runs the grammar's LALR tables, with `builder` making the nodes."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import Any

from dumpydb.sql.parse import parse_tables
from dumpydb.sql.parse.builder import Builder
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.expression_builder import TOO_DEEP
from dumpydb.sql.parse.parse_tables import END, ParseTables, Rule
from dumpydb.sql.parse.syntax import Parsed
from dumpydb.sql.parse.vocabulary import COMMENT, RESERVED

MAX_CHARACTERS = 2**28
MAX_TOKENS = 2_000_000
_MAX_STACK = 1000
MAX_CACHED_CHARACTERS = 2**15
CACHED_STATEMENTS = 256
# After a parenthesis, WITH is a column's name unless what follows defines a table.
_GAP = rf"(?:\s|{COMMENT})*"
_DEFINES = rf"""(?i){_GAP}(?:\w+\b|"[^"]*"|`[^`]*`){_GAP}(?:\([^()]*\){_GAP})?AS{_GAP}\("""
# After WITHIN, CORRELATION is the function unless its parentheses hold one plain value or a query.
_ARGUMENTS = rf"(?i){_GAP}\((?!{_GAP}(?:SELECT|WITH)\b|[^(),]*\))"
_USE_PARAMETERS = "Pass large data as parameters, or load it from a file with COPY."


def parse(text: str, start: str = "start") -> Parsed:
    """One statement or, with start="filter", one condition."""
    if len(text) <= MAX_CACHED_CHARACTERS:
        return _parse_cached(text, start)
    if len(text) > MAX_CHARACTERS:
        limit = f"A statement may have at most {MAX_CHARACTERS:,} characters."
        raise PlacedError(0, f"{limit} {_USE_PARAMETERS}")
    return _parse(text, start)


def may_follow(text: str) -> set[str] | None:
    """The terminals that could continue an unfinished statement; None if it is already wrong."""
    from dumpydb.sql.parse.syntax_errors import expected_after

    tables = parse_tables.load()
    try:
        return expected_after(tables, [symbol for symbol, _, _ in _tokens(tables, text)][:-1])
    except PlacedError:
        return None


def _parse(text: str, start: str) -> Parsed:
    builder = Builder(text)
    tree = _run(parse_tables.load(), text, start, builder)
    return Parsed(tree, builder.parameters, builder.positional, builder.reads_files)


_parse_cached = functools.lru_cache(maxsize=CACHED_STATEMENTS)(_parse)


def _run(tables: ParseTables, text: str, start: str, builder: Builder) -> Any:
    actions, rules = tables.actions, tables.rules
    first, accepting = tables.starts[start]
    states = [first]
    values: list[Any] = [None]
    offsets = [0]
    last_end = 0  # of the token before this one
    for symbol, at, end in _tokens(tables, text):
        while symbol != END or states[-1] != accepting:
            moves = actions[states[-1]]
            action = moves.get(symbol)
            if action is None and symbol in tables.keywords and symbol not in RESERVED:
                action = moves.get("NAME")
            if action is None:
                from dumpydb.sql.parse.syntax_errors import explain_mistake

                raise explain_mistake(tables, start, text, _tokens(tables, text))
            if action >= 0:
                states.append(action)
                values.append(text[at:end])
                offsets.append(at)
                break
            rule = rules[~action]
            if rule.renames:
                states[-1] = actions[states[-2]][rule.symbol]
                continue
            cut = len(states) - rule.size
            builder.at = offsets[cut] if rule.size else at
            builder.end = last_end
            node = _reduce(rule, values[cut:], builder)
            states[cut:] = (actions[states[cut - 1]][rule.symbol],)
            values[cut:] = (node,)
            offsets[cut:] = (builder.at,)
        if len(states) > _MAX_STACK:
            raise PlacedError(at, TOO_DEEP)
        last_end = end
    return values[-1]


def _reduce(rule: Rule, values: list[Any], builder: Builder) -> Any:
    children: list[Any] = []
    for position in rule.kept:
        if position not in rule.spliced:
            children.append(values[position])
        elif children:
            children += values[position]
        else:
            children = values[position]  # grown in place, so a long list takes linear time
    if rule.builder is None:
        return children
    if rule.optional_node and len(children) <= 1:
        return children[0] if children else None
    return getattr(builder, rule.builder)(*children)


def _tokens(tables: ParseTables, text: str) -> Iterator[tuple[str, int, int]]:
    """Each token's terminal, start and end."""
    surrogate = None if text.isascii() else re.search("[\ud800-\udfff]", text)
    if surrogate:
        raise PlacedError(surrogate.start(), "The statement is not valid Unicode text.")
    match, keywords = tables.token.match, tables.keywords
    at = end = count = 0
    symbol: str | None = None
    last = ""  # the symbol of the last token, as opposed to a blank
    while at < len(text):
        found = match(text, at)
        if found is None:
            yield "$UNKNOWN", at, at + 1
            return
        previous, symbol = symbol, found.lastgroup or ""
        if symbol != "BLANK":
            end = found.end()
            if symbol == "SIGN":
                symbol = found.group()
            elif symbol == "NAME":
                if previous == "NUMBER":  # else 0x1F would be 0 with the alias x1F
                    raise PlacedError(at, "A letter cannot follow a number without a space.")
                word = found.group().upper()
                if word in keywords or word in RESERVED:
                    is_name = (
                        word == "WITH" and last == "(" and not re.compile(_DEFINES).match(text, end)
                    ) or (word == "CORRELATION" and re.compile(_ARGUMENTS).match(text, end))
                    symbol = symbol if is_name else word
            count += 1
            if count > MAX_TOKENS:
                limit = f"A statement may have at most {MAX_TOKENS:,} words and signs."
                raise PlacedError(at, f"{limit} {_USE_PARAMETERS}")
            yield symbol, at, end
            last = symbol
        at = found.end()
    yield END, end, end
