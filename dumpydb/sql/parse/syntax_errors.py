"""Says what is wrong with a statement that does not parse, in the user's words."""

from __future__ import annotations

import re
from collections.abc import Iterable

from dumpydb.errors import NotSupportedError, suggestion
from dumpydb.sql.parse.error_places import PlacedError, clip
from dumpydb.sql.parse.parse_tables import END, ParseTables
from dumpydb.sql.parse.vocabulary import HAND_OFF, RESERVED

_UNSUPPORTED_WORDS = """
    ATTACH AUTOINCREMENT COLLATE CONSTRAINT DEFAULT DETACH EXCEPT FILTER FOREIGN GLOB GRANT ILIKE
    INTERSECT MERGE PRAGMA REFERENCES REGEXP RELEASE RETURNING SAVEPOINT TEMP TEMPORARY TRIGGER
    UNIQUE VIEW VIRTUAL
"""
_UNSUPPORTED = {word: word for word in _UNSUPPORTED_WORDS.split()} | {
    "RECURSIVE": "WITH RECURSIVE",
    "IGNORE": "INSERT OR IGNORE",
    "OVER": "A window function (OVER)",
}
_OF_ANALYSIS = ("OVER", "FILTER", "EXCEPT", "INTERSECT", "RECURSIVE", "GLOB", "REGEXP", "ILIKE")
_OPERATORS = "OR AND NOT IS IN BETWEEN LIKE ESCAPE = == <> != < <= > >= + - * / % || . ["
_EXPRESSION_STARTS = "NAME NUMBER STRING PARAMETER NUMBERS NULL TRUE FALSE CAST CASE EXISTS NOT"
_DESCRIPTIONS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in single quotes",
    "PARAMETER": "a parameter",
    END: "the end of the statement",
}
_UNCLOSED = {"'": "text", '"': "name", "`": "name", "/*": "comment"}


def explain_mistake(
    tables: ParseTables, start: str, text: str, tokens: Iterable[tuple[str, int, int]]
) -> PlacedError:
    """Returns the syntax error for the first of `tokens` that cannot follow the ones before it.

    The parser reduces a few rules before it notices a mistake, which hides some of what could have
    come next. So the tokens are read again, keeping the states as they were before that.
    """
    first, accepting = tables.starts[start]
    states = [first]
    previous = token = slice(0, 0)
    for symbol, at, end in tokens:
        previous, token = token, slice(at, end)
        following = _states_after(tables, states, accepting, symbol)
        if following is None:
            break
        states = following
    expected = _acceptable_terminals(tables, states, accepting)
    found, before = text[token], text[previous]
    word = found.upper()
    for at in (token.start, previous.start):
        for opening, what in _UNCLOSED.items():
            if text.startswith(opening, at) and (opening == "/*" or found == opening):
                return PlacedError(text.index(opening, at), f"This {what} is never closed.")
    if before == ";":
        message = "Only one statement can run at a time; executescript runs several."
        return PlacedError(token.start, message)

    feature = _UNSUPPORTED.get(word) if word in RESERVED or "NAME" not in expected else None
    if feature is None and before.upper() in _UNSUPPORTED:  # it was taken for a name
        feature, token = _UNSUPPORTED[before.upper()], previous
    elif word == "ON" and text[token.stop :].lstrip()[:8].upper() == "CONFLICT":
        feature = "ON CONFLICT (use INSERT OR REPLACE)"
    elif word == "REPLACE" and len(states) == 1:
        feature = "REPLACE INTO (use INSERT OR REPLACE INTO)"
    elif word == "," and "WHERE" in expected and "FROM" not in expected and "+" not in expected:
        feature = "A comma between tables (use JOIN ... ON)" if "USING" not in expected else None
    if feature is not None:
        advice = HAND_OFF if text[token].upper() in _OF_ANALYSIS else ""
        return PlacedError(token.start, f"{feature} is not supported.{advice}", NotSupportedError)

    keywords = expected & tables.keywords
    hint = suggestion(found, keywords) if found.isalpha() else ""
    if word in RESERVED and END not in expected:
        hint = f' As a name it needs double quotes: "{found}".' if "NAME" in expected else ""
    elif not hint and before.isalpha() and before.upper() not in tables.keywords:
        # A misspelt keyword passes for an alias, and the parser stops one word later.
        hint = suggestion(before, ("FROM", "WHERE", "NEAR", "MATCHING", "KNN", "LIMIT", "ORDER"))
    if "NEAR" not in expected and {word, before.upper()} & {"NEAR", "MATCHING"} and END in expected:
        hint = " A search begins SELECT KNN k."
    if uncounted := re.match(r"(?is)\s*SELECT\s+(MOTIFS|ANOMALIES)\s+FROM\b", text):
        hint = f" Say how many: SELECT {uncounted[1].upper()} 3 FROM ..."
    elif re.match(r"(?is)\s*SELECT\s+ANOMALIES\s+ALL\b(?!.*\bBEYOND\b)", text):
        hint = " SELECT ANOMALIES ALL needs a distance: add BEYOND r."
    if "NEAR" in expected and "CHANNELS" in (word, before.upper()):
        hint = " CHANNELS follows the query, as in NEAR ROW 3 CHANNELS (x, z)."
    elif "NEAR" in expected and word in ("WHERE", "USING"):
        hint = f" {word} follows the query, as in NEAR ROW 3 {word} ..."
    elif symbol in ("JOIN", "KIND_OF_JOIN"):
        hint = " To join a search's result, put the search in parentheses or name it with WITH."
    elif found.startswith("[") and "||" in expected:
        hint = " s[i] takes one position; for a channel's sample, write channel(s, 'x')[i]."
    what = clip(found) if found else "the end of the statement"
    return PlacedError(token.start, f"Expected {_describe(expected)}, but found {what}.{hint}")


