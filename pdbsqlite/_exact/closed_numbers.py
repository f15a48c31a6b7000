"""Closed forms for linear sums of uncertain numbers.

Means and variances always add up. A sum's whole distribution is known if it has one term, if all its terms are normal,
or if all are Poisson with one weight.
"""

from dataclasses import dataclass

import numpy as np

from pdbsqlite._graph.families import NORMAL, POISSON
from pdbsqlite._graph.forms import Forms, Linear
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.layers import CONSTANT, Layer, Layers, Operation
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, Reals, chain, distinct_pairs, indices, ints, where
from pdbsqlite._sampling.numbers.direct import Direct

_NEAR_TIE = 1e-9  # of a threshold to a whole number, where SQLite's rounding would decide


@dataclass(frozen=True, eq=False, kw_only=True)
class Scaled:
    """Some of the forms, each as shift + scale * a number of known law."""

    rows: Ints
    laws: Laws
    scale: Reals
    shift: Reals


@dataclass(frozen=True, eq=False, kw_only=True)
class Compared:
    """Gates that say that some *quantity* is in an interval. A quantity is a form whose first weight is 1."""

    gates: Ints
    quantity: Ints
    sides: Linear  # each is its quantity, scaled and shifted
    # A row for each: the chances of being below it, not below it, above it, and not above it; and its ends.
    tails: Reals
    supports: Ragged  # components, as negative numbers


class ClosedNumbers:
    def __init__(self, layers: Layers, direct: Direct) -> None:
        self._direct, self.forms = direct, Forms(layers, layers.drawn[1])
        self._mean, self._variance = (np.where(direct.is_independent, own, np.nan) for own in direct.laws.moments())
        if direct.gaussian is not None:
            self._mean[direct.place >= 0] = direct.gaussian.mean
        self.is_normal = (direct.is_independent & direct.laws.are(NORMAL) & ~direct.laws.is_cut) | (direct.place >= 0)
        linear, self.means = where(self.forms.degree <= 1), np.full(layers.numbers + 1, np.nan)  # of each gate
        self.means[linear] = self.means_of(self.forms.of(linear))
        self._quantities = len(direct.laws) + layers.numbers

    def means_of(self, forms: Linear) -> Reals:
        """Infinite where there is none."""
        mean = self._mean[forms.variables.data]
        found = forms.offset + forms.sums(forms.weight * np.where(np.isinf(mean), 0, mean))
        return np.where(forms.sums(np.isinf(mean)) > 0, np.inf, found)

    def variances(self, forms: Linear) -> Reals:
        variable, place = forms.variables.data, self._direct.place[forms.variables.data]
        found = forms.sums(np.where(place < 0, forms.weight**2 * self._variance[variable], 0))
        if self._direct.gaussian is not None:
            tied = Ragged.of(forms.sums(place >= 0), place[place >= 0])
            found += self._direct.gaussian.variances(Linear(tied, forms.weight[place >= 0], forms.offset))
        return found

    def _scaled(self, forms: Linear) -> Scaled:
        direct, terms, variable = self._direct, forms.variables, forms.variables.data
        scale, head = (np.append(own, 0)[terms.start[:-1]] for own in (forms.weight, variable))
        is_open = (terms.lengths > 0) & (forms.sums(~direct.is_independent[variable]) == 0)
        single = where(is_open & (terms.lengths == 1))
        is_counted = direct.laws.are(POISSON)[variable] & (forms.weight == scale[terms.owners])
        counts = where(is_open & (terms.lengths > 1) & (forms.sums(~is_counted) == 0))
        bells = where((terms.lengths > is_open) & (forms.sums(~self.is_normal[variable]) == 0))
        deviation = np.sqrt(self.variances(forms.take(bells)))
        bells, deviation = bells[deviation > 0], deviation[deviation > 0]
        rates = forms.sums(direct.laws.parameters[variable, 0])[counts]
        standard = Laws.of(NORMAL, [np.zeros(len(bells)), np.ones(len(bells))])
        return Scaled(
            rows=chain([single, counts, bells]),
            laws=Laws.stack([direct.laws.take(head[single]), Laws.of(POISSON, [rates]), standard]),
            scale=chain([scale[single], scale[counts], deviation], float),
            shift=chain([forms.offset[single], forms.offset[counts], self.means_of(forms.take(bells))], float),
        )

    def compared(self, layer: Layer) -> Compared:
        """The layer's comparisons that have a closed form."""
        rows = self.forms.are_linear(layer)
        sides = self.forms.differences(layer, rows)
        found = self._scaled(sides)
        point, is_whole = -found.shift / found.scale, found.laws.is_whole
        is_near = is_whole & (abs(point - np.rint(point)) <= _NEAR_TIE * np.maximum(abs(point), 1))
        kept = where(~is_near | ((found.scale % 1 == 0) & (found.shift % 1 == 0)))
        up_to, over = found.laws.tails(np.where(is_whole, np.floor(point), point))
        under, from_on = found.laws.tails(np.ceil(point) - 1) if is_whole.any() else (up_to, over)
        under, from_on = np.where(is_whole, under, up_to), np.where(is_whole, from_on, over)
        none, every = np.zeros(len(point)), np.ones(len(point))
        tails = np.where(found.scale > 0, [none, every, from_on, under], [up_to, over, none, every])
        tails = tails if layer.operation == Operation.LESS else np.array([under, from_on, over, up_to])
        rows, sides, scale = rows[found.rows[kept]], sides.take(found.rows[kept]), found.scale[kept]
        quantity, is_reversed = self._quantity(layer, rows, sides, scale)
        read = ~self._direct.component[sides.variables.data]
        tails = np.where(is_reversed[:, None], tails.T[kept][:, [2, 3, 0, 1]], tails.T[kept])
        return Compared(
            gates=rows + np.int32(layer.first),
            quantity=quantity,
            sides=sides,
            tails=np.hstack([tails, _ends(layer.operation, sides, is_whole[kept])]),
            supports=distinct_pairs(sides.variables.owners, read, len(rows)),
        )

    def _quantity(self, layer: Layer, rows: Ints, sides: Linear, scale: Reals) -> tuple[Ints, Flags]:
        """A number, a gate that is compared with a constant, or else one of its own. Each rises with its first term,
        and the flags say which do not rise with their law.
        """
        operand = layer.operand.reshape(-1, 2)[rows]
        own = np.where(
            (operand == CONSTANT).any(1), len(self._direct.laws) + operand.max(1), self._quantities + indices(len(rows))
        )
        self._quantities += len(rows)
        quantity = np.where(sides.variables.lengths == 1, sides.variables.heads, own)
        return ints(quantity), np.asarray(sides.weight[sides.variables.start[:-1]] * scale < 0)

    def statistics(self, gates: Ints, level: float) -> tuple[Ints, Reals]:
        """The gates that are linear, and a row for each with its mean, stddev, low and high. NaN is not known."""
        rows = where((gates != CONSTANT) & (self.forms.degree[gates] <= 1))
        forms = self.forms.of(gates[rows])
        mean, stddev, found = self.means_of(forms), np.sqrt(self.variances(forms)), self._scaled(forms)
        ends = np.where(stddev == 0, mean, np.nan)[:, None].repeat(2, 1)
        for end, share in enumerate(((1 - level) / 2, (1 + level) / 2)):
            quantile = found.laws.quantile(np.where(found.scale > 0, share, 1 - share))
            ends[found.rows, end] = found.shift + found.scale * quantile
        # A group is solved only if all of it is.
        ends[np.isnan(mean) | np.isnan(stddev)] = np.nan
        return rows, np.column_stack([mean, stddev, ends])


