"""The LALR tables of grammar/dumpy.lark.

Lark needs a third of a second to load and to build them, more than a whole one-statement run may
take, so they are shipped beside the grammar as plain JSON. Running this module rewrites that file.
"""

from __future__ import annotations

import functools
import json
import os
import re
import zlib
from typing import Any, NamedTuple

END = "$END"
STARTS = ("start", "filter")


class Rule(NamedTuple):
    symbol: str
    size: int
    builder: str | None  # None: the children are spliced into the parent rule
    optional_node: bool  # a `?rule`: it stands for its only child, or None
    kept: list[int]  # the children that are not mere keywords or punctuation
    spliced: list[int]  # those of them that are lists of children
    renames: bool  # it only passes one child on, as most steps in an expression do


class ParseTables(NamedTuple):
    """A terminal that is one fixed word or sign is named by its text, in upper case."""

    token: re.Pattern[str]  # its groups are the other terminals, and SIGN
    keywords: frozenset[str]
    starts: dict[str, tuple[int, int]]  # the first and the accepting state
    actions: list[dict[str, int]]  # by state and symbol: a state to go to, or ~rule to reduce by
    rules: list[Rule]


def grammar_file(name: str) -> str:
    package = os.path.abspath(os.path.join(__file__, "..", "..", ".."))
    installed = os.path.join(package, "grammar", name)
    in_checkout = os.path.join(os.path.dirname(package), "grammar", name)
    return installed if os.path.exists(installed) else in_checkout


def read_grammar() -> str:
    with open(grammar_file("dumpy.lark"), encoding="utf-8") as file:
        return file.read()


@functools.cache
def load() -> ParseTables:
    grammar = read_grammar()
    with open(grammar_file("dumpy.tables.json"), encoding="utf-8") as file:
        stored = json.load(file)
    if stored["checksum"] != zlib.crc32(grammar.encode()):
        stored = build(grammar)
    return ParseTables(
        re.compile(stored["token"]),
        frozenset(stored["keywords"]),
        stored["starts"],
        [
            {symbol: action for action, symbols in state for symbol in symbols.split()}
            for state in stored["states"]
        ],
        [Rule(*rule) for rule in stored["rules"]],
    )


def build(grammar: str) -> dict[str, Any]:
    """The tables as they are stored."""
    import lark
    from lark.parsers.lalr_analysis import Shift

    parser = lark.Lark(grammar, parser="lalr", start=list(STARTS), maybe_placeholders=False)
    table = parser.parser.parser.parser.parse_table
    fixed = {t.name: t.pattern.value.upper() for t in parser.terminals if t.pattern.type == "str"}
    patterns = {t.name: t.pattern.to_regexp() for t in parser.terminals if t.name not in fixed}
    signs = sorted((text for text in fixed.values() if not text.isalpha()), reverse=True)
    patterns["SIGN"] = "|".join(map(re.escape, signs))  # in reverse order, <= comes before <
    rule_numbers = {rule: number for number, rule in enumerate(parser.rules)}

    # Lark's own numbering changes from run to run, so number the states as they are first met.
    order = [table.start_states[start] for start in STARTS]
    states = []
    for state in order:
        symbols_by_action: dict[int, list[str]] = {}
        moves = {fixed.get(symbol, symbol): move for symbol, move in table.states[state].items()}
        for symbol, (kind, target) in sorted(moves.items()):
            if kind is Shift and target not in order:
                order.append(target)
            action = order.index(target) if kind is Shift else ~rule_numbers[target]
            symbols_by_action.setdefault(action, []).append(str(symbol))
        states.append([[action, " ".join(group)] for action, group in symbols_by_action.items()])

    return {
        "checksum": zlib.crc32(grammar.encode()),
        "token": "|".join(f"(?P<{name}>{pattern})" for name, pattern in patterns.items()),
        "keywords": sorted(text for text in fixed.values() if text.isalpha()),
        "starts": {s: [n, order.index(table.end_states[s])] for n, s in enumerate(STARTS)},
        "states": states,
        "rules": [list(_convert(rule)) for rule in parser.rules],
    }


def _convert(rule: Any) -> Rule:
    symbol = str(rule.origin.name)
    kept = [
        position
        for position, child in enumerate(rule.expansion)
        if rule.options.keep_all_tokens or not (child.is_term and child.filter_out)
    ]
    spliced = [
        n for n in kept if not rule.expansion[n].is_term and rule.expansion[n].name[0] == "_"
    ]
    builder = None if symbol.startswith("_") else str(rule.alias or symbol)
    optional_node = bool(rule.options.expand1 and not rule.alias)
    renames = optional_node and len(rule.expansion) == len(kept) == 1 and not spliced
    return Rule(symbol, len(rule.expansion), builder, optional_node, kept, spliced, renames)


if __name__ == "__main__":
    with open(grammar_file("dumpy.tables.json"), "w", encoding="utf-8") as output:
        print(json.dumps(build(read_grammar()), separators=(",", ":")), file=output)
