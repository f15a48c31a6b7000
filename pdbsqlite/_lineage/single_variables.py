"""Finds the atoms of a circuit that read one variable, whose chances are sums of that variable's."""

import numpy as np

from pdbsqlite._graph.circuit import Circuit
from pdbsqlite._graph.ragged import Flags, Ints, flags_of, ints, number, where


def single_variable_values(
    circuit: Circuit, slot_atom: Ints, atoms: int, or_any: bool = False
) -> tuple[Flags, Ints, Ints, Ints]:
    """Which atoms read just one variable; and for those, each atom, variable and value that yields it.

    For `label IN ('a', 'c')` over the domain a, b, c, a row's atom comes twice: with the values 0 and 2.
    With `or_any`, an atom may read several variables, if each of its terms reads one.
    """
    is_single = _reads_one_variable(circuit, slot_atom, atoms, or_any)
    is_wanted = np.append(is_single, False)  # also for the slots whose atom is -1
    terms = circuit.terms_with(is_wanted[slot_atom])
    place, slot, entry = circuit.effects_of(circuit.term_table[terms])
    term = terms[place]
    atom = slot_atom[circuit.slots.start[term] + slot]
    pick = circuit.pick[circuit.arguments.start[term]]
    value = np.where(pick < 0, entry, pick)
    kept, variable = where(is_wanted[atom]), circuit.arguments.heads[term]
    kept = kept[number([atom[kept], variable[kept], value[kept]], len(kept))[1]]
    return is_single, atom[kept], variable[kept], ints(value[kept])


def _reads_one_variable(circuit: Circuit, slot_atom: Ints, atoms: int, or_any: bool) -> Flags:
    live = slot_atom >= 0
    term, atom = circuit.slots.owners[live], slot_atom[live]
    variable, example = circuit.arguments.heads[term], np.zeros(atoms, np.int32)
    example[atom] = variable
    reads_another = (circuit.arguments.lengths[term] > 1) | (variable != example[atom]) & (not or_any)
    return flags_of(atom, atoms) & ~flags_of(atom[reads_another], atoms)