def expected_after(tables: ParseTables, symbols: Iterable[str]) -> set[str] | None:
    """Returns the terminals that may follow `symbols`, or None if no statement starts so."""
    first, accepting = tables.starts["start"]
    states: list[int] | None = [first]
    for symbol in symbols:
        states = states and _states_after(tables, states, accepting, symbol)
    return None if states is None else _acceptable_terminals(tables, states, accepting)


def _acceptable_terminals(tables: ParseTables, states: list[int], accepting: int) -> set[str]:
    """Returns the terminals that the parser would accept next, with this stack of states."""
    return {
        symbol
        for symbol in tables.actions[states[-1]]
        if symbol == symbol.upper()
        and _states_after(tables, states, accepting, symbol, or_name=False)
    }


def _states_after(
    tables: ParseTables, states: list[int], accepting: int, symbol: str, or_name: bool = True
) -> list[int] | None:
    """Returns the parser's stack of states once it has taken `symbol`, or None if it cannot.

    With `or_name`, a keyword that is not reserved may be taken as a name.
    """
    or_name = or_name and symbol in tables.keywords and symbol not in RESERVED
    stack = list(states)
    while stack[-1] != accepting:
        moves = tables.actions[stack[-1]]
        action = moves.get(symbol, moves.get("NAME") if or_name else None)
        if action is None or action >= 0:
            return None if action is None else [*stack, action]
        rule = tables.rules[~action]
        del stack[len(stack) - rule.size :]
        stack.append(tables.actions[stack[-1]][rule.symbol])
    return stack if symbol == END else None


def _describe(expected: set[str]) -> str:
    """Returns the expected terminals as a phrase for a message, such as "FROM or an operator"."""
    if {"SELECT", "CREATE"} <= expected:
        return "a statement, such as SELECT, INSERT or CREATE TABLE"
    rest = expected - {"QUOTED_NAME", "KIND_OF_JOIN", ";"}
    phrases = []
    if "CASE" in rest:
        phrases.append("a series" if "ROW" in rest else "an expression")
        rest -= {*_EXPRESSION_STARTS.split(), "(", "[", "+", "-", "ALL", "DISTINCT", "DISCOVERY"}
    elif "||" in rest:
        phrases.append("an operator")
        rest -= {*_OPERATORS.split(), "(", "STRING"}
    if "NUMBER" in rest:
        rest -= {"-"}
    phrases += sorted(s if s.isalpha() else f'"{s}"' for s in rest if s not in _DESCRIPTIONS)
    phrases += [phrase for symbol, phrase in _DESCRIPTIONS.items() if symbol in rest]
    return " or ".join(filter(None, (", ".join(phrases[:-1]), phrases[-1])))
