"""Turns a tally's gates into counts, where a gate's totals are few enough to ask about them all.

`HAVING sum(picked) <> 100` has a gate that reads four counters. Three are the same in every world, and the fourth has
n + 1 totals. Counters that vary apart are packed into one total as digits. A *register* is one counter of one cell.
"""

from dataclasses import dataclass

import apsw
import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Error
from pdbsqlite._graph.circuit import Circuit, Tallies
from pdbsqlite._graph.counts import CountTables, conjunction_numbers, simplified
from pdbsqlite._graph.magnitudes import COARSE, largest
from pdbsqlite._graph.potentials import Potential
from pdbsqlite._graph.ragged import Array, Flags, Ints, Ragged, Reals, chain, indices, ints, number, where

# Each ask is a call into SQLite. A constraint gets more, some seconds' worth, since chains may not cross it otherwise.
_MOST_ASKS, _MOST_ASKS_IF_HARD = 2**13, 2**17
_MOST_TERMS = _MOST_ENTRIES = 4_000_000  # chosen to bound memory


@dataclass(frozen=True, eq=False, kw_only=True)
class _Registers:
    """Each one's total is `low` plus a whole number of `step`s, at most `steps`."""

    terms: Ragged  # register -> conjunctions
    amount: Array  # in steps
    literals: Ragged  # conjunction -> variables
    value: Ints
    low: Array
    step: Array
    steps: Array
    base: Array  # the steps when no term holds


@dataclass(frozen=True, eq=False, kw_only=True)
class _Digits:
    """For each of the gates' inputs. One that follows from another has that one's radix and stride."""

    register: Ints
    is_flag: Flags
    is_own: Flags
    radix: Array
    stride: Array


def as_counts(tallies: Tallies, forbids: bool, control: Control) -> list[Potential]:
    """The gates that cannot be counts stay a tally."""
    circuit = tallies.circuit
    registers = _registers(circuit)
    if registers is None:
        return [tallies]
    digits, entries, asks = _digits(circuit, registers)
    register, inputs = digits.register, circuit.inputs
    described = [circuit.gate_class[inputs.owners], digits.is_flag, digits.radix, digits.stride]
    described += [registers.low[register], registers.step[register]]
    flat = np.stack(described, 1, dtype=np.int64).view(np.int32)
    table, first = Ragged(inputs.start * np.int32(flat.shape[1]), flat.ravel()).numbered()
    order = np.argsort(asks[first], kind="stable")
    is_affordable = np.cumsum(asks[first][order]) <= (_MOST_ASKS_IF_HARD if forbids else _MOST_ASKS)
    chosen = order[is_affordable & (np.cumsum(entries[first][order]) <= _MOST_ENTRIES)]
    try:
        listed = [_tabulated(tallies, registers, digits, gate, int(entries[gate]), control) for gate in first[chosen]]
    except (Error, apsw.SQLError):  # no world may have the totals that it failed on
        return [tallies]
    tables = Ragged.of(entries[first[chosen]], chain(listed, np.float64))
    place = np.full(len(first), -1)
    place[chosen] = indices(len(chosen))
    is_count = place[table] >= 0
    own = where(digits.is_own & is_count[inputs.owners])
    is_large = registers.terms.lengths[register[own]].sum(dtype=float) > _MOST_TERMS
    if not len(chosen) or is_large or largest(tables.data) > COARSE:
        return [tallies]
    count = np.cumsum(is_count)[inputs.owners[own]] - 1
    terms = registers.terms.positions(register[own])
    literals = registers.literals.positions(registers.terms.data[terms.data])
    counts = CountTables.of(
        circuit.size,
        count[terms.owners],
        literals.holding(registers.literals.data[literals.data]),
        registers.value[literals.data],
        registers.amount[terms.data] * digits.stride[own][terms.owners],
        base=np.bincount(count, registers.base[register[own]] * digits.stride[own], int(is_count.sum())),
        table=place[table][is_count],
        tables=tables,
    )
    return [*counts, *tallies.only(where(~is_count))]


def _settings(circuit: Circuit, term: Ints, entry: Ints) -> tuple[Ragged, Ints, Flags]:
    """The literals that put each term at that entry of its table."""
    arguments = circuit.arguments.positions(term)
    variable, value, rest = circuit.arguments.data[arguments.data], circuit.pick[arguments.data], entry.copy()
    for back in range(1, arguments.lengths.max(initial=0) + 1):
        own = where(arguments.lengths >= back)
        own = own[value[arguments.start[own + 1] - back] < 0]
        at = arguments.start[own + 1] - back
        rest[own], value[at] = np.divmod(rest[own], circuit.size[variable[at]])
    return simplified(circuit.size, arguments.holding(variable), value)


def _reduced(ufunc: np.ufunc, owner: Array, values: Array, count: int, initial: int = 0) -> Array:
    found = np.full(count, initial, values.dtype)
    ufunc.at(found, owner, values)
    return found


