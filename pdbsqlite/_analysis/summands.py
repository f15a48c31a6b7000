"""Divides a factor into parts that can be grounded one by one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from pdbsqlite._analysis.denials import Denial, as_denial
from pdbsqlite._analysis.evidence import evidence_constraints
from pdbsqlite._analysis.resolve import resolve
from pdbsqlite._analysis.split import Split, split
from pdbsqlite._analysis.summary import limit_keeps_a_row
from pdbsqlite._analysis.syntax import Core, Select, literal
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Declined


@dataclass
class Summand:
    """A part of a factor that can be grounded by itself."""

    select: Select | None  # None if the factor could not be parsed
    uncertainty: Uncertainty | None
    core: Core | None = None  # if the rows of this one core are the summand's
    split: Split | None = None  # if, besides, it is a plain join
    reason: str = ""  # why it is no better than it is
    denial: tuple[Denial, Split] | None = None  # the same constraint as a self-join


def analyse(model: Model, factor: Factor) -> list[Summand]:
    key = "summands", factor.kind, factor.statement.text, tuple(model.tables)
    return list(model.plans.get(key, lambda: _analysed(model, factor)))


def _analysed(model: Model, factor: Factor) -> list[Summand]:
    try:
        select = resolve(factor.statement.text, model.schema)
        selects = evidence_constraints(select) if factor.kind == "evidence" else [select]
        return [summand for part in selects for summand in _summands(model, factor, part)]
    except Declined as reason:
        return [Summand(None, None, reason=str(reason))]


def _summands(model: Model, factor: Factor, select: Select) -> Iterator[Summand]:
    forbids = factor.kind in ("constraint", "evidence")  # then it only matters whether there is a row
    adds_up = set(select.operators) <= ({"UNION ALL", "UNION"} if forbids else {"UNION ALL"})
    if not adds_up or (select.limit and not (forbids and limit_keeps_a_row(select))):
        yield Summand(select, Uncertainty(model, select), reason="it has a LIMIT or a set operation")
        return
    for core in select.cores:
        if forbids and not core.is_aggregate and core.rows is None:
            core = Core([literal("1")], sources=core.sources, where=core.where)
        own = Select([core])
        uncertainty = Uncertainty(model, own)
        summand = Summand(own, uncertainty, reason="it has DISTINCT")
        if forbids or not core.distinct:
            summand.core, summand.reason = core, "it has aggregates"
            try:
                summand.split = None if core.is_aggregate else split(core, core.outputs, uncertainty)
            except Declined as reason:
                summand.reason = str(reason)
        if forbids and summand.split is None and (denial := as_denial(core)) is not None:
            with suppress(Declined):
                pairs = denial.core
                summand.denial = denial, split(pairs, pairs.outputs, Uncertainty(model, Select([pairs])))
        yield summand
