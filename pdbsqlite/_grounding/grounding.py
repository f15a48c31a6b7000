"""Grounds a whole model, or the part of it in a scope."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pdbsqlite._analysis.summands import Summand, analyse
from pdbsqlite._catalog.model import Factor, Model
from pdbsqlite._errors import Error, Impossible, NoWorldError
from pdbsqlite._graph.assemble import BEYOND_ADDING, LARGEST_WEIGHT, SMALL_GROUP, Assembler, Parameters
from pdbsqlite._graph.exclusions import with_exclusions_found
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.magnitudes import largest
from pdbsqlite._graph.potentials import potentials_of
from pdbsqlite._graph.ragged import Ints
from pdbsqlite._graph.space import Remainder, Space
from pdbsqlite._graph.spanning import Spanning
from pdbsqlite._grounding.factors import OnNumbers, blaming, ground_factor, stored_inputs
from pdbsqlite._grounding.moves import Moves
from pdbsqlite._grounding.spaces import SpaceFactors, SpaceField
from pdbsqlite._grounding.traps.logarithms import warn_of_logarithms
from pdbsqlite._grounding.traps.table_rules import warn_of_table_rules
from pdbsqlite._grounding.variables import ground_variables
from pdbsqlite._grounding.weights import NumberKeys
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbered import Scope, Variables
from pdbsqlite._variables.reader import Reader

_ROUNDED = 2**24  # a sum with this loses about 2e-9


@dataclass(eq=False)
class Grounding:
    variables: Variables
    graph: Graph
    parameters: Parameters
    slow: dict[str, str] = field(default_factory=dict)  # factors that SQLite runs in full, and why
    spaces: dict[Field, Space] = field(default_factory=dict)
    in_spaces: list[tuple[SpaceField[Any], SpaceFactors]] = field(default_factory=list)  # what they were made from
    spanning: list[Spanning] = field(default_factory=list)
    on_numbers: list[OnNumbers] = field(default_factory=list)
    called: list[Spanning] = field(default_factory=list)  # by the chains over numbers, which they may read
    moves: list[Moves] = field(default_factory=list)  # that those chains make besides their own
    space_starts: dict[Field, list[Ints]] = field(default_factory=dict)  # possible worlds, once they are found
    largest: dict[str, float] = field(default_factory=dict)  # each factor's greatest finite log weight, by magnitude
    remainders: list[Remainder] = field(default_factory=list)  # of the spaces that have been tabulated
    left_out: float = 0  # a bound on the chance of worlds that it lacks


def no_world(culprit: object, proven: bool = True) -> NoWorldError:
    culprit = culprit or "the model"
    if proven:
        return NoWorldError(f"no world is possible: {culprit} cannot be satisfied")
    return NoWorldError(
        f"no possible world was found within the search's bound: {culprit} may be impossible to satisfy"
    )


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
    analysed = {factor: analyse(model, factor) for factor in factors}
    wanted = [column for summands in analysed.values() for column in stored_inputs(summands)]
    variables, priors = ground_variables(reader, model, scope, wanted)
    assembler = Assembler(variables.size, small_group, reader.options.max_table).add(priors)
    grounding = _finish(reader, model, variables, assembler, analysed, number_keys)
    if is_whole:
        warn_of_table_rules(reader, model, variables)
        for factor in (own for own in factors if all(own is not other.factor for other in grounding.on_numbers)):
            warn_of_logarithms(reader, model, variables, factor)
    return grounding


def with_evidence(reader: Reader, model: Model, grounding: Grounding, evidence: Factor) -> Grounding:
    if largest(grounding.graph.tables.data) > _ROUNDED:  # the evidence may leave only entries that have lost digits
        scope = {
            own: rows.ids for own, rows in grounding.variables.rows.items() if rows.is_partial and rows.ids is not None
        }
        return ground(reader, model, scope, [*model.factors, evidence])
    assembler = Assembler(grounding.graph.size, max_table=2**30).add(potentials_of(grounding.graph))
    return _finish(reader, model, grounding.variables, assembler, {evidence: analyse(model, evidence)}, None, grounding)


def _finish(
    reader: Reader,
    model: Model,
    variables: Variables,
    assembler: Assembler,
    factors: dict[Factor, list[Summand]],
    number_keys: NumberKeys | None,
    base: Grounding | None = None,
) -> Grounding:
    slow, spanning = (dict(base.slow), list(base.spanning)) if base else ({}, [])
    magnitudes = dict(base.largest) if base else {}
    in_spaces, on_numbers = (list(base.in_spaces), list(base.on_numbers)) if base else ([], [])
    for done, (factor, summands) in enumerate(factors.items()):
        try:
            with blaming(factor, reader):
                grounded = ground_factor(reader, model, variables, factor, summands, number_keys)
                assembler.add(grounded.potentials)
        except Impossible:
            raise no_world(factor) from None
        in_spaces += grounded.in_spaces
        spanning += grounded.spanning
        on_numbers += grounded.on_numbers
        magnitudes[str(factor)] = grounded.largest
        if magnitudes[str(factor)] >= LARGEST_WEIGHT:
            raise Error(f"{factor}: its {BEYOND_ADDING}")
        slow.update({str(factor): grounded.slow} if grounded.slow else {})
        del grounded
        reader.control.report("grounding", (done + 1) / (len(factors) + 1))
    graph, parameters = assembler.build(normalise=True)
    if number_keys is None:
        with suppress(Impossible):  # the search will find that too, and whom to blame
            graph = with_exclusions_found(graph)
    spaces: dict[Field, Space] = {
        plate: plate.space([found for own, found in in_spaces if own is plate])
        for plate in variables.plates
        if isinstance(plate, SpaceField)
    }
    reader.control.report("grounding", 1)
    return Grounding(
        variables=variables,
        graph=graph,
        parameters=parameters,
        slow=slow,
        spaces=spaces,
        in_spaces=in_spaces,
        spanning=spanning,
        on_numbers=on_numbers,
        largest=magnitudes,
    )
