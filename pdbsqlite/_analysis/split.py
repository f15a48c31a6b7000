"""Splits a join into a certain part, run once, and the rest, run once for each distinct set of values that it needs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pdbsqlite._analysis.connectivity import tied_to
from pdbsqlite._analysis.render import signature
from pdbsqlite._analysis.syntax import Core, Expr, Source
from pdbsqlite._analysis.typing_rules import explicit_collation
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._recent import Recent


@dataclass
class Split:
    uncertainty: Uncertainty
    kept: list[Source]  # the certain join
    deferred: list[Source]  # tables looked up by uncertain values, such as weights: they join the rest
    anchors: list[Source]  # the kept sources that have variables
    certain: list[Expr] = field(default_factory=list)
    rest: list[Expr] = field(default_factory=list)
    _needs: Recent[tuple[Expr, ...], "Needs"] = field(default_factory=lambda: Recent(4), init=False)

    def is_certain(self, expr: Expr) -> bool:
        return not self.uncertainty.in_expr(expr) and expr.sources().isdisjoint(self.deferred)

    def needs(self, outputs: Sequence[Expr]) -> "Needs":
        return self._needs.get(tuple(outputs), lambda: self._gathered(outputs))

    def _gathered(self, outputs: Sequence[Expr]) -> "Needs":
        needs = Needs(self)
        joined = [expr for source in self.deferred for expr in source.joined_by]
        for expr in (*self.rest, *joined, *outputs):
            needs.add(expr)
        return needs


class Needs:
    """What the rest takes from each match: uncertain fields, and its largest certain expressions."""

    def __init__(self, split: Split) -> None:
        self._split = split
        self.fields: list[Expr] = []
        self.inputs: list[Expr] = []
        self.place: dict[Expr, tuple[bool, int]] = {}  # a node -> whether it is a field, and its index
        self._known: dict[str, int] = {}

    def add(self, expr: Expr) -> None:
        split = self._split
        if split.uncertainty.is_field(expr):
            self._note(expr, self.fields)
        elif split.is_certain(expr) and expr.sources() and _stands_alone(expr):
            self._note(expr, self.inputs)
        else:
            for part in (*expr.children, *(column for select in expr.selects for column in select.free_columns())):
                self.add(part)

    def _note(self, expr: Expr, found: list[Expr]) -> None:
        index = self._known.setdefault(signature(expr), len(found))
        if index == len(found):
            found.append(expr)
        self.place[expr] = (found is self.fields, index)


def _stands_alone(expr: Expr) -> bool:
    """Whether its value is all there is to it: no affinity, collation or JSON subtype that a copy would lose."""
    if expr.kind == "column":
        return True
    if expr.kind not in ("call", "binary", "unary", "other", "exists") or (expr.kind, expr.op) == ("unary", "+"):
        return False
    return not explicit_collation(expr) and not any(node.op.startswith(("json", "->")) for node in expr.walk())


def split(core: Core, outputs: Sequence[Expr], uncertainty: Uncertainty) -> Split:
    """Columns of outer queries count as certain, and as one source that is never deferred."""
    found: Split = uncertainty.splits.get((core, *outputs), lambda: _split(core, outputs, uncertainty))
    return found


def _split(core: Core, outputs: Sequence[Expr], uncertainty: Uncertainty) -> Split:
    joined = [expr for source in core.sources for expr in source.joined_by]
    if any(uncertainty.in_subquery(expr) for expr in (*core.where, *joined, *outputs)):
        raise Declined("it has a subquery over uncertain data in a place where that cannot be split off")
    if any(source.select is not None and uncertainty.in_source(source) for source in core.sources):
        raise Declined("it selects from a subquery that groups, limits or combines uncertain rows")
    if any(node.kind == "window" for expr in outputs for node in expr.walk()) or core.rows is not None:
        raise Declined("it has a window function or VALUES")
    anchors = [source for source in core.sources if uncertainty.in_source(source)]
    result = Split(uncertainty, [], [], anchors)
    for source in core.sources:
        needed = source.joined_by
        if not all(map(result.is_certain, needed)) or _is_lookup(source, core, result):
            result.deferred.append(source)
    result.deferred += _adrift(core, result)
    result.deferred.sort(key=core.sources.index)
    for source in anchors:
        if source.join == "left" and (
            uncertainty.has_uncertain_rows(source) or not all(map(result.is_certain, source.on))
        ):
            raise Declined("whether its LEFT JOIN finds a row is uncertain")
    result.kept = [source for source in core.sources if source not in result.deferred]
    for condition in core.where:
        (result.certain if result.is_certain(condition) else result.rest).append(condition)
    return result


def _ties(core: Core, state: Split) -> Iterable[set[Source | None]]:
    """The sources that each certain condition joins, None being the outer query."""
    joined = [(own, expr) for own in core.sources for expr in own.joined_by]
    for source, condition in [*((None, expr) for expr in core.where), *joined]:
        if state.is_certain(condition) and source not in state.deferred:
            yield {other if other in core.sources else None for other in condition.sources()} | ({source} - {None})


def _is_lookup(source: Source, core: Core, state: Split) -> bool:
    """A certain table that an uncertain condition reads, and that does not hold the certain join together."""
    if source in state.anchors or not any(source in c.sources() and state.uncertainty.in_expr(c) for c in core.where):
        return False
    if any(source in expr.sources() for other in core.sources for expr in other.joined_by):
        return False
    return len({other for tie in _ties(core, state) if source in tie for other in tie}) <= 2


def _adrift(core: Core, state: Split) -> list[Source]:
    """Sources that no certain condition ties to a variable would only multiply the matches."""
    tied = tied_to([None, *state.anchors], _ties(core, state))
    return [source for source in core.sources if source not in tied and source not in state.deferred]


def equated(condition: Expr) -> tuple[Expr, Expr] | None:
    bare = condition.bare
    if bare.kind == "binary" and bare.op in ("=", "=="):
        return bare.children[0].bare, bare.children[1].bare
    return None
