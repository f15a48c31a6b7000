"""Grounds a whole model, or the part of it in a scope."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Error
from pdbsqlite._graph.assemble import BEYOND_ADDING, LARGEST_WEIGHT, SMALL_GROUP, Assembler, Impossible, Parameters
from pdbsqlite._graph.clustering import ClusterFactors, Clustering
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.magnitudes import largest, with_pairs_summed
from pdbsqlite._graph.potentials import potentials_of
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.factors import blaming, ground_factor, stored_inputs
from pdbsqlite._grounding.fields import Field
from pdbsqlite._grounding.logarithms import warn_of_logarithms
from pdbsqlite._grounding.reader import Reader
from pdbsqlite._grounding.table_rules import warn_of_table_rules
from pdbsqlite._grounding.variables import Scope, Variables, ground_variables
from pdbsqlite._grounding.weights import NumberKeys

_ROUNDED = 2**24


@dataclass(eq=False)
class Grounding:
    variables: Variables
    graph: Graph
    parameters: Parameters
    slow: dict[str, str] = field(default_factory=dict)  # factors that SQLite runs in full, and why
    clusterings: dict[Field, Clustering] = field(default_factory=dict)
    spanning: list[Spanning] = field(default_factory=list)
    partition_starts: dict[Field, list[Ints]] = field(default_factory=dict)  # possible worlds, once they are found
    largest: dict[str, float] = field(default_factory=dict)  # each factor's greatest finite log weight, by magnitude


def no_world(culprit: object, proven: bool = True) -> Error:
    if proven:
        return Error(f"no world is possible: {culprit} cannot be satisfied")
    return Error(f"no possible world was found within the search's bound: {culprit} may be impossible to satisfy")


def ground(
    reader: Reader,
    model: Model,
    scope: Scope,
    factors: Sequence[Factor] | None = None,
    number_keys: NumberKeys | None = None,
    small_group: int = SMALL_GROUP,
) -> Grounding:
    """With `number_keys`, features' weights are left out of the graph's tables and described by `parameters`.

    Traps in the model are warned of unless `factors` picks a part of it.
    """
    reader.control.report("grounding", 0)
    is_whole, factors = factors is None, model.factors if factors is None else factors
    wanted = [column for factor in factors for column in stored_inputs(model, factor)]
    variables, priors = ground_variables(reader, model, scope, wanted)
    assembler = Assembler(variables.size, small_group, reader.options.max_table).add(priors)
    grounding = _finish(reader, model, variables, assembler, factors, number_keys)
    if is_whole:
        warn_of_table_rules(reader, model, variables)
        for factor in factors:
            warn_of_logarithms(reader, model, variables, factor)
    return grounding


def with_evidence(reader: Reader, model: Model, grounding: Grounding, evidence: Factor) -> Grounding:
    if largest(grounding.graph.tables.data) > _ROUNDED:  # the evidence may leave only entries that have lost digits
        scope = {
            own: rows.ids for own, rows in grounding.variables.rows.items() if rows.is_partial and rows.ids is not None
        }
        return ground(reader, model, scope, [*model.factors, evidence])
    assembler = Assembler(grounding.graph.size, max_table=2**30).add(potentials_of(grounding.graph))
    return _finish(reader, model, grounding.variables, assembler, [evidence], None, grounding)


def _finish(
    reader: Reader,
    model: Model,
    variables: Variables,
    assembler: Assembler,
    factors: Sequence[Factor],
    number_keys: NumberKeys | None,
    base: Grounding | None = None,
) -> Grounding:
    slow, spanning = (dict(base.slow), list(base.spanning)) if base else ({}, [])
    magnitudes = dict(base.largest) if base else {}
    clustered = {own: ClusterFactors() for own in variables.fields.values() if own.is_cluster}
    for own, clustering in base.clusterings.items() if base else ():
        clustered[own].extend(clustering.factors)
    for done, factor in enumerate(factors):
        try:
            with blaming(factor, reader):
                grounded = ground_factor(reader, model, variables, factor, number_keys)
                assembler.add(grounded.potentials)
        except Impossible:
            raise no_world(factor) from None
        for own, found in grounded.clustered:
            clustered[own].extend(found)
        spanning += grounded.spanning
        magnitudes[str(factor)] = grounded.largest
        if magnitudes[str(factor)] >= LARGEST_WEIGHT:
            raise Error(f"{factor}: its {BEYOND_ADDING}")
        slow.update({str(factor): grounded.slow} if grounded.slow else {})
        del grounded
        reader.control.report("grounding", (done + 1) / (len(factors) + 1))
    graph, parameters = assembler.build(normalise=True)
    clusterings = {own: Clustering(len(own.rows), with_pairs_summed(found)) for own, found in clustered.items()}
    reader.control.report("grounding", 1)
    return Grounding(variables, graph, parameters, slow, clusterings, spanning, largest=magnitudes)
