"""Parses text into a syntax tree: an LALR(1) shift-reduce parser, with `builder` making nodes.

The tables come from `parse_tables`. For each token the parser either shifts it onto a stack, or
reduces the top of the stack by a rule of the grammar, and calls the builder's method for that rule.
In outline, for the condition `a + 1`:

    shift a; reduce it to Name(a)
    shift +
    shift 1; reduce it to Literal(1)
    at the end of the text, reduce all three to Call(+, [Name(a), Literal(1)])

On LALR(1), see DeRemer and Pennello, "Efficient Computation of LALR(1) Look-Ahead Sets" (1982).
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

from dumpydb.sql.parse import parse_tables
from dumpydb.sql.parse.builder import Builder
from dumpydb.sql.parse.error_places import PlacedError
from dumpydb.sql.parse.expression_builder import TOO_DEEP
from dumpydb.sql.parse.parse_tables import END, ParseTables, Rule
from dumpydb.sql.parse.syntax import Parsed
from dumpydb.sql.parse.vocabulary import RESERVED

MAX_CHARACTERS = 2**28
MAX_TOKENS = 2_000_000
_MAX_STACK = 1000
MAX_CACHED_CHARACTERS = 2**15
CACHED_STATEMENTS = 256
_USE_PARAMETERS = "Pass large data as parameters, or load it from a file with COPY."


def parse(text: str, start: str = "start") -> Parsed:
    """Parses one statement or, with start="filter", one condition. Short texts are cached."""
    if len(text) <= MAX_CACHED_CHARACTERS:
        return _parse_cached(text, start)
    if len(text) > MAX_CHARACTERS:
        limit = f"A statement may have at most {MAX_CHARACTERS:,} characters."
        raise PlacedError(0, f"{limit} {_USE_PARAMETERS}")
    return _parse(text, start)


def may_follow(text: str) -> set[str] | None:
    """Returns the terminals that could continue an unfinished statement; None if it is wrong."""
    from dumpydb.sql.parse.syntax_errors import expected_after

    tables = parse_tables.load()
    try:
        return expected_after(tables, [symbol for symbol, _, _ in _tokens(tables, text)][:-1])
    except PlacedError:
        return None


def _parse(text: str, start: str) -> Parsed:
    """Parses `text` from the grammar's rule `start`, without the cache."""
    builder = Builder(text)
    tree = _shift_reduce(parse_tables.load(), text, start, builder)
    return Parsed(tree, builder.parameters, builder.positional, builder.reads_files)


_parse_cached = functools.lru_cache(maxsize=CACHED_STATEMENTS)(_parse)


def _shift_reduce(tables: ParseTables, text: str, start: str, builder: Builder) -> Any:
    """Runs the LALR tables over the tokens of `text`, and returns the tree that `builder` makes."""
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
    """Returns the node for a grammar rule, built from the `values` of its right-hand side."""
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
    """Yields the terminal, start and end of each token but blanks and comments, and then END."""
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
                        word == "WITH" and last == "(" and not _names_query(tables, text, end)
                    ) or (word == "CORRELATION" and _has_arguments(tables, text, end))
                    symbol = symbol if is_name else word
            count += 1
            if count > MAX_TOKENS:
                limit = f"A statement may have at most {MAX_TOKENS:,} words and signs."
                raise PlacedError(at, f"{limit} {_USE_PARAMETERS}")
            yield symbol, at, end
            last = symbol
        at = found.end()
    yield END, end, end


def _names_query(tables: ParseTables, text: str, at: int) -> bool:
    """Returns whether `name [(columns)] AS (` follows the WITH that ends at offset `at`.

    After a parenthesis, WITH is otherwise a column's name. The parser sees only one token ahead,
    which is too few to tell.
    """
    tokens = _token_texts(tables, text, at)
    if next(tokens, None) in ("(", ")"):  # where the name should be
        return False
    token = next(tokens, None)
    if token == "(":
        if next((each for each in tokens if each in ("(", ")")), None) != ")":
            return False
        token = next(tokens, None)
    return token == "AS" and next(tokens, None) == "("


def _has_arguments(tables: ParseTables, text: str, at: int) -> bool:
    """Returns whether the CORRELATION that ends at offset `at` is a call of that function.

    That takes two arguments, so a comma stands directly inside the parentheses that follow it.
    """
    tokens, depth = _token_texts(tables, text, at), 1
    if next(tokens, None) != "(" or (first := next(tokens, None)) in ("SELECT", "WITH"):
        return False
    for token in itertools.chain([first], tokens):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if depth == 0 or (depth == 1 and token == ","):
            break
    return depth > 0


def _token_texts(tables: ParseTables, text: str, at: int) -> Iterator[str]:
    """Yields the text of each token from offset `at` on, in upper case, until one is not valid."""
    while found := tables.token.match(text, at):
        if found.lastgroup != "BLANK":
            yield found.group().upper()
        at = found.end()
