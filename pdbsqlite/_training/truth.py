"""Reads the labels, and grounds the part of the model that they bear on."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._catalog import observations
from pdbsqlite._catalog.model import Model
from pdbsqlite._control import Control
from pdbsqlite._errors import Error, Impossible, NoWorld
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.magnitudes import HUGE, largest
from pdbsqlite._graph.ragged import Ints, indices, ints, where
from pdbsqlite._grounding.grounding import ground
from pdbsqlite._native.circuit import Counters
from pdbsqlite._sampling.search import possible_world
from pdbsqlite._sql.schema import Column
from pdbsqlite._sql.values import Coded, as_stored
from pdbsqlite._training.family import Family
from pdbsqlite._training.numbering import KeyNumbering
from pdbsqlite._training.reshaping import conditioned
from pdbsqlite._training.tied import Tied, known_numbers, tied_to_labels
from pdbsqlite._variables.declared import DeclaredColumn, find_column, find_table
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.numbers import NumberField
from pdbsqlite._variables.reader import Reader


@dataclass(frozen=True, eq=False)
class Labelled:
    """The components that hold a label. The others say nothing of the weights."""

    family: Family
    parameters: Ints  # the family's weight -> its number in the `KeyNumbering`
    truth: Ints  # variable -> value, or -1
    world: Ints  # a possible one that agrees with the truth
    has_hidden: bool  # whether another column, or a row's presence, is uncertain here
    rows: int = 0  # that have a label
    tied: Tied | None = None  # the numbers that bear on the labels, whose factors the family lacks


def ground_labelled(
    reader: Reader, model: Model, table: str, column: str, truth_column: str, numbering: KeyNumbering
) -> Labelled:
    relation = find_table(model.schema, table)
    name, labels = find_column(relation, column).name, find_column(relation, truth_column)
    if relation not in model.tables or name not in model.tables[relation].columns:
        raise Error(f"{relation.name}.{name} is not uncertain; declare it with pdb_uncertain_column")
    if not any(factor.kind == "feature" for factor in model.factors):
        raise Error("there is no feature to train; declare one with pdb_feature")
    grounding = ground(reader, model, {}, number_keys=numbering, small_group=1)
    field, size = grounding.variables.fields[relation, name], grounding.variables.size
    own = slice(field.first_variable, field.first_variable + len(field.rows))
    truth, is_hidden = np.full(len(size), -1, np.int32), size > 1
    declared, source = model.tables[relation].columns[name], f"{relation.name}.{labels.name}"
    observed, known = observations.read(reader, field.rows, declared), None
    if isinstance(field, NumberField):
        known = known_numbers(reader, field, labels, observed)
    else:
        truth[own], is_hidden[own] = _read_truth(reader, field, declared, labels), False
        if observed is not None:
            variables = observed.positions + field.first_variable
            truth[variables] = np.where(size[variables] > 1, field.observed_choices(observed), -1)
    if not (rows := int((truth >= 0).sum()) if known is None else len(known.positions)):
        raise Error(f"no row is labelled: {source} is NULL wherever {name} has more than one possible value")
    tied = tied_to_labels(reader, model, grounding, truth >= 0, known, numbering, source)
    is_wanted = truth >= 0 if tied is None else (truth >= 0) | tied.holds
    family, variables = Family(grounding.graph, grounding.parameters, len(numbering)).around(is_wanted)
    family, parameters = family.without_idle_weights(indices(0) if tied is None else tied.parameters)
    if not family.count:
        raise Error(f"no feature depends on the rows that {source} labels")
    stored = grounding.variables.stored_world()
    try:
        world = _agreeing_world(family, truth[variables], stored[variables], reader.control)
    except NoWorld as failure:
        raise _blame(reader, model, truth, stored, source, failure.proven) from None
    if largest(family.graph.tables.data) > HUGE:
        hardener = Hardener(grounding.largest)
        try:
            world = _agreeing_world(
                replace(family, graph=hardener.graph(family.graph)), truth[variables], world, reader.control
            )
        except NoWorld:
            raise hardener.refusal(f"conflict with the labels in {source}") from None
    return Labelled(
        family=family,
        parameters=parameters,
        truth=truth[variables],
        world=world,
        has_hidden=bool(is_hidden[variables].any()),
        rows=rows,
        tied=tied and replace(tied, variables=variables),
    )


def _read_truth(reader: Reader, field: Field, declared: DeclaredColumn, labels: Column) -> Ints:
    """For each row, where its label is in its domain; -1 if it has no label or no choice."""
    (raw,) = field.rows.columns(reader, [labels.name])
    merged = Coded.of([*field.values, *as_stored(raw.values, field.column.type.affinity)])
    codes = merged.codes[len(field.values) :][raw.codes]
    choices = field.choices_of(np.where(codes < len(field.values), codes, -1))
    is_labelled = np.array([value is not None for value in raw.values], bool)[raw.codes]
    is_stray = is_labelled & (choices < 0)
    if is_stray.any():
        # An observed row's label is ignored. Were the labels the stored values, only such a row would hold its own.
        as_if_stored = replace(declared, column=declared.column._replace(name=labels.name))
        is_stray &= as_if_stored.ground(reader, field.rows, 0)[0].stored < 0
    if is_stray.any():
        row = where(is_stray)[:1]
        relation = field.rows.relation
        key = ", ".join(f"{name} {value!r}" for name, value in zip(relation.row_key, field.rows.keys(row)[0]))
        raise Error(
            f"{relation.name}.{labels.name} is {raw.take(row).tolist()[0]!r} in the row with {key}, "
            f"which is not in that row's domain for {declared.name}"
            + ", or has the weight 0 there"
            * (declared.domain_select is not None and len(declared.domain_select.columns) == 3)
        )
    return ints(np.where(is_labelled & (field.sizes > 1), choices, -1))


def _agreeing_world(family: Family, truth: Ints, stored: Ints, control: Control) -> Ints:
    graph, world = family.graph, ints(np.where(truth >= 0, truth, stored))
    if graph.tallies is None and not graph.hard_tables.any():
        return world
    try:
        rest = conditioned(family, truth).graph
    except Impossible:
        raise NoWorld(proven=True) from None
    world = ints(np.where(truth >= 0, truth, possible_world(rest, np.minimum(world, rest.size - 1), 0, control)))
    # Factors on labelled variables alone are not in `rest`.
    total = family.score(world, control)[0]
    if graph.tallies is not None:
        total += Counters(graph.tallies.circuit.native, world, graph.tallies.weigh, control.watch()).outcomes().sum()
    if total == -np.inf:
        raise NoWorld(proven=True)
    return world


def _blame(reader: Reader, model: Model, truth: Ints, stored: Ints, source: str, proven: bool) -> Error:
    """Names a factor that rules out the truth by itself, or else all that could have had a part."""
    suspects = []
    for factor in (factor for factor in model.factors if factor.kind != "feature"):
        alone = ground(reader, model, {}, [factor], lambda *_: indices(0))
        if alone.graph.tallies is not None or alone.graph.hard_tables.any():
            suspects.append(factor)
            try:
                _agreeing_world(Family(alone.graph, alone.parameters, 0), truth, stored, reader.control)
            except NoWorld as failure:
                suspects, proven = [factor], failure.proven
                break
    culprit = " together with ".join(map(str, suspects))
    if proven:
        return Error(f"the labels in {source} are impossible under {culprit}")
    return Error(f"no world was found, within the search's bound, in which the labels in {source} satisfy {culprit}")
