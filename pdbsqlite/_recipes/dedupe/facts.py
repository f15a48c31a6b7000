"""What is known about the records beforehand."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals, connected, pairs_within, places_in

_LABELLED = -1  # a key
_MOST_OF_A_LABEL = 40  # records whose pairs are all compared; chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class Facts:
    label: Numbers  # equal for one entity, and -1 where it is not known
    source: Numbers
    is_one_to_one: bool
    decided: Pairs
    are_same: Numbers  # for each of those

    def some_labelled_pairs(self) -> Pairs:
        """Matches, whether or not blocking finds them."""
        order = np.argsort(self.label, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(self.label[order], self.label[order])
        return pairs_within(np.where(place < _MOST_OF_A_LABEL, self.label, -1))

    def known(self, pairs: Pairs) -> Reals:
        """1 for a match, 0 for none, or NaN. The pairs are sorted, and hold the decided ones."""
        one, other = self.label[pairs.T]
        found = np.where((one >= 0) & (other >= 0), one == other, np.nan)
        if self.is_one_to_one:
            found[self.source[pairs[:, 0]] == self.source[pairs[:, 1]]] = 0
        found[places_in(pairs, self.decided, len(self.label))] = self.are_same
        return found

    def together(self) -> Pairs:
        labels, first = np.unique(self.label, return_index=True)
        records = np.flatnonzero(self.label >= 0)
        heads = first[np.searchsorted(labels, self.label[records])]
        return np.concatenate([np.stack([heads, records], 1), self.decided[self.are_same == 1]])

    def conflict(self) -> tuple[int, int] | None:
        """Two records that must be one entity, and must not."""
        entity, holder = connected(self.together(), len(self.label)).tolist(), dict[tuple[int, int], int]()
        for record, keys in self.keys().items():
            for key in keys:
                other = holder.setdefault((entity[record], key), record)
                if other != record and (key != _LABELLED or self.label[other] != self.label[record]):
                    return other, record
        return None

    def keys(self) -> dict[int, set[int]]:
        """Records with a key in common are not one entity, unless `together` says so."""
        found = defaultdict[int, set[int]](set)
        for record in np.flatnonzero(self.label >= 0).tolist():
            found[record].add(_LABELLED)
        for record, source in enumerate(self.source.tolist() if self.is_one_to_one else ()):
            found[record].add(-2 - source)
        for number, pair in enumerate(self.decided[self.are_same == 0].tolist()):
            for record in pair:
                found[record].add(number)
        return found
