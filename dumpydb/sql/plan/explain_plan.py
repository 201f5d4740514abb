"""EXPLAIN: the plan's tree as rows of a property and a value, from the leaves up.

Each node has a heading that numbers it and names its inputs, and then its own properties:

    node 1     scan
    table      a
    access     scan
    node 2     search
    table      b
    ...
    node 3     join of node 1, node 2
    hash join  id
"""

from __future__ import annotations

import time

from dumpydb.common.wording import Facts
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.syntax import Explain
from dumpydb.sql.plan.nodes import Node
from dumpydb.sql.plan.planner import plan_select


def explain(statement: Explain, context: Context) -> Rows:
    """Returns the rows that describe a query's plan. With ANALYZE, runs the query first."""
    started = time.perf_counter()
    root = plan_select(statement.select, context, reads_rows=statement.analyze).root
    result = root.run(context).rows()  # on no rows, this still finds the expressions' mistakes
    milliseconds = 1000 * (time.perf_counter() - started)
    facts = _plan_facts(root)
    if statement.analyze:
        facts += [("result rows", result.size), ("total time", f"{milliseconds:.3f} ms")]
    rows = [(name, f"{v:.6g}" if isinstance(v, float) else str(v)) for name, v in facts]
    return Rows.of({"property": "TEXT", "value": "TEXT"}, rows)._replace(traces=result.traces)


def _plan_facts(root: Node) -> Facts:
    """Returns each node's heading and facts, inputs first. A lone node has no heading."""
    sections: list[tuple[str, Facts]] = []
    numbers: dict[int, list[int]] = {}  # by `id`, so that a query which WITH names is listed once

    def visit(node: Node) -> list[int]:
        """Lists `node` and returns its number or, if it has no title, those of its inputs."""
        if id(node) not in numbers:
            inputs = [number for each in node.inputs() for number in visit(each)]
            if node.title is not None:
                sources = ", ".join(f"node {number}" for number in inputs)
                heading = f"{node.title} of {sources}" if inputs else node.title
                sections.append((heading, node.facts()))
            numbers[id(node)] = inputs if node.title is None else [len(sections)]
        return numbers[id(node)]

    visit(root)
    listed: Facts = []
    for number, (heading, facts) in enumerate(sections, 1):
        listed += [(f"node {number}", heading), *facts] if len(sections) > 1 else facts
    return listed
