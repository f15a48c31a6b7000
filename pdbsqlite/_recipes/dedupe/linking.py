"""Turns the scores of overlapping pairs, which are not separate evidence, into a model of groupings.

Records that surely match become a *group*, surest first. Two groups then have one log odds, a soft maximum of their
pairs': T log(mean(exp(log odds / T))). So it does not grow with their sizes, and one stray pair does not join them.
Of another matcher's scores it is the maximum, since those know nothing of the other records.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from pdbsqlite._recipes.dedupe.facts import Facts
from pdbsqlite._recipes.dedupe.scoring import Scores
from pdbsqlite._recipes.dedupe.values import Flags, Numbers, Pairs, Reals

# All chosen. Log odds beyond these are rounded: always; where more than two groups are linked; and where too many are.
_BEYOND_DOUBT, _SURE, _STEPS = 14, 7, (6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0)
_MOST_GROUPS, _MOST_LINKS = 7, 10  # in a component; within either, it has at most 1,024 groupings
_TEMPERATURE, _STRONGEST = 4, 30  # for scores of our own, which are overconfident where fields agree together
_LARGEST = 600  # times T, so that exp does not overflow
_LEAST_FOR_GIVEN = 3
# The least log odds of two groups that each probably match a third, which has at most so many such partners.
_IMPLIED, _IMPLIED_FOR_OURS, _MOST_IMPLIED = -1.0, -3.0, 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Links:
    group: Numbers  # each record's first record
    pairs: Pairs  # of groups
    log_odds: Reals
    is_large: Flags  # for each pair: whether its component may have too many groupings to list
    rounded: float  # the matches, expected or not, that rounding has decided wrongly, on average
    forced: int  # links that were rounded by more than 0.05


class _Groups:
    """Each is named by one of its records."""

    def __init__(self, scores: Scores, facts: Facts) -> None:
        self.is_soft, self.temperature = not scores.are_given, 1.0 if scores.are_given else _TEMPERATURE
        self.parent, self.size = list(range(len(facts.label))), [1] * len(facts.label)
        self.keys, self.rounded, self.forced = facts.keys(), 0.0, 0
        self.sums = defaultdict[int, dict[int, float]](dict)  # of exp(log odds / T) over two groups' pairs
        kept = scores.log_odds > -(_BEYOND_DOUBT if scores.are_given else _SURE)
        largest = _LARGEST if scores.are_given else _STRONGEST / self.temperature
        terms = np.exp(np.minimum(scores.log_odds[kept] / self.temperature, largest))
        for (one, other), term in zip(scores.pairs[kept].tolist(), terms.tolist()):
            self.sums[one][other] = self.sums[other][one] = term
        for pair in facts.together().tolist():
            if len(ends := {self.head(record) for record in pair}) == 2:
                self.merge(*ends)

    def head(self, record: int) -> int:
        while (parent := self.parent[record]) != record:
            self.parent[record], record = self.parent[parent], parent
        return record

    def clash(self, one: int, other: int) -> bool:
        return one in self.keys and other in self.keys and not self.keys[one].isdisjoint(self.keys[other])

    def _pairs(self, one: int, other: int) -> int:
        return self.size[one] * self.size[other] if self.is_soft else 1

    def log_odds(self, one: int, other: int) -> float:
        if self.clash(one, other):
            return -math.inf
        return self.temperature * math.log(self.sums[one][other] / self._pairs(one, other))

    def ranked(self, group: int) -> list[tuple[float, int]]:
        """Its likely partners, best first."""
        likely = (third for third, term in self.sums[group].items() if term > self._pairs(group, third))
        return sorted(((self.log_odds(group, third), third) for third in likely), reverse=True)

    def lead(self, one: int, other: int, ranked: Callable[[int], list[tuple[float, int]]]) -> float:
        """Its log odds against the best link that it would rule out, if that is likelier than none."""
        rivals = (
            next((value for value, third in ranked(own) if third != partner and self.clash(third, partner)), 0)
            for own, partner in ((one, other), (other, one))
            if partner in self.keys
        )
        return self.log_odds(one, other) - max([0, *rivals])

    def merge(self, one: int, other: int) -> tuple[int, list[int]]:
        """Returns the new group, and the partners that have come to it."""
        kept, gone = (one, other) if len(self.sums[one]) >= len(self.sums[other]) else (other, one)
        self.parent[gone], self.size[kept] = kept, self.size[kept] + self.size[gone]
        if gone in self.keys:
            self.keys[kept] |= self.keys.pop(gone)
        sums, moved = self.sums[kept], self.sums.pop(gone)
        sums.pop(gone, None)
        moved.pop(kept, None)
        for third, term in moved.items():
            del self.sums[third][gone]
            had = sums.get(third, 0)
            sums[third] = self.sums[third][kept] = had + term if self.is_soft else max(had, term)
        return kept, list(moved)

    def links(self, groups: list[int]) -> list[tuple[int, int]]:
        return [(one, other) for one in groups for other in self.sums[one] if one < other]

    def _note_rounding(self, margin: float) -> None:
        self.rounded += 1 / (1 + math.exp(min(margin, _LARGEST)))
        self.forced += margin < _LEAST_FOR_GIVEN

    def join(self, groups: list[int], least: float) -> None:
        """A link can only weaken while it waits, since any that gains is queued again."""
        queue = [(-value, *pair) for pair in self.links(groups) if (value := self.log_odds(*pair)) >= least]
        heapq.heapify(queue)
        while queue:
            queued, one, other = heapq.heappop(queue)
            if self.parent[one] != one or self.parent[other] != other or (value := self.log_odds(one, other)) < least:
                continue
            if value < -queued:
                heapq.heappush(queue, (-value, one, other))
            elif (lead := self.lead(one, other, self.ranked)) >= least:
                self._note_rounding(lead)
                kept, partners = self.merge(one, other)
                for third in partners:
                    if (value := self.log_odds(kept, third)) >= least:
                        heapq.heappush(queue, (-value, kept, third))

    def round(self, groups: list[int], bound: float) -> list[list[int]]:
        """Decides these groups' links that are beyond the bound. Returns the components that are left."""
        self.join(groups, bound)
        groups = [own for own in groups if self.parent[own] == own]
        ranked = cache(self.ranked)
        for (one, other), lead in [(pair, self.lead(*pair, ranked)) for pair in self.links(groups)]:
            if lead <= -bound or not bound:
                self._note_rounding(-lead)
                del self.sums[one][other], self.sums[other][one]
        return _components(self.sums, groups)

    def is_large(self, component: list[int]) -> bool:
        return len(component) > _MOST_GROUPS and sum(len(self.sums[own]) for own in component) > 2 * _MOST_LINKS

    def is_dense(self, component: list[int]) -> bool:
        """Its links then repeat each other, and would hold a chain fast."""
        return self.is_large(component) and sum(len(self.sums[own]) for own in component) > 3 * len(component)


