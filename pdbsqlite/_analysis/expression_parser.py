"""Parses SQLite's expressions by precedence. The text is known to be valid, so anything unexpected declines."""

from abc import ABC, abstractmethod

from pdbsqlite._analysis.syntax import Expr, Select, literal
from pdbsqlite._errors import Declined
from pdbsqlite._sql.tokens import Token, closing, spelled, tokenize

_NOT, _EQUALITY, _COLLATE, _UNARY = 3, 4, 10, 11
_LEVELS = [
    "OR",
    "AND",
    "",
    "= == <> != IS IN LIKE GLOB MATCH REGEXP BETWEEN ISNULL NOTNULL NOT",
    "< > <= >=",
    "& | << >>",
    "+ -",
    "* / %",
    "|| -> ->>",
    "COLLATE",
]
_PRECEDENCE = {operator: level + 1 for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_CONSTANTS = ("NULL", "CURRENT_TIME", "CURRENT_DATE", "CURRENT_TIMESTAMP")
SELECT_STARTS = ("SELECT", "WITH", "VALUES")
# Later passes recurse over the tree.
_MAX_DEPTH = 60


class ExpressionParser(ABC):
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = (*tokenize(text), *[Token("end", "", len(text), "")] * 3)
        self.at = 0
        self._depth = 0

    @abstractmethod
    def select(self) -> Select: ...

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead].key

    def next(self) -> Token:
        if self.tokens[self.at].kind == "end":
            raise self.unexpected()
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, *keys: str) -> list[str]:
        """Takes the next token if it is one of these, and returns it in a list."""
        return [self.next().key] if self.peek() in keys else []

    def expect(self, key: str) -> str:
        if not self.accept(key):
            raise self.unexpected()
        return key

    def unexpected(self) -> Declined:
        return Declined(f"its syntax near {self.tokens[self.at].text or 'the end'!r} is not analysed")

    def _deepen(self) -> None:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise Declined("its expressions are nested too deeply to analyse")

    def expression(self, above: int = 0) -> Expr:
        depth = self._depth
        self._deepen()
        left = self._operand()
        while _PRECEDENCE.get(self.peek(), 0) > above:
            if self.peek() in ("AND", "OR") and (left.kind, left.op) == ("binary", self.peek()):
                left.parts += [self.next().key, self.expression(_PRECEDENCE[left.op])]
            else:
                self._deepen()
                left = self._operation(left)
        self._depth = depth
        return left

    def expressions(self) -> list[Expr]:
        found = [self.expression()]
        while self.accept(","):
            found.append(self.expression())
        return found

    def _listed(self) -> list[str | Expr | Select]:
        return [*[part for expr in self.expressions() for part in (",", expr)][1:]]

    def ordering(self) -> list[Expr]:
        terms = []
        while True:
            parts: list[str | Expr | Select] = [self.expression(), *self.accept("ASC", "DESC")]
            if self.accept("NULLS"):
                parts += ["NULLS", self.next().key]
            terms.append(Expr("order", parts=parts))
            if not self.accept(","):
                return terms

    def _order_by(self) -> list[str | Expr | Select]:
        if not self.accept("ORDER"):
            return []
        self.expect("BY")
        return [Expr("order", parts=["ORDER BY", *[part for term in self.ordering() for part in (",", term)][1:]])]

    def _operation(self, left: Expr) -> Expr:
        words = [self.next().key]
        if words == ["COLLATE"]:
            name = self.next()
            return Expr("collate", name.name, [left, "COLLATE", name.text])
        if words == ["NOT"]:
            words.append(self.next().key)
        elif words == ["IS"]:
            words += self.accept("NOT")
            if self.accept("DISTINCT"):
                words += ["DISTINCT", self.expect("FROM")]
        operator = " ".join(words)
        parts: list[str | Expr | Select] = [left, operator]
        if words[-1] == "IN":
            parts.append(self.expect("("))
            parts += [self.select()] if self.peek() in SELECT_STARTS else [] if self.peek() == ")" else self._listed()
            return Expr("other", operator, [*parts, self.expect(")")])
        if words[-1] == "BETWEEN":
            return Expr(
                "other", operator, [*parts, self.expression(_NOT), self.expect("AND"), self.expression(_EQUALITY)]
            )
        if words[-1] in ("NULL", "ISNULL", "NOTNULL"):
            return Expr("other", operator, parts)
        parts.append(self.expression(_PRECEDENCE[words[0]]))
        if words[-1] in ("LIKE", "GLOB", "MATCH", "REGEXP") and self.accept("ESCAPE"):
            parts += ["ESCAPE", self.expression(_EQUALITY)]
        return Expr("binary", operator, parts)

    def _operand(self) -> Expr:
        token = self.next()
        if token.key in ("NOT", "-", "+", "~"):
            return Expr("unary", token.key, [token.key, self.expression(_NOT if token.key == "NOT" else _UNARY)])
        if token.key == "(":
            if self.peek() in SELECT_STARTS:
                return Expr("subquery", parts=["(", self.select(), self.expect(")")])
            inner = self._listed()
            return Expr("paren" if len(inner) == 1 else "row", parts=["(", *inner, self.expect(")")])
        if token.key == "EXISTS":
            return Expr("exists", parts=["EXISTS", self.expect("("), self.select(), self.expect(")")])
        if token.key == "CASE":
            return self._case()
        if token.key == "CAST":
            return self._cast()
        if token.key in _CONSTANTS or (token.kind in ("number", "string", "blob", "parameter") and self.peek() != "."):
            return literal(token.text)
        if not token.is_name:
            raise self.unexpected()
        if self.peek() == "(":
            return self._call(token)
        path = [token.name]
        while self.peek() == "." and self.tokens[self.at + 1].is_name:
            self.next()
            path.append(self.next().name)
        return Expr("name", parts=[token.text], path=tuple(path))

    def _case(self) -> Expr:
        parts: list[str | Expr | Select] = ["CASE"]
        while not self.accept("END"):
            parts += [*self.accept("WHEN", "THEN", "ELSE"), self.expression()]
        return Expr("other", "CASE", [*parts, "END"])

    def _cast(self) -> Expr:
        end = closing(self.tokens, self.at)
        self.expect("(")
        value = self.expression()
        self.expect("AS")
        name, self.at = spelled(self.tokens[self.at : end]), end + 1
        return Expr("cast", name, ["CAST (", value, "AS", name, ")"])

    def _call(self, name: Token) -> Expr:
        parts: list[str | Expr | Select] = [name.text, self.expect("("), *self.accept("DISTINCT", "ALL")]
        if not self.accept("*") and self.peek() not in (")", "ORDER"):
            parts += self._listed()
        parts += [*self._order_by(), self.expect(")")]
        if (self.peek(), self.peek(1)) == ("FILTER", "("):
            self.at += 2
            parts.append(Expr("filter", parts=["FILTER (", self.expect("WHERE"), self.expression(), self.expect(")")]))
        if self.peek() == "OVER" and (self.peek(1) == "(" or self.tokens[self.at + 1].is_name):
            self.next()
            parts.append(self._window())
        return Expr("call", name.name, parts)

    def _window(self) -> Expr:
        end = closing(self.tokens, self.at)
        parts: list[str | Expr | Select] = ["OVER", self.expect("(")]
        if self.accept("PARTITION"):
            parts += ["PARTITION", self.expect("BY"), *self._listed()]
        parts += self._order_by()
        if self.peek() not in (")", "ROWS", "RANGE", "GROUPS"):
            raise self.unexpected()
        frame, self.at = spelled(self.tokens[self.at : end + 1]), end + 1
        return Expr("window", parts=[*parts, frame])
