"""Answers a question unit by unit: the worlds of the small ones are listed, and the others are solved or sampled."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._estimation.independent import MOST_SAMPLED_GROUPS
from pdbsqlite._estimation.outcomes import OutcomeEstimator, Outcomes, equal_numbers, yielded
from pdbsqlite._estimation.unit_atoms import AtomChances, added, united
from pdbsqlite._exact.masses import Drawable
from pdbsqlite._exact.small_units import count_worlds, listed_worlds
from pdbsqlite._graph.distributions import ROUNDING
from pdbsqlite._graph.ragged import Array, Flags, Ints, Reals, chain, compact, flags_of, indices, ints, number, where
from pdbsqlite._graph.space import Remainder
from pdbsqlite._lineage.divided import Divided
from pdbsqlite._lineage.numbers import REAL, Numbers
from pdbsqlite._native.bundle import WORLDS
from pdbsqlite._options import Options
from pdbsqlite._questions.approach import budget_for
from pdbsqlite._questions.independent import IndependentAnswer, with_chains
from pdbsqlite._sql.values import Coded

# Units with up to so many worlds are listed together. The last takes about as long as sampling does by default.
_CLASSES = (16, WORLDS, 4 * WORLDS, 17 * WORLDS)
_READ_AT_ONCE = 4096  # pieces; chosen to bound memory


class Division:
    """A question's pieces, and the model that they read."""

    def __init__(self, pieces: Divided, drawable: Drawable, remainders: list[Remainder]) -> None:
        self.pieces, self.drawable, self.remainders, self.lineage = pieces, drawable, remainders, pieces.lineage()
        self.units = int(max(pieces.unit.max(initial=-1), pieces.variable_unit.max(initial=-1))) + 1
        graph, layers = drawable.graph, self.lineage.layers
        is_walked = flags_of(chain([own.variables for own in remainders]), len(graph) + 1)
        worlds = count_worlds(layers, graph.size, graph.component, is_walked, pieces.variable_unit, self.units)
        self.worlds = worlds[pieces.unit]  # of each piece's unit

    def only(self, wanted: Flags) -> "Division":
        """`wanted` is for the pieces of whole units."""
        is_read = np.append(flags_of(self.pieces.unit[wanted], self.units)[self.pieces.variable_unit], False)
        remainders = [own.around(is_read[own.variables]) for own in self.remainders if is_read[own.variables].any()]
        return Division(self.pieces.take(where(wanted)), self.drawable, remainders)

    @property
    def may_hide_rows(self) -> bool:
        """Whether a unit that is sampled could yield, unseen, a row that another unit is seen to yield."""
        pieces = self.pieces
        if pieces.total is not None or not pieces.open:
            return False
        keys = pieces.key[number([pieces.key, pieces.unit], len(pieces))[1]]
        return bool((np.bincount(keys)[pieces.key[self.worlds > _CLASSES[-1]]] > 1).any())


