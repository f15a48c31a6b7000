"""Compiles a query of any depth into layers of gates: a literal for each answer row, and for expectations a number."""

from dataclasses import dataclass, replace

from pdbsqlite._analysis.syntax import Select
from pdbsqlite._analysis.uncertainty import Uncertainty
from pdbsqlite._errors import Declined
from pdbsqlite._graph.layers import TRUE, Layers, pruned
from pdbsqlite._graph.ragged import Flags, Ints, Reals, indices
from pdbsqlite._lineage.builder import Builder
from pdbsqlite._lineage.cells import Numbering, number_keys
from pdbsqlite._lineage.numbers import Numbers
from pdbsqlite._lineage.operators.compilation import Compilation
from pdbsqlite._lineage.operators.select import select_rule
from pdbsqlite._lineage.terms import Context
from pdbsqlite._sql.values import Coded, Collation

_MOST_NUMBERS = 2**18  # each takes 2 kB in a bundle, so 512 MB a thread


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
    rows: list[Coded]  # the distinct answer rows, or the groups
    present: Ints  # each one's literal; a group's also says that its number is not NULL
    measured: Measured | None  # for expectations


def compile_layers(
    context: Context,
    numbering: Numbering,
    select: Select,
    uncertainty: Uncertainty,
    collations: list[Collation],
    ends_in_number: bool,
) -> Layered:
    builder = Builder(numbering.size)
    compilation = Compilation(
        context=context, numbering=numbering, uncertainty=uncertainty, builder=builder, rule=select_rule
    )
    width = len(collations) - ends_in_number
    found = compilation.select(select).listed(builder, range(width))
    keys = replace(found, columns=found.columns[:width]).certain
    row, rows = number_keys(keys, collations[:width], len(found))
    count = int(row.max(initial=-1)) + 1
    if not ends_in_number:
        layers, present, _ = pruned(
            builder.settings, builder.layers, builder.any_of(row, found.present, count), indices(0)
        )
        measured = None
    elif count < len(found):
        raise Declined("several rows could give one group its number")
    else:
        numbers = Numbers.of(found.columns[-1])
        present = builder.both(found.present, numbers.defined)
        vanishes = (numbers.nonzero == present) | (present == TRUE)
        layers, present, gates = pruned(builder.settings, builder.layers, present, numbers.gate)
        measured = Measured(gate=gates, constant=numbers.low, reach=numbers.reach, vanishes=vanishes)
    if layers.numbers > _MOST_NUMBERS:
        raise Declined(f"it has more than {_MOST_NUMBERS:,} uncertain numbers")
    return Layered(layers=layers, rows=rows, present=present, measured=measured)
