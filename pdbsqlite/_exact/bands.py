"""How a number's quartile, its *band*, bears on linear sums and on their tails, where those have closed forms.

A *cell* is a band of a number. Results give each form a change at each cell, up to a constant for each number.
"""

import math
from functools import cached_property

import numpy as np

from pdbsqlite._exact.closed_numbers import ClosedNumbers
from pdbsqlite._graph.families import NORMAL, POISSON, special
from pdbsqlite._graph.forms import Linear
from pdbsqlite._graph.laws import Laws
from pdbsqlite._graph.ragged import Array, Ints, Ragged, Reals, chain, indices, ints, where
from pdbsqlite._sampling.numbers.direct import Direct

BANDS = 4
_SHARES = np.arange(1, BANDS) / BANDS
_UNCORRELATED = 1e-14  # as much as rounding leaves
_MOST_COUNTS = 2e7  # values of Poisson terms that are summed over: some seconds; chosen
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)


class Bands:
    """For the `seen` numbers, which are in order. Edges are NaN for those whose laws are not known."""

    def __init__(self, direct: Direct, seen: Ints) -> None:
        self._direct, self._seen = direct, seen

    @cached_property
    def _laws(self) -> Laws:
        """Each one's own, whatever ties it."""
        direct, laws = self._direct, self._direct.laws.take(self._seen)
        tied = where(direct.place[self._seen] >= 0)
        if direct.gaussian is not None and len(tied):
            place = direct.place[self._seen[tied]]
            deviation = np.sqrt(direct.gaussian.variances(Linear.each(place)))
            normal = Laws.of(NORMAL, [direct.gaussian.mean[place], deviation])
            order = indices(len(laws))
            order[tied] = indices(len(tied)) + len(laws)
            laws = Laws.stack([laws, normal]).take(order)
        return laws

    @cached_property
    def edges(self) -> Reals:
        found = np.stack([self._laws.quantile(np.full(len(self._seen), share)) for share in _SHARES], 1)
        return np.where(self._direct.is_sampled[self._seen, None], np.nan, found)

    @cached_property
    def _ends(self) -> Reals:
        return np.pad(self.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))

    @cached_property
    def chances(self) -> Reals:
        """They differ from a quarter only for whole numbers."""
        found, whole = np.full((len(self._seen), BANDS), 1 / BANDS), where(self._laws.is_whole)
        laws, ends = self._laws.take(whole), self._ends[whole]
        found[whole] = np.stack([laws.between(ends[:, k], ends[:, k + 1]) for k in range(BANDS)], 1)
        return found

    def _place(self, numbers: Array) -> Ints:
        return ints(np.searchsorted(self._seen, numbers))

    def _at_cells(self, row: Array, place: Ints, weighed: Reals, offset: Reals) -> Linear:
        """From E[f; band] to E[f | band]."""
        chances, cells = self.chances[place], place[:, None] * BANDS + indices(BANDS)
        given = weighed / np.where(chances > 0, chances, np.inf)
        found = Linear.of(row.repeat(BANDS), cells.ravel(), given.ravel(), len(offset))
        return Linear(found.variables, found.weight, offset)

    def _regressions(self, forms: Linear) -> tuple[Ints, Ints, Reals]:
        """Each form with each number that bears on it, and how far its mean moves for each unit of that number."""
        direct, row, number = self._direct, forms.variables.owners, forms.variables.data
        free, tied = where(direct.place[number] < 0), where(direct.place[number] >= 0)
        found = [(row[free], self._place(number[free]), forms.weight[free])]
        if direct.gaussian is not None and len(tied):
            own = direct.gaussian.covariances(
                Linear.of(row[tied], direct.place[number[tied]], forms.weight[tied], len(forms))
            )
            place = self._place(where(direct.place >= 0))[own.variables.data]
            found.append((own.variables.owners, place, own.weight / self._laws.parameters[place, 1] ** 2))
        rows, places, slopes = zip(*found)
        return chain(rows), chain(places), chain(slopes, float)

    def of_means(self, forms: Linear) -> Linear:
        """Their numbers must have means."""
        row, place, slope = self._regressions(forms)
        excess = np.pad(self._excesses[place], ((0, 0), (1, 1)))
        return self._at_cells(row, place, -np.diff(excess) * slope[:, None], np.zeros(len(forms)))

    @cached_property
    def _excesses(self) -> Reals:
        return self._laws.excess(self.edges)

    def of_cuts(self, numbers: ClosedNumbers, forms: Linear, point: Reals) -> Linear:
        """For whether each quantity is below its point. The offset is the chance of its smaller tail."""
        is_single = (forms.variables.lengths == 1) & self._direct.is_independent[forms.variables.heads]
        is_normal = ~is_single & numbers.is_normal[forms.variables.heads]
        single, bells, counts = where(is_single), where(is_normal), where(~is_single & ~is_normal)
        found = [
            self._of_singles(self._place(forms.variables.heads[single]), point[single]),
            self._of_bells(numbers, forms.take(bells), point[bells]),
            self._of_counts(forms.take(counts), point[counts]),
        ]
        return Linear.stack(found).take(np.argsort(chain([single, bells, counts])))

    def _of_singles(self, place: Ints, point: Reals) -> Linear:
        laws, ends = self._laws.take(place), self._ends[place]
        (below, above), weighed = laws.tails(point), np.empty((len(place), BANDS))
        for k in range(BANDS):
            low, high = ends[:, k], ends[:, k + 1]
            within = np.clip(point, low, high)
            weighed[:, k] = np.where(below < above, laws.between(low, within), -laws.between(within, high))
        return self._at_cells(indices(len(place)), place, weighed, np.minimum(below, above))

    def _of_bells(self, numbers: ClosedNumbers, forms: Linear, point: Reals) -> Linear:
        deviation, (row, place, slope) = np.sqrt(numbers.variances(forms)), self._regressions(forms)
        score, correlation = (
            (point - numbers.means_of(forms)) / deviation,
            slope * self._laws.parameters[place, 1] / deviation[row],
        )
        at = where(~(abs(correlation) <= _UNCORRELATED))
        together = [_together(score[row[at]], edge, correlation[at]) for edge in special().ndtri(_SHARES)]
        weighed = np.diff(np.pad(np.stack(together, 1), ((0, 0), (1, 1))))
        return self._at_cells(row[at], place[at], weighed, special().ndtr(-abs(score)))

    def _of_counts(self, forms: Linear, point: Reals) -> Linear:
        """Given one Poisson term, the others' sum is Poisson too."""
        row, place = forms.variables.owners, self._place(forms.variables.data)
        laws = self._laws.take(place)
        (low, high), rate = laws.span, laws.parameters[:, 0]
        total = forms.sums(rate)
        (below, above), weighed = Laws.of(POISSON, [total]).tails(point), np.full((len(row), BANDS), np.nan)
        if len(row) and (high - low + 1).sum() <= _MOST_COUNTS:
            values = Ragged.counting(ints(high - low + 1))
            term = values.owners
            value = low[term] + values.data
            rest = Laws.of(POISSON, [np.maximum(total[row] - rate, 0)[term]]).tails(point[row[term]] - value)
            tail, mass = (
                np.where((below < above)[row[term]], rest[0], -rest[1]),
                np.exp(laws.take(term).log_density(value)),
            )
            cell = term * BANDS + (value[:, None] > self.edges[place[term]]).sum(1)
            sums, masses = (np.bincount(cell, own, weighed.size).reshape(-1, BANDS) for own in (mass * tail, mass))
            weighed = sums / np.where(masses > 0, masses, 1) * self.chances[place]  # as large rates' masses lose digits
        return self._at_cells(row, place, weighed, np.minimum(below, above))


