"""Parses a SELECT's clauses.

General SQL parsers keep no source text for expressions and do not write SQLite back faithfully, hence this one.
"""

from pdbsqlite._analysis.expression_parser import SELECT_STARTS, ExpressionParser
from pdbsqlite._analysis.syntax import Common, Core, Expr, Select, Source, conjuncts
from pdbsqlite._errors import Declined
from pdbsqlite._sql.quoting import fold

_JOIN_WORDS = ("NATURAL", "LEFT", "RIGHT", "FULL", "OUTER", "INNER", "CROSS")
_AFTER_OUTPUT = ("FROM", "WHERE", "GROUP", "HAVING", "ORDER", "LIMIT", "UNION", "INTERSECT", "EXCEPT", "WINDOW")
_AFTER_SOURCE = (*_AFTER_OUTPUT, *_JOIN_WORDS, "JOIN", "ON", "USING", "INDEXED", "NOT")


def parse(text: str) -> Select:
    """Takes a SELECT, or the CREATE VIEW of one as SQLite stores it."""
    parser = _Parser(text)
    if parser.accept("CREATE"):
        parser.at += 2
        parser.column_names()
        parser.expect("AS")
    select = parser.select()
    if parser.tokens[parser.at].kind != "end":
        raise parser.unexpected()
    return select


class _Parser(ExpressionParser):
    def select(self) -> Select:
        select = Select([])
        if self.accept("WITH"):
            self.accept("RECURSIVE")
            select.commons.append(self._common())
            while self.accept(","):
                select.commons.append(self._common())
        select.cores.append(self._core())
        while words := self.accept("UNION", "INTERSECT", "EXCEPT"):
            select.operators.append(" ".join(words + self.accept("ALL")))
            select.cores.append(self._core())
        if self.accept("ORDER"):
            self.expect("BY")
            select.order = self.ordering()
        if self.accept("LIMIT"):
            select.limit = Expr("other", parts=["LIMIT", self.expression()])
            if separator := self.accept("OFFSET", ","):
                select.limit.parts += [*separator, self.expression()]
        return select

    def column_names(self) -> list[str]:
        names: list[str] = []
        while self.accept("," if names else "("):
            names.append(self.next().name)
        if names:
            self.expect(")")
        return names

    def _common(self) -> Common:
        name, columns = self.next().name, self.column_names()
        self.expect("AS")
        self.accept("NOT")
        self.accept("MATERIALIZED")
        self.expect("(")
        common = Common(name, columns, self.select())
        self.expect(")")
        return common

    def _core(self) -> Core:
        if self.accept("VALUES"):
            return self._values()
        self.expect("SELECT")
        core = Core(distinct=self.accept("DISTINCT", "ALL") == ["DISTINCT"])
        self._output(core)
        while self.accept(","):
            self._output(core)
        if self.accept("FROM"):
            core.sources = self._sources()
        if self.accept("WHERE"):
            core.where = conjuncts(self.expression())
        if self.accept("GROUP"):
            self.expect("BY")
            core.group = self.expressions()
        if self.accept("HAVING"):
            core.having = conjuncts(self.expression())
        return core

    def _values(self) -> Core:
        rows: list[list[Expr]] = []
        while not rows or self.accept(","):
            self.expect("(")
            rows.append(self.expressions())
            self.expect(")")
        width = len(rows[0])
        return Core(rows[0], [f"column{k + 1}" for k in range(width)], rows=rows, aliased=[False] * width)

    def _alias(self, reserved: tuple[str, ...]) -> str | None:
        if self.accept("AS") or (self.tokens[self.at].is_name and self.peek() not in reserved):
            return self.next().name
        return None

    def _output(self, core: Core) -> None:
        first, alias = self.tokens[self.at], None
        if self.accept("*"):
            expr = Expr("star")
        elif (self.peek(1), self.peek(2)) == (".", "*"):
            expr, self.at = Expr("star", path=(first.name,)), self.at + 3
        else:
            expr = self.expression()
            alias = self._alias(_AFTER_OUTPUT)
        named = expr.bare
        while named.kind == "collate":
            named = named.children[0].bare
        name = named.path[-1] if named.kind == "name" else fold(self.text[first.start : self.tokens[self.at - 1].end])
        core.outputs.append(expr)
        core.names.append(name if alias is None else alias)
        core.aliased.append(alias is not None)

    def _sources(self) -> list[Source]:
        sources = [self._source([])]
        while True:
            words = []
            while self.peek() in _JOIN_WORDS:
                words.append(self.next().key)
            if not self.accept(",", "JOIN"):
                return sources
            sources.append(source := self._source(words))
            if "RIGHT" in words or "FULL" in words:
                if len(sources) > 2 or source.natural or source.using or source.arguments or sources[0].arguments:
                    raise Declined("it has a RIGHT or FULL JOIN of more than two tables, or with USING")
                source.join = "full" if "FULL" in words or "LEFT" in words else "right"

    def _source(self, words: list[str]) -> Source:
        source = Source(
            "left" if "LEFT" in words else "cross" if "CROSS" in words else "inner", natural="NATURAL" in words
        )
        if self.accept("("):
            if self.peek() not in SELECT_STARTS:
                raise Declined("it has a join in parentheses")
            source.select = self.select()
            self.expect(")")
        else:
            source.path = (self.next().name,)
            if self.accept("."):
                source.path += (self.next().name,)
            if self.accept("("):
                source.arguments = [] if self.peek() == ")" else self.expressions()
                self.expect(")")
        source.alias = self._alias(_AFTER_SOURCE)
        if self.peek() in ("INDEXED", "NOT"):
            self.at += 3 if self.peek() == "INDEXED" else 2
        if self.accept("ON"):
            source.on = conjuncts(self.expression())
        elif self.accept("USING"):
            source.using = self.column_names()
        return source
