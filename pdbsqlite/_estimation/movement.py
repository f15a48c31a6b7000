"""Follows the variables themselves, since rows can agree in chains that have not mixed."""

import numpy as np

from pdbsqlite._estimation.units import Shard
from pdbsqlite._execution.task import Trace
from pdbsqlite._graph.ragged import Array, Flags, Ints, flags_of
from pdbsqlite._sampling.scouts import Report
from pdbsqlite._sampling.starts import Starts

_LEAST_LOOKS = 16  # chosen: with fewer, chains that mix could look apart by chance
# Two chains that mix within a batch differ by this share of their looks less than once in a million variables.
_APART = 0.9


class Movement:
    """Flags are for each unit, but for the private ones, which are for each variable."""

    def __init__(self, starts: Starts, read: Flags, unit: Array, units: int) -> None:
        """`read` marks the variables that the query reads, and `unit` gives each one's."""
        self._read, self._unit, self._units = read, unit, units
        self._unmoved, self._shared = starts.alike.copy(), starts.shared.copy()
        self._strayed = np.zeros(len(read), bool)
        self.is_stuck = np.zeros(units, bool)  # whether its chains keep different values for a variable
        self.was_scouted = np.zeros(units, bool)

    @property
    def is_untested(self) -> Flags:
        return flags_of(self._unit[self._unmoved | self._shared], self._units + 1)[:-1]

    @property
    def has_one_start(self) -> Flags:
        return flags_of(self._unit[self._shared], self._units + 1)[:-1]

    def note(self, units: Ints, shard: Shard, traces: list[Trace], is_fresh: Flags) -> None:
        looked = [(trace.held, trace.looks) for trace in traces if trace.held is not None]
        for held, looks in looked if self._unmoved[shard.variables].any() else ():
            self._unmoved[shard.variables] &= held == looks
        self.is_stuck[units[is_fresh[units]]] = False
        if len(looked) > 1 and min(looks for _, looks in looked) >= _LEAST_LOOKS:
            lowest, highest = np.ones(len(looked[0][0]), np.float32), np.zeros(len(looked[0][0]), np.float32)
            for share in (np.divide(held, looks, dtype=np.float32) for held, looks in looked):
                lowest, highest = np.minimum(lowest, share), np.maximum(highest, share)
            is_apart = (highest - lowest >= _APART) & self._read[shard.variables]
            self.is_stuck[self._unit[shard.variables][is_apart]] = True

    def to_test(self, shard: Shard) -> tuple[Flags, Flags]:
        """The shard's variables that never moved, and those that only a proof can clear."""
        return self._unmoved[shard.variables], (self._shared | self._strayed & self._unmoved)[shard.variables]

    def take(self, shard: Shard, report: Report) -> None:
        self._unmoved[shard.variables] &= ~(report.fixed | report.returned)
        self._shared[shard.variables] &= ~report.fixed
        self._strayed[shard.variables] |= report.strayed

    @property
    def is_unproved(self) -> Flags:
        return self.was_scouted & self.is_untested
