"""Influences from the worlds that gave the answer.

A fact is listed for a row only if some setting moves the row by more than noise could, over all the pairs tried.
"""

import math
from collections.abc import Iterator

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import LimitError
from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._estimation.teams import TEAMS
from pdbsqlite._graph.families import special
from pdbsqlite._graph.layers import CONSTANT
from pdbsqlite._graph.ragged import (
    Array,
    Flags,
    Ints,
    Ragged,
    Reals,
    chain,
    distinct_pairs,
    indices,
    ints,
    padded,
    where,
)
from pdbsqlite._graph.supports import read_by
from pdbsqlite._influence.facts import Facts
from pdbsqlite._influence.findings import Bearings
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._questions.question import PreparedQuery

_FALSE_ALARM = 0.01  # a bound on the chance that any fact with no bearing is listed; chosen
_MOST_BYTES, _MOST_WORK = 2**31, 2e10  # of kept worlds, and in their words over all pairs: about two minutes; chosen
_PAIRS_AT_ONCE, _AT_ONCE = 1_000_000, 2**17  # chosen: the second is in words, which then stay in the cache


def _packed(holds: Array) -> Array:
    words = np.zeros((len(holds), WORLDS // 8), np.uint8)
    words[:, : -(-holds.shape[1] // 8)] = np.packbits(holds, 1, bitorder="little")
    return words.view("<u8")


class KeptWorlds:
    """Each world's settings and answer. Only the last bundle may be short."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.clear()

    def clear(self) -> None:
        self.settings, self.answers, self.count, self._bytes = list[Array](), list[Array](), 0, 0

    def add(self, values: Ints, numbers: Reals, seen: Array) -> None:
        count = seen.shape[1]
        self.settings.append(_packed(self._facts.hold(values[:, :count], numbers[:, :count])))
        self.answers.append(_packed(seen) if seen.dtype == bool else np.nan_to_num(seen))
        self.count, self._bytes = self.count + count, self._bytes + self.settings[-1].nbytes + self.answers[-1].nbytes
        if self._bytes > _MOST_BYTES:
            raise LimitError("the query's worlds are too large to keep; narrow it, or give a larger tolerance")


def tied_sets(prepared: PreparedQuery, facts: Facts, lineage: Layered | None) -> tuple[Ragged | None, Ints]:
    """The components that each row reads, if that is known; and each fact's."""
    everything = None, np.zeros(len(facts), np.int32)
    if lineage is None or any(layer.is_entangled for layer in lineage.layers.layers):
        return everything
    layers, part = lineage.layers, prepared.numbers
    of_variable, of_number = prepared.subgraph.graph.component, indices(0)
    if part is not None:
        of_number = part.densities.component[: len(part.densities.laws)]
        of_variable = part.densities.component[len(of_number) + prepared.sampled]
    gates, count = [lineage.present >> 1], len(lineage.present)
    if lineage.measured is not None:
        gates.append(np.where(lineage.measured.gate == CONSTANT, 0, lineage.measured.gate + layers.truths))
    reads = read_by(layers, chain(gates) - layers.truths, of_variable[layers.variables], of_number[layers.drawn[1]])
    if reads is None:
        return everything
    nodes = chain([of_variable, of_number[part.seen] if part else of_number])
    return distinct_pairs(reads.owners % max(count, 1), reads.data, count), nodes[
        facts.variable + facts.is_number * len(of_variable)
    ]


class Comparison:
    def __init__(self, kept: KeptWorlds, facts: Facts, inflation: Reals, control: Control) -> None:
        """`inflation` is how many worlds are worth an independent one, for each row."""
        self._facts, self._inflation, self._control, self._worlds = facts, np.maximum(inflation, 1), control, kept.count
        self._bits = np.hstack(kept.settings)
        self._answers = np.hstack([padded(own, len(inflation)) for own in kept.answers])
        kept.clear()
        self._counts, self._is_binary = _ones(self._bits), self._answers.dtype != float
        if self._is_binary:
            self.mean = _ones(self._answers) / self._worlds
            self.variance = self.mean * (1 - self.mean)
        else:
            self.mean = self._answers.mean(1)
            self._answers -= self.mean[:, None]
            self.variance = np.where(np.ptp(self._answers, axis=1) > 0, self._answers.var(1), 0)

    def bearings(self, wanted: Flags, reads: Ragged | None, component: Ints) -> Iterator[Bearings]:
        settings, rows = self._facts.settings, where(wanted & (self.variance > 0))
        seen = where((self._counts > 0) & (self._counts < self._worlds))
        live = Ragged.of(np.bincount(settings.owners[seen], minlength=len(settings)), seen)
        facts = where(live.lengths > 0)
        reads = Ragged.rectangle(np.zeros((len(rows), 1))) if reads is None else reads.take(rows)
        members = Ragged.grouping(component[facts], int(max(component.max(initial=0), reads.data.max(initial=0))) + 1)
        pairs = reads.sums(members.sums(live.lengths[facts[members.data]])[reads.data])
        if pairs.sum() * self._bits.shape[1] * (1 if self._is_binary else 16) > _MOST_WORK:
            raise LimitError(
                "the query has too many rows, each with too many variables; narrow it, or give a larger tolerance"
            )
        evidence = math.log(2 * max(pairs.sum(), 1) / _FALSE_ALARM)
        for some in np.split(indices(len(rows)), np.flatnonzero(np.diff(np.cumsum(pairs) // _PAIRS_AT_ONCE)) + 1):
            own = reads.take(some)
            read = members.take(own.data)
            row, fact = rows[some][own.owners][read.owners], facts[read.data]
            yield self._compared(row, fact, live.take(fact), evidence)

    def _memories(self, settings: Array) -> Reals:
        """Their inflations, from the spread of the teams' counts. They are 1 if no row has any."""
        if (self._inflation == 1).all() or self._worlds < 2 * TEAMS:
            return np.ones(len(settings))
        settings, place = np.unique(settings, return_inverse=True)
        bits, counts = self._bits[settings], self._counts[settings]
        teams = np.stack([_ones(bits & np.uint64((1 << k) | (1 << k + TEAMS))) for k in range(TEAMS)], 1)
        return np.asarray(np.maximum(teams.var(1, ddof=1) * TEAMS / (counts * (1 - counts / self._worlds)), 1)[place])

    def _compared(self, row: Ints, fact: Ints, settings: Ragged, evidence: float) -> Bearings:
        own, count = row[settings.owners], self._counts[settings.data]
        mean, inflation, chance = self.mean[own], self._inflation[own], count / self._worlds
        if self._is_binary:
            conditional = self._hits(own, settings.data) / count
            variance, reach = conditional * (1 - conditional), np.ones(len(own))
            # Chernoff's bound, which holds for rare settings and rare rows too.
            surprise = special().rel_entr(conditional, mean) + special().rel_entr(1 - conditional, 1 - mean)
        else:
            change, squares = self._sums(own, settings.data) / count
            conditional, variance = mean + change, np.maximum(squares - change**2, 0)
            reach = np.maximum(self._answers.max(1), -self._answers.min(1))[own]
            surprise = change**2 / (2 * self.variance[own] + 2 / 3 * reach * abs(change))  # Bernstein's
        stands_out = settings.sums(count * surprise > evidence * inflation) > 0
        noise = settings.sums((1 - chance) * variance * inflation) / self._worlds
        worth, kept = count / inflation, where(stands_out[settings.owners])
        worth[kept] = np.minimum(worth[kept], count[kept] / self._memories(settings.data[kept]))
        return Bearings(
            row=row,
            fact=fact,
            gain=(settings.sums(chance * (conditional - mean) ** 2) - noise) * stands_out,
            settings=settings.holding(self._facts.settings.data[settings.data]),
            chance=chance,
            conditional=conditional,
            stderr=standard_error(variance / worth, reach / worth),
        )

    def _hits(self, row: Ints, setting: Array) -> Reals:
        found, step = np.empty(len(row)), max(_AT_ONCE // self._bits.shape[1], 1)
        for first in range(0, len(row), step):
            self._control.report("comparing", first / len(row))
            some = slice(first, first + step)
            found[some] = _ones(self._bits[setting[some]] & self._answers[row[some]])
        return found

    def _sums(self, row: Ints, setting: Array) -> Reals:
        """Of each row's deviations and their squares, over the worlds with a setting. Rows come in runs."""
        found, step = np.empty((len(row), 2)), max(_AT_ONCE // 16 // self._bits.shape[1], 1)
        starts = np.union1d(np.flatnonzero(np.diff(row, prepend=-1)), np.arange(0, len(row), step)).tolist()
        for first, end in zip(starts, [*starts[1:], len(row)]):
            self._control.report("comparing", first / len(row))
            holds = np.unpackbits(self._bits[setting[first:end]].view(np.uint8), 1, self._worlds, "little")
            found[first:end] = holds @ self._answers[row[first], :, None] ** ints([1, 2])
        return found.T


def _ones(words: Array) -> Array:
    return np.asarray(np.bitwise_count(words).sum(1, dtype=np.int64))
