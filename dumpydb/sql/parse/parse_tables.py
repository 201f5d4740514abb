"""Loads and builds the LALR tables of grammar/dumpy.lark.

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
    """One production of the grammar: `symbol` from `size` children, and how to build its node."""

    symbol: str
    size: int
    builder: str | None  # None: the children are spliced into the parent rule
    optional_node: bool  # a `?rule`: it stands for its only child, or None
    kept: list[int]  # the children that are not mere keywords or punctuation
    spliced: list[int]  # those of them that are lists of children
    renames: bool  # it only passes one child on, as most steps in an expression do


class ParseTables(NamedTuple):
    """The tokenizer's pattern, and the parser's actions and rules.

    A terminal that is one fixed word or sign is named by its text, in upper case.
    """

    token: re.Pattern[str]  # its groups are the other terminals, and SIGN
    keywords: frozenset[str]
    starts: dict[str, tuple[int, int]]  # the first and the accepting state
    actions: list[dict[str, int]]  # by state and symbol: a state to go to, or ~rule to reduce by
    rules: list[Rule]


def grammar_file(name: str) -> str:
    """Returns the path of a file in grammar/, in the installed package or else in the checkout."""
    package = os.path.abspath(os.path.join(__file__, "..", "..", ".."))
    installed = os.path.join(package, "grammar", name)
    in_checkout = os.path.join(os.path.dirname(package), "grammar", name)
    return installed if os.path.exists(installed) else in_checkout


def read_grammar() -> str:
    with open(grammar_file("dumpy.lark"), encoding="utf-8") as file:
        return file.read()


@functools.cache
def load() -> ParseTables:
    """Returns the shipped parse tables, or builds them afresh if the grammar has changed since."""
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
    """Builds the parse tables with Lark, and returns them in the form that is stored as JSON."""
    import io

    import lark
    from lark.tools.serialize import serialize

    parser = lark.Lark(grammar, parser="lalr", start=list(STARTS), maybe_placeholders=False)
    serialize(parser, written := io.StringIO())
    exported = json.loads(written.getvalue())
    table = exported["data"]["parser"]["parser"]
    fixed = {t.name: t.pattern.value.upper() for t in parser.terminals if t.pattern.type == "str"}
    patterns = {t.name: t.pattern.to_regexp() for t in parser.terminals if t.name not in fixed}
    signs = sorted((text for text in fixed.values() if not text.isalpha()), reverse=True)
    patterns["SIGN"] = "|".join(map(re.escape, signs))  # in reverse order, <= comes before <
    rule_keys = [rule["@"] for rule in exported["data"]["rules"]]
    names = {number: fixed.get(name, name) for number, name in table["tokens"].items()}

    # Lark's own numbering changes from run to run, so number the states as they are first met.
    order = [table["start_states"][start] for start in STARTS]
    states = []
    for state in order:
        symbols_by_action: dict[int, list[str]] = {}
        moves = {names[token]: move for token, move in table["states"][str(state)].items()}
        for symbol, (reduces, target) in sorted(moves.items()):
            if not reduces and target not in order:
                order.append(target)
            action = ~rule_keys.index(target["@"]) if reduces else order.index(target)
            symbols_by_action.setdefault(action, []).append(symbol)
        states.append([[action, " ".join(group)] for action, group in symbols_by_action.items()])

    return {
        "checksum": zlib.crc32(grammar.encode()),
        "token": "|".join(f"(?P<{name}>{pattern})" for name, pattern in patterns.items()),
        "keywords": sorted(text for text in fixed.values() if text.isalpha()),
        "starts": {s: [n, order.index(table["end_states"][s])] for n, s in enumerate(STARTS)},
        "states": states,
        "rules": [list(_rule_from_lark(exported["memo"][str(key)])) for key in rule_keys],
    }


def _rule_from_lark(rule: dict[str, Any]) -> Rule:
    """Converts a rule as Lark serializes it to a Rule."""
    symbol, children, options = rule["origin"]["name"], rule["expansion"], rule["options"]
    kept = [
        position
        for position, child in enumerate(children)
        if options["keep_all_tokens"] or not child.get("filter_out")
    ]
    spliced = [
        n for n in kept if children[n]["__type__"] != "Terminal" and children[n]["name"][0] == "_"
    ]
    builder = None if symbol.startswith("_") else rule["alias"] or symbol
    optional_node = bool(options["expand1"] and not rule["alias"])
    renames = optional_node and len(children) == len(kept) == 1 and not spliced
    return Rule(symbol, len(children), builder, optional_node, kept, spliced, renames)


if __name__ == "__main__":
    with open(grammar_file("dumpy.tables.json"), "w", encoding="utf-8") as output:
        print(json.dumps(build(read_grammar()), separators=(",", ":")), file=output)
