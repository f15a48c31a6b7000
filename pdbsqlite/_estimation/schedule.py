"""Samples in rounds until the goal or the time limit is reached, spending only on units that still need it."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._estimation.movement import Movement
from pdbsqlite._estimation.tracker import Measurement, Review, Tracker
from pdbsqlite._estimation.units import Shard, Units
from pdbsqlite._execution.task import Task, Trace, Walk
from pdbsqlite._execution.workers import Workers
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, number, where
from pdbsqlite._options import Options
from pdbsqlite._sampling.composite import Composite
from pdbsqlite._sampling.kernel import Effort, Kernel
from pdbsqlite._sampling.scouts import Scouts
from pdbsqlite._sampling.seeds import derive
from pdbsqlite._sampling.starts import Starts
from pdbsqlite._sampling.tempering import first_ladder, retuned

DOUBT = 1.1  # the R-hat above which an estimate is doubtful
_SHARD_VARIABLES = 8192  # a shard then stays in the processor's cache
_SHARD_ENTRIES, _SMALLEST_SHARD = 2**15, 256  # likewise where factors have tables of their own
_WARM_UP = 32  # sweeps; chosen short, since a round that drifts is thrown away
_WARMING_GROWTH = 4  # as for doubtful rounds
_LIGHT_WORK = 200_000  # updates, below which threads cost more than they save
_TEMPERED_MIXING = 8  # sweeps that a ladder takes to mix at best, since a world must travel along it
_MOST_TEMPERED = 50_000  # variables; chosen to bound memory and time, since each rung is a world


@dataclass
class _Ladder:
    scales: Reals
    worlds: dict[int, Ints]
    tunings: int = 0


class Schedule:
    review: Review  # of the latest round

    def __init__(
        self,
        units: Units,
        tracker: Tracker,
        starts: Starts,
        read: Flags,
        options: Options,
        workers: Workers,
        deadline: float,
        control: Control,
    ) -> None:
        """`read` marks the variables that the query reads."""
        count = len(units.sizes)
        self._units, self._tracker, self._options, self._control = units, tracker, options, control
        self._worlds, self._sampler, self._workers, self._deadline = starts.worlds, options.moves, workers, deadline
        self._effort, self._scoutings = np.zeros((2, count), np.int8)
        self._ladders: dict[int, _Ladder] = {}
        self._may_escalate = options.moves == "block"
        self._round = 0
        self._worst: float | None = None
        self._everywhere, self._nowhere = np.ones(count, bool), np.zeros(count, bool)
        self._insists = self._nowhere  # suspect units that more effort may yet clear
        self.movement = Movement(starts, read, units.variable_unit, count)
        self.is_short = True  # of the goal
        self.most_samples = math.inf  # that a unit is given in one round

    @property
    def samples(self) -> int:
        return int(self._tracker.samples.max(initial=0))

    def run(self) -> Iterator[None]:
        """Yields after each round."""
        yield from self._to_tolerance() if self._options.samples is None else self._to_count(self._options.samples)

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def _to_count(self, samples: int) -> Iterator[None]:
        everywhere, nowhere = self._everywhere, self._nowhere
        length = -(-samples // len(self._worlds))
        if self._options.burn_in is None:
            warming, warm_up = everywhere, max(16, length // 8) if self._options.seconds is None else _WARM_UP
            for _ in range(3):
                self._play(warming * warm_up, everywhere)
                review = self._reviewed(everywhere, nowhere)
                warming = (review.rhat > DOUBT) | review.is_suspect | review.is_drifting.any()
                self._escalate(warming * warm_up)
                if self.is_late or not warming.any():
                    break
                warm_up *= 1 if self._options.seconds is None else _WARMING_GROWTH
        if self._options.burn_in is not None or not self.is_late:
            self.is_short = bool(self._play(everywhere * length, everywhere, samples)[0].any())
            self.is_short = self.is_short or not self._tracker.look_further(self._deadline, self._control)
            self._scout(self.movement.is_untested, least_sweeps=0)
            self._reviewed(nowhere, nowhere)
        yield

    def _to_tolerance(self) -> Iterator[None]:
        options, count = self._options, len(self._effort)
        is_warming, is_fresh = np.full(count, options.burn_in is None), self._everywhere
        warm_up = int(np.clip(2e7 / (self._units.sizes.sum(dtype=float) + 1), 4, _WARM_UP))
        lengths = np.full(count, warm_up if options.burn_in is None else 4 * _WARM_UP, np.int64)
        while True:
            was_cut, is_overdue = self._play(lengths, is_fresh)
            is_warming = is_warming | is_overdue
            allotment = self._reviewed(is_warming, self._nowhere).allotment
            has_looked = not allotment.samples.any() and self._tracker.look_further(self._deadline, self._control)
            if has_looked:
                allotment = self._reviewed(is_warming, self._nowhere).allotment
            untested = self.movement.is_untested & (allotment.samples == 0) & (lengths > 0)
            if untested.any():
                self._scout(untested, least_sweeps=_WARM_UP)
                most = len(Effort) if self._may_escalate else 2  # one with each sampler, or after a longer round
                allotment = self._reviewed(is_warming, untested & (self._scoutings < most)).allotment
            escalated = self._escalate(lengths * ~was_cut * (allotment.samples > 0))
            self.is_short = bool(allotment.samples.any()) or not has_looked
            yield
            if not self.is_short or self.is_late:
                return
            lengths = _rounded(
                np.maximum(np.minimum(allotment.samples, self.most_samples) / len(self._worlds), 4 * _WARM_UP)
            ) * (allotment.samples > 0)
            lengths[escalated] = _WARM_UP
            is_warming, is_fresh = escalated, allotment.is_fresh | escalated

    def _reviewed(self, is_warming: Flags, has_just_failed: Flags) -> Review:
        movement = self.movement
        self._tracker.is_suspect = movement.is_stuck | movement.is_unproved
        self._insists = movement.is_stuck | has_just_failed & movement.is_unproved
        self.review = self._tracker.review(is_warming, self._insists)
        self._worst = float(self.review.error.max(initial=0))
        return self.review

    def _escalate(self, lengths: Array) -> Flags:
        """Moves on to a stronger sampler where a round of this length should have been enough to agree."""
        rhat = np.where(self.review.is_suspect & self._insists, np.inf, self.review.rhat)
        is_stuck = ((rhat > DOUBT) & (lengths >= 512)) | ((rhat > 1.5) & (lengths >= 64))
        strongest = np.where(self._units.sizes <= _MOST_TEMPERED, Effort.TEMPERED, Effort.TREES)
        # R-hat² - 1 is about twice the sweeps that a chain takes to mix, over the round's.
        strongest[
            ((rhat**2 - 1) * np.maximum(lengths, 1) < 2 * _TEMPERED_MIXING * Effort.TEMPERED.cost)
            & (strongest > Effort.WIDE)
        ] = Effort.WIDE
        escalated = np.asarray(is_stuck & (self._effort < strongest) & self._may_escalate)
        self._effort += escalated
        self._tracker.forget_lingering(escalated)
        return escalated

    def _scout(self, units: Flags, least_sweeps: int) -> None:
        self._scoutings += units
        for own in self._pack(units):
            self._control.report("scouting")
            shard = self._units.shard(own)
            kernel, samples = self._kernel(own, shard), self._tracker.samples[own].min() / len(self._worlds)
            sweeps = max(int(samples * (self._options.thin or kernel.sweep) / kernel.sweep), least_sweeps)
            if sweeps:
                scouts = Scouts(kernel, self._worlds[0][shard.variables], sweeps, self._deadline, self._control)
                seed = derive(self._options.seed, self._round, int(own[0]))
                self.movement.take(shard, scouts.test(*self.movement.to_test(shard), seed))
        self.movement.was_scouted |= units

    def _play(self, lengths: Array, is_fresh: Flags, samples: int | None = None) -> tuple[Flags, Flags]:
        """One round. Returns the units for which time ran out, and those that it left too little to start afresh."""
        shards = self._pack(lengths)
        costs = [
            float(self._units.sizes[own].sum() + 8) * lengths[own[0]] * Effort(self._effort[own[0]]).cost
            for own in shards
        ]
        chains, total = len(self._worlds), sum(costs)
        together = len(shards) >= 4 * self._workers.count
        measurements: list[Measurement] = []
        kept_before = self._workers.kept
        (was_cut, is_overdue), done, traces = np.zeros((2, len(lengths)), bool), 0.0, []

        def tasks() -> Iterator[tuple[tuple[int, Shard], Task]]:
            left, spent = self._deadline - time.monotonic(), 0.0
            for index, own in enumerate(shards):
                shard = self._units.shard(own)
                self._may_escalate &= shard.composite is None
                walks = [self._walk(own, shard, chain, int(lengths[own[0]]), samples) for chain in range(chains)]
                if together:  # time that earlier shards did not use goes to later ones
                    left, spent = self._deadline - time.monotonic(), done
                for some in [walks] if together else [[walk] for walk in walks]:
                    seconds = left * min(1, self._workers.count * costs[index] * len(some) / chains / (total - spent))
                    yield (index, shard), self._task(own, shard, some, walks[0].worlds[0], seconds, samples is not None)

        def waiting() -> None:
            if samples is None:
                self._control.report("sampling", None, self.samples, self._worst)
            else:
                share = min(max(done / total, (self._workers.kept - kept_before) / len(shards) / samples), 1)
                self._control.report("sampling", share, round(share * samples))

        is_light = total * chains < _LIGHT_WORK and self._options.thin is None and self._sampler != "metropolis"
        for (index, shard), found in self._workers.run(tasks(), is_light, waiting):
            traces += found
            done += costs[index] * len(found) / chains
            if len(traces) == chains:
                own = shards[index]
                was_cut[own] = any(trace.was_cut for trace in traces)
                self._keep_worlds(own, shard, traces)
                fewest = min(len(trace.batches) for trace in traces)
                kept, had = sum(trace.samples for trace in traces), self._tracker.samples[own]
                is_usable = not was_cut[own[0]] or not had.all() or fewest >= 4
                is_overdue[own] = was_cut[own] & is_fresh[own] & ((kept < had) | (not is_usable))
                if is_usable:
                    measurements.append(self._tracker.measure(own, shard, traces))
                self.movement.note(own, shard, traces, is_fresh & ~is_overdue)
                traces = []
        self._tracker.record(measurements, is_fresh & ~is_overdue)
        self._round += 1
        return was_cut, is_overdue

    def _pack(self, lengths: Array) -> list[Ints]:
        """Groups the units to be sampled into shards. Nothing here may depend on the number of workers."""
        active = where(lengths > 0)
        alone = np.where(self._effort[active] > Effort.TREES, active, -1)
        kind, first = number([np.unique(lengths[active], return_inverse=True)[1], alone], len(active))
        order = np.argsort(kind, kind="stable")
        room = int(np.clip(_SHARD_ENTRIES / max(self._units.entries, 1), _SMALLEST_SHARD, _SHARD_VARIABLES))
        filled = np.cumsum(self._units.sizes[active][order], dtype=np.int64) // room
        breaks = np.flatnonzero((np.diff(kind[order]) != 0) | (np.diff(filled) != 0)) + 1
        return np.split(active[order], breaks) if len(first) else []

    def _walk(self, own: Ints, shard: Shard, chain: int, length: int, samples: int | None) -> Walk:
        first = int(own[0])
        if self._effort[first] == Effort.TEMPERED and first not in self._ladders:
            self._ladders[first] = _Ladder(first_ladder(shard.graph), {})
        worlds = self._ladders[first].worlds.get(chain) if first in self._ladders else None
        if samples is not None:
            length = samples // len(self._worlds) + (chain < samples % len(self._worlds))
        seed = derive(self._options.seed, self._round, chain, first)
        return Walk(chain, self._worlds[chain][shard.variables][None] if worlds is None else worlds, seed, length)

    def _kernel(self, own: Ints, shard: Shard) -> Kernel | Composite:
        ladder = self._ladders.get(int(own[0]))
        return shard.composite or Kernel(
            shard.graph,
            self._sampler,
            effort=Effort(self._effort[own[0]]),
            ladder=None if ladder is None else ladder.scales,
            neighbours=int(self._units.sizes.sum()),
            variant=self._round if len(shard.graph) <= 50_000 else 0,
        )

    def _task(
        self, own: Ints, shard: Shard, walks: list[Walk], reference: Ints, seconds: float, is_counted: bool
    ) -> Task:
        options, kernel = self._options, self._kernel(own, shard)
        return Task(
            kernel,
            shard.evaluator,
            walks,
            thin=options.thin or kernel.sweep,
            burn_in=(options.burn_in or 0) * (self._round == 0),
            batches=32 if len(shard.graph) <= 1_000_000 else 16,
            may_be_cut=is_counted and math.isfinite(self._deadline),
            seconds=seconds,
            deadline=time.time() + self._deadline - time.monotonic(),
            reference=reference,
        )

    def _keep_worlds(self, own: Ints, shard: Shard, traces: list[Trace]) -> None:
        for trace in traces:
            if isinstance(shard.variables, slice):
                self._worlds[trace.chain] = trace.worlds[0]
            else:
                if not self._worlds[trace.chain].flags.writeable:
                    self._worlds[trace.chain] = self._worlds[trace.chain].copy()
                self._worlds[trace.chain][shard.variables] = trace.worlds[0]
        ladder = self._ladders.get(int(own[0]))
        if ladder is not None:
            ladder.worlds = {trace.chain: trace.worlds for trace in traces}
            exchanges = [trace.exchanges for trace in traces if trace.exchanges is not None]
            if ladder.tunings < 3 and exchanges:
                ladder.scales, ladder.tunings = retuned(ladder.scales, np.sum(exchanges, 0)), ladder.tunings + 1


def _rounded(lengths: Reals) -> Array:
    """Up to a few distinct lengths, so that units can share shards, each of them whole batches."""
    stepped = np.exp2(np.ceil(2 * np.log2(lengths / 32) - 0.1) / 2)
    return np.asarray(32 * np.rint(stepped).astype(np.int64))
