"""EXPLAIN: what each node of the plan says of itself, from the leaves up."""

from __future__ import annotations

import time

from dumpydb.common.wording import Facts
from dumpydb.sql.expr.context import Context
from dumpydb.sql.expr.result import Rows
from dumpydb.sql.parse.syntax import Explain
from dumpydb.sql.plan.nodes import Node
from dumpydb.sql.plan.planner import plan_select


def explain(statement: Explain, context: Context) -> Rows:
    started = time.perf_counter()
    root = plan_select(statement.select, context, reads_rows=statement.analyze).root
    result = root.run(context).rows()  # on no rows, this still finds the expressions' mistakes
    milliseconds = 1000 * (time.perf_counter() - started)
    facts = _facts(root, set())
    if statement.analyze:
        facts += [("result rows", result.size), ("total time", f"{milliseconds:.3f} ms")]
    rows = [(name, f"{v:.6g}" if isinstance(v, float) else str(v)) for name, v in facts]
    return Rows.of({"property": "TEXT", "value": "TEXT"}, rows)._replace(traces=result.traces)


def _facts(node: Node, seen: set[int]) -> Facts:
    if id(node) in seen:
        return []
    seen.add(id(node))
    return [*(fact for each in node.inputs() for fact in _facts(each, seen)), *node.facts()]
