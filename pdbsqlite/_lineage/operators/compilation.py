"""What the operators' rules share while one statement is compiled."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pdbsqlite._analysis.syntax import Expr, Select
from pdbsqlite._analysis.typing_rules import type_of
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.cells import Numbering
from pdbsqlite._lineage.drawn import Drawn
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.values import Coded, Collation


@dataclass(frozen=True, eq=False)
class Bindings:
    """The distinct values of the outer columns that a subquery reads."""

    columns: list[Expr] = field(default_factory=list)
    values: list[Coded] = field(default_factory=list)
    count: int = 1


@dataclass(eq=False, kw_only=True)
class Compilation:
    context: Context
    numbering: Numbering
    uncertainty: Uncertainty
    builder: Builder
    rule: Callable[["Compilation", Select, Bindings], Candidates]  # for a whole SELECT, which the others recur into
    recursive: dict[str | None, Candidates] = field(default_factory=dict)  # what a recursive table's step reads
    is_for_factor: bool = False  # then it is followed along a chain, where equal values are best counted together
    drawn: Drawn | None = None  # if uncertain numbers may be read

    def select(self, select: Select, bindings: Bindings | None = None) -> Candidates:
        self.context.reader.control.check()
        return self.rule(self, select, bindings or Bindings())

    def collation(self, name: str | None) -> Collation:
        return Collation(name, self.context.reader.db)

    def collation_of(self, expr: Expr) -> Collation:
        return self.collation(type_of(expr).collation)

    def places(self, column: Coded, collation: Collation) -> Ints:
        if self.context.reader.schema.encoding != "UTF-8" and any(isinstance(own, str) for own in column.values):
            raise Declined("it orders text in a database whose text is UTF-16")
        return column.places(collation)