def _ends(operation: Operation, sides: Linear, is_whole: Flags) -> Reals:
    """Those of a whole quantity lie between its values."""
    first = sides.weight[sides.variables.start[:-1]]
    point, endless = -sides.offset / first, np.full(len(first), np.inf)
    under, over = np.where(is_whole, [np.ceil(point) - 0.5, np.floor(point) + 0.5], point)
    is_equal = operation == Operation.EQUAL
    return np.array([under, over] if is_equal else np.where(first > 0, [-endless, under], [over, endless])).T


class Intervals:
    """For each truth, the interval that it says a quantity is in, if that is all that it says."""

    def __init__(self, truths: int) -> None:
        self._quantity, self._tails = np.full(truths, -1, np.int32), np.zeros((truths, 6))

    def note(self, gates: Ints, quantity: Ints, tails: Reals) -> None:
        self._quantity[gates], self._tails[gates] = quantity, tails

    def of(self, literals: Ints) -> tuple[Ints, Reals]:
        """The opposite of an interval is one only if it has a single end."""
        quantity, tails, at = self._quantity[literals >> 1], self._tails[literals >> 1], where(literals & 1 == 1)
        below, not_below, above, not_above, low, high = tails[at].T
        none, every, endless = np.zeros(len(at)), np.ones(len(at)), np.full(len(at), np.inf)
        tails[at] = np.where(
            below == 0, [not_above, above, none, every, high, endless], [none, every, not_below, below, -endless, low]
        ).T
        quantity[at[(below > 0) & (above > 0)]] = -1
        return quantity, tails


def intersected(block: Ints, tails: Reals, count: int) -> Reals:
    found = np.tile([0.0, 1, 0, 1, -np.inf, np.inf], (count, 1))
    for column, extreme in enumerate((np.maximum, np.minimum) * 3):
        extreme.at(found[:, column], block, tails[:, column])
    return found


def chances_of(tails: Reals) -> Reals:
    """Of being in each interval, and of not being."""
    below, not_below, above, not_above = tails.T[:4]
    inside = np.where(not_below < not_above, not_below - above, not_above - below)
    return np.asarray(np.clip(np.stack([inside, below + above], 1), 0, 1))