def _registers(circuit: Circuit) -> _Registers | None:
    by_table = Ragged(circuit.effects.start[circuit.table_start], circuit.effects.data)
    if by_table.lengths[circuit.term_table].sum(dtype=float) > _MOST_TERMS:
        return None
    effects, initial = by_table.positions(circuit.term_table), circuit.initial.ravel()
    term, entry = effects.owners, circuit.effects.owners[effects.data]
    cell = circuit.slots.data[circuit.slots.start[term] + circuit.effects.data[effects.data]]
    register = cell * circuit.initial.shape[1] + circuit.effect_counter[effects.data]
    setting, first = number([term, entry], len(term))
    entry = entry[first] - circuit.table_start[circuit.term_table[term[first]]]
    literals, value, can_hold = _settings(circuit, term[first], entry)
    live = where(can_hold[setting])
    same, first = number([register[live], conjunction_numbers(literals, value)[setting[live]]], len(live))
    amount = _reduced(np.add, same, circuit.effect_amount[effects.data[live]], len(first))
    register, conjunction = register[live[first]], setting[live[first]]

    # The terms on one set of variables exclude each other. If one of them always holds, the least amount is fixed.
    scope, first = number([register, literals.numbered()[0][conjunction]], len(register))
    bits = literals.sums(np.log2(circuit.size[literals.data]))[conjunction[first]]
    is_covered = abs(np.log2(np.bincount(scope, minlength=len(first))) - bits) < 1e-9
    fixed = _reduced(np.minimum, scope, amount, len(first), np.iinfo(np.int64).max) * is_covered
    amount, count = amount - fixed[scope], len(initial)
    below, above = (
        _reduced(np.add, register[first], _reduced(end, scope, amount, len(first)), count)
        for end in (np.minimum, np.maximum)
    )
    step = np.maximum(_reduced(np.gcd, register, amount, count), 1)
    kept = where(amount != 0)
    terms = Ragged.grouping(register[kept], count)
    return _Registers(
        terms=terms.holding(conjunction[kept[terms.data]]),
        amount=(amount // step[register])[kept[terms.data]],
        literals=literals,
        value=value,
        low=initial + _reduced(np.add, register[first], fixed, count) + below,
        step=step,
        steps=(above - below) // step,
        base=-below // step,
    )


def _digits(circuit: Circuit, registers: _Registers) -> tuple[_Digits, Reals, Reals]:
    """Also each gate's entries, and how many of those differ to SQL, which a flag tells only whether it is positive."""
    inputs, is_flag = circuit.inputs, circuit.input_counter < 0
    register = inputs.data * circuit.initial.shape[1] + np.where(is_flag, ~circuit.input_counter, circuit.input_counter)
    low, steps, gate = registers.low[register], registers.steps[register], inputs.owners
    varies = (steps > 0) & ~(is_flag & ((low > 0) | (low + steps * registers.step[register] <= 0)))

    # Where terms only add, a counter with the same terms as another follows from it, if it is a flag or a multiple.
    terms = registers.terms
    conjunctions = conjunction_numbers(registers.literals, registers.value)[terms.data]
    order = np.lexsort((conjunctions, terms.owners))
    support = terms.holding(conjunctions[order]).numbered()[0][register]
    amounts = Ragged(terms.start * np.int32(2), registers.amount[order].view(np.int32)).numbered()[0][register]
    rising = where(varies & (registers.base[register] == 0) & ~(is_flag & (low != 0)))
    rising = rising[np.argsort(is_flag[rising], kind="stable")]
    alike, first = number([gate[rising], support[rising]], len(rising))
    leader = indices(len(register))
    leader[rising] = rising[first][alike]
    leader = np.where(is_flag | (amounts == amounts[leader]), leader, indices(len(register)))

    is_own = varies & (leader == indices(len(register)))
    bits = np.where(is_own, np.log2(steps + 1.0), 0)
    entries = np.rint(np.exp2(np.minimum(inputs.sums(bits), 40)))
    asks = np.rint(np.exp2(np.minimum(inputs.sums(np.where(is_flag & (low == 0), is_own, bits)), 40)))
    own = where(is_own & (entries <= _MOST_ENTRIES)[gate])
    stride, product = np.ones(len(register), np.int64), np.ones(len(inputs), np.int64)
    place = Ragged.counting(np.bincount(gate[own], minlength=len(inputs))).data
    for some in (own[place == k] for k in range(place.max(initial=-1) + 1)):
        stride[some] = product[gate[some]]
        product[gate[some]] *= steps[some] + 1
    radix = np.where(varies, steps[leader] + 1, 1)
    digits = _Digits(register=ints(register), is_flag=is_flag, is_own=is_own, radix=radix, stride=stride[leader])
    return digits, entries, asks


def _tabulated(
    tallies: Tallies, registers: _Registers, digits: _Digits, gate: int, entries: int, control: Control
) -> Reals:
    own = slice(*tallies.circuit.inputs.start[gate : gate + 2])
    register, kind = digits.register[own], int(tallies.circuit.gate_class[gate])
    digit = np.arange(entries)[:, None] // digits.stride[own] % digits.radix[own]
    totals = registers.low[register] + registers.step[register] * digit
    totals = np.where(digits.is_flag[own], totals > 0, totals)
    same, first = number(list(totals.view(np.int32).T), entries)
    weights = np.empty(len(first))
    for k, counters in enumerate(totals[first].tolist()):
        control.check()
        weights[k] = tallies.weigh(kind, tuple(counters))
    return np.asarray(weights[same])
