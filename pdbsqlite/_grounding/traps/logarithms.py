"""Warns where a logarithm of 0 or less makes a weight NULL, which adds nothing, as if the probability were 1.

The weight is written a second time, with a stand-in for each logarithm that fails. Where the two differ, one did.
"""

from dataclasses import replace

from pdbsqlite._analysis.render import render, render_core, render_select
from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.syntax import Core, Expr, Source, literal
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Declined, ModelWarning, warn
from pdbsqlite._grounding.traps.trials import can_yield
from pdbsqlite._sql.schema import Column, Schema
from pdbsqlite._sql.statement import Statement, run
from pdbsqlite._sql.tokens import Token, closing, spelled, split_commas, tokenize
from pdbsqlite._sql.values import Type
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.reader import Reader

_LOGARITHMS = ("ln", "log", "log2", "log10", "pdb_ln")
_DEFAULTS = ("coalesce", "ifnull")
_NULL_TESTS = ("IS", "ISNULL", "NOTNULL", "NOT NULL", "typeof", "count")
_BELOW_ALL_LOGARITHMS = -2000  # the least double's is -1074, in base 2
_CURES = {
    "factor": "Use pdb_ln(x), which is -Inf for 0, or give probabilities as the third column of the domain",
    "feature": "Keep the argument above 0, as in ln(max(x, 1e-9))",
}


def warn_of_logarithms(reader: Reader, model: Model, variables: Variables, factor: Factor) -> None:
    place = 0 if factor.kind == "factor" else factor.value_place if factor.kind == "feature" else None
    if place is None or not takes_logarithms(model.schema, factor):
        return
    probes = model.plans.get(("logarithms", factor), lambda: _probes(model.schema, factor.statement, place))
    if any(can_yield(reader, model, variables, probe) for probe in probes):
        warn(
            f"{factor} takes a logarithm of 0, of a negative number or of a division by 0. That is NULL, which adds "
            f"nothing, like the logarithm of 1. {_CURES[factor.kind]}; coalesce() says what NULL should be",
            ModelWarning,
        )


def takes_logarithms(schema: Schema, factor: Factor) -> bool:
    return not schema.reach(factor.statement.text).names.isdisjoint(_LOGARITHMS)


def _probes(schema: Schema, statement: Statement, place: int) -> list[str]:
    """SELECTs that return 1 where the column at `place` suffers from a failed logarithm."""
    try:
        select = resolve(statement.text, schema)
        if select.limit or select.cores[0].rows or not set(select.operators) <= {"UNION", "UNION ALL"}:
            select, place = resolve(statement.wrapped(f"SELECT c{place} FROM pdb_rows"), schema), 0
    except Declined:
        return _unparsed_probes(statement, place)
    probes = []
    for core in select.cores:
        mended, plain = _Mender(schema).mended(core.outputs[place]), render(core.outputs[place])
        if mended != plain and core.rows is None:
            differs = f"coalesce({plain}, 0) <> coalesce({mended}, 0)"
            if core.is_aggregate or core.has_window:
                probe = replace(core, outputs=[literal(differs)], distinct=False)
            else:
                probe = Core([literal("1")], sources=core.sources, where=[*core.where, literal(differs)])
            probes.append(render_core(probe))
    return probes


def _with_stand_in(name: str, arguments: list[str], number: int) -> str:
    """Each logarithm has a stand-in of its own, so that two which fail together do not cancel."""
    given = " AND ".join(f"({argument}) NOT NULL" for argument in arguments)
    return f"coalesce({name}({', '.join(arguments)}), CASE WHEN {given} THEN {_BELOW_ALL_LOGARITHMS - number} END)"


