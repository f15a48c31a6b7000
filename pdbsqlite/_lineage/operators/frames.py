"""Divides expressions between SQLite and gates.

One is *late* if it reads an aggregate, a window or an uncertain subquery.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass

from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._lineage.choices import Values
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._sql.values import Coded


@dataclass(frozen=True, eq=False)
class Frame:
    """Candidates whose columns are named by the signatures of their expressions."""

    rows: Candidates
    names: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def get(self, expr: Expr) -> Values | None:
        name = signature(expr)
        return self.rows.columns[self.names.index(name)] if name in self.names else None

    def certain(self, expr: Expr) -> Coded:
        found = self.get(expr)
        if not isinstance(found, Coded):
            raise Declined("it groups, correlates or looks up by a value that is worked out from uncertain rows")
        return found


def early_parts(expressions: Iterable[Expr], uncertainty: Uncertainty, numbers: Container[str]) -> list[Expr]:
    """The largest parts that SQLite can evaluate, outside aggregates. `numbers` names the columns that are late."""
    found: dict[str, Expr] = {}

    def add(expr: Expr) -> None:
        if expr.kind not in ("filter", "order") and not is_late(expr, uncertainty, numbers):
            found.setdefault(signature(expr), expr)
        elif expr.kind != "aggregate":
            for part in (*expr.children, *(column for select in expr.selects for column in select.free_columns())):
                add(part)

    for expr in expressions:
        add(expr)
    return list(found.values())


def is_late(expr: Expr, uncertainty: Uncertainty, numbers: Container[str]) -> bool:
    return (
        any(node.kind in ("aggregate", "window") for node in expr.walk())
        or uncertainty.in_subquery(expr)
        or any(signature(column) in numbers for column in expr.free_columns())
    )
