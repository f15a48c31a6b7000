"""The backward pass over a read-once lineage.

A gate whose inputs share no component has a chance that is linear in what any one component feeds it. So learning
a variable changes it by exactly the sum, over its leaves and cuts, of their slopes times their own changes. A *cut*
says that a quantity is below a point.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._control import Control
from pdbsqlite._exact.closed_numbers import ClosedNumbers, Compared
from pdbsqlite._exact.read_once import Chances, Product, Ranked
from pdbsqlite._graph.forms import Linear
from pdbsqlite._graph.layers import Layer, Layers
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, number, where
from pdbsqlite._native.sums import rank_slopes
from pdbsqlite._sampling.independent import Masses

_RANKS_A_CHANGE = 16  # chosen: the kernel takes so many steps in the time that one change takes to be weighed
_MOST_RANKS, _TOO_MANY = 5e7, 1e12  # in one pass, which takes 400 MB; and the cost of one with more
PASSES = 8  # leaves of one row in one component that are tilted singly; a sum of more takes as many tilts


@dataclass(frozen=True, eq=False)
class Weighted:
    """Terms of some rows' sums."""

    row: Ints
    item: Ints
    slope: Reals

    @staticmethod
    def stack(parts: list["Weighted"]) -> "Weighted":
        row, item = (chain([vars(own)[name] for own in parts]) for name in ("row", "item"))
        return Weighted(row, item, chain([own.slope for own in parts], float))

    def take(self, terms: Array) -> "Weighted":
        return Weighted(self.row[terms], self.item[terms], self.slope[terms])

    def merged(self) -> "Weighted":
        term, first = number([self.row, self.item], len(self.row))
        slope = np.bincount(term, self.slope, len(first)).astype(float)
        return Weighted(self.row[first], self.item[first], slope).take(where(slope != 0))


def pooled(owner: Ints, pool: Ints, costs: Reals, count: int) -> Reals:
    """Adds up each owner's costs. Those of one pool take at most a few passes, however many they are."""
    group, first = number([owner, pool], len(pool))
    most = np.zeros(len(first))
    np.maximum.at(most, group, costs)
    return np.bincount(owner[first], np.minimum(np.bincount(group, costs), PASSES * most), count).astype(float)


def _on_gates(literals: Weighted) -> Weighted:
    return Weighted(literals.row, literals.item >> 1, np.where(literals.item & 1, -literals.slope, literals.slope))


class Slopes:
    def __init__(self, layers: Layers, masses: Masses, numbers: ClosedNumbers | None, control: Control) -> None:
        self._layers, self._control = layers, control
        self._steps: dict[Layer, Product | Ranked | Compared] = {}
        self.chances = Chances(layers, masses, control, numbers, self._steps)
        compared = [own for own in self._steps.values() if isinstance(own, Compared)]
        quantity = chain([own.quantity for own in compared])
        self._sides = Linear.stack([own.sides for own in compared])
        self._side_of = np.zeros(quantity.max(initial=0) + 1, np.int32)
        self._side_of[quantity] = indices(len(quantity))

    def quantities(self, quantity: Ints) -> Linear:
        sides = self._sides.take(self._side_of[quantity])
        first = sides.weight[sides.variables.start[:-1]][sides.variables.owners]
        return Linear(sides.variables, sides.weight / first, np.zeros(len(sides)))

    def costs(self, of_leaves: Reals, component: Ints, of_numbers: Reals) -> tuple[Reals, Ints]:
        """Each truth's, from those of what it reads; and its *pool*, which is its leaf's component or its list."""
        costs, pool = np.zeros(self._layers.truths), indices(self._layers.truths)
        costs[1 : 1 + len(component)], pool[1 : 1 + len(component)] = of_leaves, ~component
        for layer, step in self._steps.items():
            inputs, gate = layer.literals, layer.literals.data >> 1
            if isinstance(step, Compared):
                costs[step.gates] = step.sides.sums(of_numbers[step.sides.variables.data])
            elif isinstance(step, Product):
                costs[layer.gates] = pooled(inputs.owners, pool[gate], costs[gate], len(layer))
            else:
                running, head = (
                    np.append(0, np.cumsum(costs[gate] + layer.end / _RANKS_A_CHANGE)),
                    inputs.start[inputs.owners],
                )
                fits = (indices(len(head)) - head) * float(layer.end) <= _MOST_RANKS
                costs[layer.gates] = np.where(fits, running[1:] - running[head], _TOO_MANY)
                pool[layer.gates] = head + layer.first
        return costs, pool

    def of(self, literals: Weighted) -> tuple[Weighted, Weighted, Reals]:
        """From literals whose chances are known, to leaves, and to cuts: their quantities, and their points."""
        gates, intervals = _on_gates(literals), list[tuple[Weighted, Reals]]()
        for layer, step in reversed(self._steps.items()):
            self._control.check()
            is_here = (gates.item >= layer.first) & (gates.item < layer.gates.stop)
            if not is_here.any():
                continue
            own, gates = gates.take(where(is_here)).merged(), gates.take(where(~is_here))
            if isinstance(step, Compared):
                order = np.argsort(step.gates)
                at = ints(order[np.searchsorted(step.gates[order], own.item)])
                intervals.append((Weighted(own.row, step.quantity[at], own.slope), step.tails[at, 4:]))
                continue
            inputs = self._of_product(layer, step, own) if isinstance(step, Product) else _of_ranks(layer, step, own)
            inputs = inputs.take(where(inputs.slope != 0))
            if isinstance(step, Product) and step.quantity is not None and step.ends is not None:
                is_interval = step.quantity[inputs.item] >= 0
                own, inputs = inputs.take(where(is_interval)), inputs.take(where(~is_interval))
                intervals.append((Weighted(own.row, step.quantity[own.item], own.slope), step.ends[own.item]))
            gates = Weighted.stack(
                [gates, _on_gates(Weighted(inputs.row, layer.literals.data[inputs.item], inputs.slope))]
            )
        leaves = gates.take(where(gates.item > 0))
        cuts = Weighted.stack(
            [Weighted(own.row, own.item, sign * own.slope) for own, _ in intervals for sign in (-1, 1)]
        )
        points = chain([ends.T.ravel() for _, ends in intervals], float)
        at = where(np.isfinite(points))
        return Weighted(leaves.row, leaves.item - 1, leaves.slope), cuts.take(at), points[at]

    def _of_product(self, layer: Layer, step: Product, gates: Weighted) -> Weighted:
        """A gate that cannot hold has no slope along any change that can happen."""
        gates = gates.take(where(self.chances.of[2 * gates.item] > 0))
        at, scaled = layer.literals.positions(gates.item - layer.first), gates.slope * self.chances.of[2 * gates.item]
        return Weighted(gates.row[at.owners], at.data, scaled[at.owners] / step.holds[at.data])


def _of_ranks(layer: Layer, step: Ranked, gates: Weighted) -> Weighted:
    """One pass for each row and list, up to the last gate that it reads."""
    own = gates.item - layer.first
    head = layer.literals.start[np.searchsorted(layer.literals.start, own, "right") - 1]
    run, first = number([gates.row, head], len(own))
    lengths = np.zeros(len(first), np.int32)
    np.maximum.at(lengths, run, ints(own - head + 1))
    inputs = Ragged.counting(lengths, head[first])
    slopes = inputs.holding(np.zeros(len(inputs.data)))
    slopes.data[inputs.start[run] + own - head] = gates.slope
    rank_slopes(ints(head[first]), slopes, step.chances, step.left, step.previous, layer.skipped, layer.end)
    return Weighted(gates.row[first][inputs.owners], inputs.data, slopes.data)
