"""Divides a question into the pieces of independent units."""

from pdbsqlite._analysis.totals import total_of
from pdbsqlite._errors import LimitError, TooSlow
from pdbsqlite._evaluation.observer import Answers
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._graph.ragged import Ragged, connect
from pdbsqlite._lineage.divided import divided
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._lineage.layered import candidates_of
from pdbsqlite._lineage.query import is_plain_join
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.by_units import Division
from pdbsqlite._questions.question import UNSERVED, PreparedQuery, Question, blamed, served_by
from pdbsqlite._variables.reader import Reader


def as_plain_join(reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options) -> Question | None:
    """The circuit of a join already solves or averages its rows one unit at a time."""
    assert prepared.select is not None and prepared.uncertainty is not None
    if answers.measures or prepared.remainders or not is_plain_join(prepared.select, prepared.uncertainty):
        return None
    return served_by("compiled", reader, prepared, answers, options)


def division_for(reader: Reader, prepared: PreparedQuery, answers: Answers, options: Options) -> Division | None:
    graph = prepared.subgraph.graph
    if prepared.select is None or as_plain_join(reader, prepared, answers, options):
        return None
    drawable = Drawable.of(graph, budget_for(options, len(graph)), reader.control)
    return None if drawable is None else division_of(reader, prepared, drawable, Hubs.of(graph), answers)


def division_of(
    reader: Reader, prepared: PreparedQuery, drawable: Drawable, hubs: Hubs | None, answers: Answers
) -> Division | None:
    """None if the query has no layers."""
    select, graph = prepared.select, drawable.graph
    assert select is not None and prepared.uncertainty is not None
    reader.control.report("planning")
    walked = (own.components.holding(own.variables[own.components.data]) for own in prepared.remainders)
    ties = (Ragged.of(own.sums(own.data >= 0), own.data[own.data >= 0]) for own in walked)
    part = connect(len(graph), graph.components, *ties)[0]
    try:
        builder, found = candidates_of(prepared.context(reader), prepared.numbering, select, prepared.uncertainty, hubs)
        pieces = divided(builder, found, answers.collations, part, total_of(select))
        return Division(pieces, drawable, prepared.remainders)
    except TooSlow as reason:
        raise blamed(reason) from None
    except (*UNSERVED, LimitError):
        return None