class _Mender:
    """Follows a value through subqueries and views. A NULL that the SQL tests for or replaces is *expected*."""

    def __init__(self, schema: Schema) -> None:
        self._schema, self._count = schema, 0

    def mended(self, expr: Expr, expected: bool = False, in_logarithm: bool = False) -> str:
        return render(expr, lambda node: self._node(node, expected, in_logarithm))

    def _node(self, node: Expr, expected: bool, in_logarithm: bool) -> str | None:
        if node.kind == "column":
            return self._column(node, expected)
        if node.kind == "subquery":
            select = node.selects[0]
            cores = [replace(core, outputs=[literal(self.mended(core.outputs[0], expected))]) for core in select.cores]
            return (
                f"( {render_select(replace(select, cores=cores))} )"
                if len(select.cores[0].outputs) == 1
                else render(node)
            )
        if node.selects or node.op in _NULL_TESTS or node.op.startswith("IS "):
            return render(node)
        if node.kind == "aggregate":  # it skips a NULL before anything around it can look
            return self._parts(node, [self.mended(child) for child in node.children])
        if node.kind == "call" and node.op in _DEFAULTS:
            *tried, last = node.children
            return self._parts(
                node, [*(self.mended(own, True) for own in tried), self.mended(last, expected, in_logarithm)]
            )
        if expected:
            return None
        if node.kind == "call" and node.op in _LOGARITHMS and not self._is_fixed_number(node):
            self._count += 1
            number = self._count
            return _with_stand_in(node.op, [self.mended(own, False, True) for own in node.arguments], number)
        if in_logarithm and (node.kind, node.op) == ("binary", "/"):
            above, below = (self.mended(child, False, True) for child in node.children)
            return f"{above} / (CASE WHEN {below} = 0 THEN 1e-30 ELSE {below} END)"
        return None

    @staticmethod
    def _parts(node: Expr, children: list[str]) -> str:
        return render(node, dict(zip(node.children, children)).get)

    def _is_fixed_number(self, node: Expr) -> bool:
        is_fixed = not any(part.kind in ("column", "aggregate", "window") or part.selects for part in node.walk())
        return is_fixed and run(self._schema.db, f"SELECT {render(node)}").get is not None

    def _column(self, node: Expr, expected: bool) -> str | None:
        source, column = node.source, node.column
        assert source is not None and column is not None
        if source.relation is not None and column.generated:
            try:
                (core,) = resolve(f"SELECT {column.generated} FROM {source.relation.qualified}", self._schema).cores
            except Declined:
                return None
            core.sources[0].alias = source.alias
            mended = self.mended(core.outputs[0], expected)
            return None if mended == render(core.outputs[0]) else mended
        return self._derived(source, source.columns.index(column), expected) if source.select else None

    def _derived(self, source: Source, place: int, expected: bool) -> str | None:
        """Gives a subquery in FROM one more column, and leaves the old one to the conditions that read it."""
        assert source.select is not None
        cores = source.select.cores
        if source.recursion or any(core.rows for core in cores):
            return None
        mended = [self.mended(core.outputs[place], expected) for core in cores]
        if mended == [render(core.outputs[place]) for core in cores]:
            return None
        for core, text in zip(cores, mended):
            core.outputs = [*core.outputs, literal(text)]
        source.columns.append(Column(f"c{len(source.columns)}", Type()))
        return f"{source.alias}.{source.columns[-1].name}"


def _unparsed_probes(statement: Statement, place: int) -> list[str]:
    """Without a tree there is no telling which NULLs are expected, so SQL that mentions any is left alone."""
    tokens = tokenize(statement.text)
    if any(token.name in _DEFAULTS or token.key in ("IS", "ISNULL", "NOTNULL", "NULL") for token in tokens):
        return []
    mended = replace(statement, text=_mended_tokens(tokens))
    plain, other = (own.wrapped(f"SELECT total(c{place}) FROM pdb_rows") for own in (statement, mended))
    return [f"SELECT ({plain}) <> ({other})"]


def _mended_tokens(tokens: tuple[Token, ...]) -> str:
    pieces, at = [], 0
    while at < len(tokens):
        if tokens[at].name in _LOGARITHMS and spelled(tokens[at + 1 : at + 2]) == "(":
            end = closing(tokens, at + 1)
            pieces.append(_with_stand_in(tokens[at].name, list(map(spelled, split_commas(tokens[at + 2 : end]))), at))
            at = end
        else:
            pieces.append(tokens[at].text)
        at += 1
    return " ".join(pieces)
