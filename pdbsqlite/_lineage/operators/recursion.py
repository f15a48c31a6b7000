"""A recursive table under UNION: the rows that its step leads to from its first ones, as paths in a graph."""

from dataclasses import replace

import numpy as np

from pdbsqlite._analysis.syntax import Expr, Select, Source
from pdbsqlite._errors import Declined
from pdbsqlite._graph.ragged import indices, ints
from pdbsqlite._lineage.builder import always
from pdbsqlite._lineage.operators.candidates import Candidates, equal_rows, shared, stacked
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.set_operations import output_collations
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.values import Coded, Type, as_stored

_MOST_STEPS = 200  # chosen: each is a join, and rows that no world reaches could go on for ever


def closure(compilation: Compilation, source: Source) -> Candidates:
    """Edges are kept as candidates whose binding is the node that they come from, or -1 for a first row."""
    select = source.select
    assert select is not None
    *firsts, step = select.cores
    uses = [own for own in select.all_sources() if own.select is None and own.recursion == source.recursion]
    if select.operators != ["UNION"] or select.limit or len(uses) != 1 or uses[0] not in step.sources:
        raise Declined("it has a recursive table that is not one SELECT, UNION, and one step")
    collations = output_collations(compilation, select)
    if any(collation.name != "binary" for collation in collations):
        raise Declined("it has a recursive table with a collation")
    # The step is given one more column, and so says which node each of its rows comes from.
    origin = Column(f"c{len(step.outputs)}", Type("INTEGER", "binary"))
    traced = Select([replace(step, outputs=[*step.outputs, Expr("column", source=uses[0], column=origin)])])
    edges = compilation.select(Select(firsts)).listed(compilation.builder)
    edges, known, columns = replace(edges, binding=always(len(edges), -1)), 0, uses[0].columns
    uses[0].columns = [*columns, origin]
    try:
        for _ in range(_MOST_STEPS):
            target, first = equal_rows(np.zeros(len(edges), np.int32), edges.certain, collations)
            if len(first) == known:
                break
            new, known = indices(len(first))[known:], len(first)
            found = [*edges.take(first[new]).columns, Coded(indices(len(new)), new.tolist())]
            compilation.recursive[source.recursion] = Candidates(always(len(new)), np.zeros(len(new), np.int32), found)
            more = compilation.select(traced).listed(compilation.builder)
            edges = stacked(
                compilation.builder,
                [edges, Candidates(more.present, ints(more.certain[-1].tolist()), more.columns[:-1])],
            )
            compilation.context.reader.check_matches(len(edges))
        else:
            raise Declined(f"its recursive table goes more than {_MOST_STEPS} steps deep")
    finally:
        uses[0].columns = columns
        compilation.recursive.pop(source.recursion, None)
    nodes = [shared(column, target, first) for column in edges.certain]
    for column, declared in zip(nodes, source.columns):
        values = column.tolist()
        if list(map(repr, as_stored(values, declared.type.affinity))) != list(map(repr, values)):
            raise Declined("a recursive table's first rows are not of its step's type")
    present = compilation.builder.reach(edges.binding, target, edges.present, known)
    return Candidates(present, np.zeros(known, np.int32), list(nodes))