class UnitAnswer:
    """What can be listed is listed when it is made. Raises `Declined` if the rest cannot be sampled."""

    on_caller = False

    def __init__(self, division: Division, options: Options, control: Control) -> None:
        self.division, self.rest, worlds = division, None, division.worlds
        self._sampled = where(worlds > _CLASSES[-1])
        self._combined: tuple[list[Coded], dict[str, Reals]] | None = None
        if len(self._sampled):
            self.rest = _sampling(division.only(worlds > _CLASSES[-1]), options, control)
        control.report("solving")
        classes = (where((worlds > least) & (worlds <= most)) for least, most in zip((0, *_CLASSES), _CLASSES))
        self._listed = [(own, _listed(division, own, control)) for own in classes if len(own)]

    @property
    def needs_samples(self) -> bool:
        return self.rest is not None and self.rest.needs_samples

    @property
    def worlds(self) -> int:
        return 0 if self.rest is None else self.rest.estimator.worlds

    def rounds(self) -> Iterator[None]:
        for _ in [None] if self.rest is None else self.rest.rounds():
            self._combined = None
            yield

    def doubt(self) -> str | None:
        return None if self.rest is None else self.rest.doubt()

    @property
    def description(self) -> str:
        units, others = (len(compact(self.division.pieces.unit[own])[1]) for own in (slice(None), self._sampled))
        listed = f"the worlds of {units - others:,} of {units:,} independent parts are listed"
        return listed if self.rest is None else f"{listed}; of the others, {self.rest.description}"

    def atoms(self) -> tuple[Ints, Reals, AtomChances]:
        """Each one's piece and open numbers. A piece that was sampled and never seen has one, with no chance."""
        parts = [(at[own.piece], own.numbers, own.weight, 0 * own.weight) for at, own in self._listed]
        parts.append((indices(0), np.empty((0, len(self.division.pieces.open))), np.empty(0), np.empty(0)))
        if self.rest is not None:
            statistics, estimator = self.rest.statistics(), self.rest.estimator
            piece, numbers = self._sampled, np.empty((len(self._sampled), 0))
            if isinstance(estimator, OutcomeEstimator):
                piece, numbers = piece[estimator.outcomes.piece], estimator.outcomes.numbers
            parts.append((piece, numbers, statistics["probability"], np.nan_to_num(1 / statistics["ess"])))
        piece, numbers, chance, floor = (np.concatenate(own) for own in zip(*parts))
        kept = where((chance > 0) | (floor > 0))
        return piece[kept], numbers[kept], AtomChances.of_worlds(chance[kept], floor[kept])

    def columns(self, piece: Array, numbers: Reals) -> list[Coded]:
        values = iter(numbers.T)
        return [
            own.take(piece) if isinstance(own, Coded) else _values(next(values), own.take(piece))
            for own in self.division.pieces.columns
        ]

    @property
    def rows(self) -> list[Coded]:
        return self._combine()[0]

    def statistics(self) -> dict[str, Reals]:
        return self._combine()[1]

    def _combine(self) -> tuple[list[Coded], dict[str, Reals]]:
        if self._combined is None:
            (piece, numbers, atoms), pieces = self.atoms(), self.division.pieces
            if pieces.total is None:
                row, first = equal_numbers([pieces.key[piece]], numbers)
                floor = self.division.may_hide_rows / max(self.worlds, 1)
                piece, numbers, (chance, stderr) = piece[first], numbers[first], united(row, atoms, len(first), floor)
            else:
                group, totals, chance, stderr = added(
                    pieces.key[piece], pieces.unit[piece], numbers[:, 0], atoms, pieces.total, 0
                )
                piece, numbers = ints(np.unique(pieces.key, return_index=True)[1][group]), totals[:, None]
            worlds = np.where(stderr > 0, self.worlds, np.nan)
            statistics = {"probability": chance, "stderr": stderr, "rhat": worlds / worlds, "ess": worlds}
            self._combined = self.columns(piece, numbers), statistics
        return self._combined


def _values(numbers: Reals, column: Numbers) -> Coded:
    """Where it is an integer in some worlds, a whole number is shown as one."""
    is_real = (column.types == REAL) | (numbers % 1 != 0) | (abs(numbers) >= 2**53)
    which, first = equal_numbers([is_real], numbers[:, None])
    typed = zip((numbers[first] + 0.0).tolist(), is_real[first].tolist())
    return Coded(which, [None if own != own else own if real else int(own) for own, real in typed])


def _listed(division: Division, at: Ints, control: Control) -> Outcomes:
    pieces, graph = division.pieces.take(at), division.drawable.graph
    lineage, outcomes, (unit, units) = pieces.lineage(), Outcomes(pieces), compact(pieces.unit)
    place = np.zeros(division.units, np.int32)
    place[units] = indices(len(units))
    masses, layers = division.drawable.masses(lineage.layers), indices(1 + len(pieces.open))[:, None] * len(pieces)
    for bundle, weights in listed_worlds(lineage, masses, graph.size, place[pieces.variable_unit], len(units), control):
        found = []
        for first in range(0, len(pieces), _READ_AT_ONCE):
            some = indices(len(pieces))[first : first + _READ_AT_ONCE]
            read = bundle.numbers(weights.shape[1], ints(layers + some).ravel()).reshape(len(layers), len(some), -1)
            read[0][weights[unit[some]] == 0] = np.nan
            piece, world, numbers = yielded(read)
            found.append((piece + np.int32(first), world, numbers))
        piece, world, numbers = (np.concatenate(own) for own in zip(*found))
        outcomes.add(piece, world, numbers, weights[unit[piece], world])
    outcomes.weight[outcomes.weight > 1 - ROUNDING] = 1
    return outcomes


def _sampling(division: Division, options: Options, control: Control) -> IndependentAnswer:
    pieces, lineage = division.pieces, division.lineage
    if pieces.open and len(lineage.present) > 2 * MOST_SAMPLED_GROUPS:
        raise Declined("too many of its totals would have to be sampled")
    if (drawable := with_chains(division.drawable, division.remainders, options, control)) is None:
        raise Declined("a chain over its clusters mixes too slowly")
    budget = budget_for(options, len(drawable.graph))
    if pieces.open:
        return IndependentAnswer(drawable, lineage, budget, options, control, OutcomeEstimator(pieces))
    return IndependentAnswer(drawable, replace(lineage, measured=None), budget, options, control)