def _together(h: Reals, k: float, correlation: Reals) -> Reals:
    """P(X <= h and Y <= k) less what it would be if the two standard normals were independent.

    That is the integral of their density at (h, k) over the correlation (Plackett, 1954), here over its inverse tanh.
    The integrand is positive, so a far tail keeps its digits, which SciPy's bivariate normal does not give.
    """
    sign, h = np.sign(correlation), np.clip(h * np.sign(correlation), -40, 40)
    found = special().ndtr(np.minimum(h, k)) * special().ndtr(-np.maximum(h, k))
    at = where(abs(correlation) < 1 - _UNCORRELATED)
    h, reach = h[at], np.arctanh(abs(correlation[at]))
    panels = Ragged.counting(ints(reach * np.maximum(abs(h), 2)) + 1)
    width, h, sums = (reach / panels.lengths)[panels.owners], h[panels.owners], np.zeros(len(panels.data))
    for node, weight in zip(_NODES, _NODE_WEIGHTS):
        grown = np.exp(width * (panels.data + (node + 1) / 2))
        exponent = (h + k) ** 2 * (1 + grown**-2) + (h - k) ** 2 * (1 + grown**2)
        sums += weight * np.exp(-exponent / 8) / (grown + 1 / grown)
    found[at] = panels.sums(sums * width) / (2 * math.pi)
    return np.asarray(sign * found)
