"""Has SQLite evaluate HAVING and the outputs for one group, given its keys and totals."""

from collections.abc import Callable, Sequence
from typing import Any

from pdbsqlite._analysis.render import all_of, render
from pdbsqlite._analysis.summary import Summary
from pdbsqlite._analysis.syntax import Expr
from pdbsqlite._analysis.typing_rules import explicit_collation, type_of
from pdbsqlite._sql.mirror import Mirror, SharedConnection
from pdbsqlite._sql.quoting import quote_name
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.values import Row, Type


class Finisher:
    """Works on a private connection, from any thread unless `on_caller`."""

    def __init__(
        self,
        schema: Schema,
        summary: Summary,
        totals: Sequence[Expr],
        filters: Sequence[Expr],
        outputs: Sequence[Expr],
        bindings: dict[str, Any],
        check: Callable[[], None],
    ) -> None:
        """`totals` are the aggregates and EXISTS whose values will be given."""
        self.keys = summary.keys_in([*filters, *outputs])
        self._types: list[Type] = [type_of(summary.keys[k]) for k in self.keys]
        self._bindings = bindings

        def replace(expr: Expr) -> str | None:
            if expr in summary.key_place and summary.key_place[expr] in self.keys:
                place = self.keys.index(summary.key_place[expr])
                value = self._types[place].read(f"pdb_keys.c{place}")
            elif expr in totals:
                value = f":pdb_total{totals.index(expr)}"
            elif expr in summary.subqueries:
                return f"(SELECT {render(expr.selects[0].cores[0].outputs[0], replace)})"
            else:
                return None
            collation = explicit_collation(expr)
            return f"({value} COLLATE {quote_name(collation)})" if collation else value

        shown = ", ".join(render(expr, replace) for expr in outputs) or "1"
        self._sql = f"SELECT {shown} FROM temp.pdb_keys WHERE {all_of(filters, replace)}"
        self._names = [f"pdb_total{k}" for k in range(len(totals))]
        reach = schema.reach(self._sql)
        reach.collations |= {kind.collation or "binary" for kind in self._types}
        mirror = Mirror(schema, reach, check)
        self.on_caller = mirror.on_caller
        columns = "".join(f"c{k} {kind.declaration}, " for k, kind in enumerate(self._types))
        setup = f"CREATE TEMP TABLE pdb_keys({columns}spare); INSERT INTO pdb_keys DEFAULT VALUES"
        self._connection = SharedConnection(mirror, "working out one group", setup)
        self._update = "UPDATE pdb_keys SET " + ", ".join(f"c{k} = ?" for k in range(len(self._types)))

    def __call__(self, keys: Sequence[Any], totals: Sequence[Any]) -> Row | None:
        """`keys` are the values of `self.keys`. Returns None if the group is filtered out."""
        with self._connection.held() as db:
            if keys:
                db.execute(self._update, keys)
            rows = db.execute(self._sql, {**self._bindings, **dict(zip(self._names, totals))}).fetchall()
        return rows[0] if rows else None