def linked(scores: Scores, facts: Facts) -> Links:
    """Scores of our own are rounded until every component can be listed. Given ones, only where they are dense."""
    groups = _Groups(scores, facts)
    everything = list(groups.sums)
    groups.join(everything, _BEYOND_DOUBT)
    components = _components(groups.sums, [own for own in everything if groups.parent[own] == own])
    components = groups.round([own for part in components if len(part) > 2 for own in part], _SURE)
    for bound in _STEPS:
        is_crowded = groups.is_dense if scores.are_given and bound < _LEAST_FOR_GIVEN else groups.is_large
        components = groups.round([own for part in components if is_crowded(part) for own in part], bound)
    found = {pair: value for pair in groups.links(list(groups.sums)) if (value := groups.log_odds(*pair)) > -math.inf}
    found |= _implied(found, groups, scores.are_given)
    head = np.array(list(map(groups.head, range(len(facts.label)))), np.int64)
    _, first, place = np.unique(head, return_index=True, return_inverse=True)
    pairs = np.sort(first[place][np.array(list(found), np.int64).reshape(-1, 2)], 1)
    large = {own for part in _components(groups.sums, list(groups.sums)) if groups.is_large(part) for own in part}
    return Links(
        group=first[place],
        pairs=pairs,
        log_odds=np.array(list(found.values())),
        is_large=np.array([one in large for one, _ in found], bool) & scores.are_given,
        rounded=groups.rounded,
        forced=groups.forced,
    )


def _implied(found: dict[tuple[int, int], float], groups: _Groups, are_given: bool) -> dict[tuple[int, int], float]:
    """Blocking often misses two records that both match a third, and a bad copy hides how alike they are."""
    likely = defaultdict[int, dict[int, float]](dict)
    for (one, other), value in found.items():
        if value > 0:
            likely[one][other] = likely[other][one] = value
    circles = [
        (list(own), _IMPLIED if are_given else _IMPLIED_FOR_OURS)
        for own in likely.values()
        if len(own) <= _MOST_IMPLIED
    ]
    # The likeliest grouping of a few keeps all the given links, as connected components do.
    for part in (own for own in _components(likely, list(likely)) if are_given and len(own) <= _MOST_GROUPS):
        links = [value for own in part for value in likely[own].values()]
        lacking = (len(part) * (len(part) - 1) - len(links)) / 2
        circles.append((part, max(_IMPLIED, -min(links) / (lacking + 0.1))))
    return {
        pair: least
        for circle, least in circles
        for pair in combinations(sorted(circle), 2)
        if found.get(pair, -math.inf) < least and not groups.clash(*pair)
    }


def _components(partners: dict[int, dict[int, float]], groups: list[int]) -> list[list[int]]:
    found, seen = [], set[int]()
    for first in (own for own in groups if partners[own] and own not in seen):
        found.append(component := [first])
        seen.add(first)
        for own in component:
            component += (new := [other for other in partners[own] if other not in seen])
            seen.update(new)
    return found
