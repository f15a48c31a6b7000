"""Compiles a query of any depth into layers of gates: a literal for each answer row, and for expectations a number."""

from dataclasses import dataclass, replace

import numpy as np

from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._graph.conjunctions import Reading
from pdbsqlite._graph.layers import TRUE, Layers, pruned
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices
from pdbsqlite._lineage.builder import Builder, always
from pdbsqlite._lineage.cells import Numbering, number_keys
from pdbsqlite._lineage.choices import null_values
from pdbsqlite._lineage.drawn import Drawn
from pdbsqlite._lineage.hubs import Hubs
from pdbsqlite._lineage.numbers import Numbers, selected
from pdbsqlite._lineage.operators.candidates import Candidates
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.select import select_rule
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.values import Coded, Collation

_MOST_NUMBERS = 2**19  # each takes 2 kB in a bundle, so 1 GB a thread


@dataclass(frozen=True, eq=False)
class Measured:
    """Each group's number."""

    gate: Ints
    constant: Reals  # where the gate is CONSTANT
    reach: Reals  # a bound on its magnitude
    vanishes: Flags  # whether it is 0 in the worlds without the group


@dataclass(frozen=True, eq=False, kw_only=True)
class Layered:
    layers: Layers
    rows: list[Coded]  # the distinct answer rows, or the groups, which end in their measure
    present: Ints  # each one's literal; a group's also says that its number is not NULL
    measured: Measured | None  # for expectations
    shows_sums: bool = False  # whether its numbers go into answer rows, so that their last digits matter


def compile_layers(
    context: Context,
    numbering: Numbering,
    select: Select,
    uncertainty: Uncertainty,
    collations: list[Collation],
    measures: int,
    hubs: Hubs | None = None,
    is_weighed: Flags | None = None,
) -> Layered:
    """It may read uncertain numbers only if `is_weighed` says which of those have factors."""
    builder, found = candidates_of(context, numbering, select, uncertainty, hubs, is_weighed)
    width = len(collations) - measures
    found = found.listed(builder, range(width))
    keys = replace(found, columns=found.columns[:width]).certain
    row, rows = number_keys(keys, collations[:width], len(found))
    count = int(row.max(initial=-1)) + 1
    if not measures:
        layers, present, _ = pruned(
            builder.settings, builder.layers, builder.any_of(row, found.present, count), indices(0)
        )
        measured = None
    else:
        if count < len(found):
            found = _one_row_each(builder, found, row, count, width, numbering.size)
        numbers = Numbers.stack([Numbers.of(column) for column in found.columns[width:]])
        group, measure = np.tile(indices(count), measures), np.repeat(indices(measures), count)
        rows = [*(column.take(group) for column in rows), Coded(measure, list(range(measures)))]
        present = builder.both(found.present[group], numbers.defined)
        vanishes = (numbers.nonzero == present) | (present == TRUE)
        layers, present, gates = pruned(builder.settings, builder.layers, present, numbers.gate)
        measured = Measured(gate=gates, constant=numbers.low, reach=numbers.reach, vanishes=vanishes)
    if is_weighed is None:
        check_size(layers)
    return Layered(layers=layers, rows=rows, present=present, measured=measured)


def candidates_of(
    context: Context,
    numbering: Numbering,
    select: Select,
    uncertainty: Uncertainty,
    hubs: Hubs | None,
    is_weighed: Flags | None = None,
) -> tuple[Builder, Candidates]:
    builder = Builder(numbering.size, hubs)
    drawn = None if is_weighed is None else Drawn(builder, context.variables.numbers, is_weighed)
    compilation = Compilation(
        context=context, numbering=numbering, uncertainty=uncertainty, builder=builder, rule=select_rule, drawn=drawn
    )
    return builder, compilation.select(select)


def check_size(layers: Layers) -> None:
    if layers.numbers > _MOST_NUMBERS:
        raise Declined(f"it has more than {_MOST_NUMBERS:,} uncertain numbers")


def _one_row_each(builder: Builder, found: Candidates, group: Ints, count: int, width: int, size: Ints) -> Candidates:
    """Merges the rows of a group, such as one for each value of an uncertain column, if they exclude each other."""
    layers, literals, _ = pruned(builder.settings, builder.layers, found.present, indices(0))
    if not Reading(layers, size).conjunctions(literals).exclude(group, count).all():
        raise Declined("several rows could give one group its number")
    numbers = [selected(builder, group, found.present, Numbers.of(own), count) for own in found.columns[width:]]
    return Candidates(always(count), indices(count), [*[null_values(count)] * width, *numbers])
