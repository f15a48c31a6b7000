"""How large a log weight may be. Beyond a limit it is *huge*: a sum with it rounds away weights that matter.

A huge penalty does no harm while some world avoids them all, for the worlds that do not then count for nothing.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.clustering import FIXED, ClusterFactors, ListedPairs, Terms
from pdbsqlite._graph.exact_sums import exact_sums
from pdbsqlite._graph.ragged import Reals, chain, ints, number

HUGE = 2.0**32  # rounds by less than 1e-6
HUGE_IF_SAMPLED = 2.0**40  # rounds by about 1e-4, far below the error of sampling
_MOST_ROWS_LISTED = 16  # the partitions of more are only ever sampled
_ASKED = ("of_pair", "of_size", "of_entity", "of_count")


def too_large(culprits: Iterable[str], how: str) -> Error:
    return Error(
        f"{' together with '.join(culprits)}: log weights this large {how}, so rounding would change the answer; "
        "scale them down, or forbid worlds with -9e999 or pdb_constraint"
    )


def largest(weights: Reals) -> float:
    """The greatest finite magnitude."""
    return float(abs(weights).max(initial=0, where=np.isfinite(weights)))


@dataclass(frozen=True)
class Bounded:
    """Weighs what cannot be tabulated. With no table there is no peak to subtract, so a huge reward is refused."""

    name: str
    weigh: Callable[..., Any]
    limit: float = HUGE_IF_SAMPLED
    forbidders: set[str] | None = None  # if given, a huge penalty forbids, and the name is noted here

    def __call__(self, *arguments: Any) -> Any:
        return self._bounded(self.weigh(*arguments))

    def _bounded(self, weight: float) -> float:
        if weight > self.limit:
            raise too_large([self.name], f"({weight:.3g}) drown the others")
        if self.forbidders is not None and -math.inf < weight < -self.limit:
            self.forbidders.add(self.name)
            return -math.inf
        return weight


class BoundedTerms(Bounded):
    def __call__(self, *arguments: Any) -> Terms:
        terms: Terms = self.weigh(*arguments)
        if all(abs(value) < 1e6 for _, value in terms):
            return terms
        fixed = self._bounded(math.fsum(value for own, value in terms if own == FIXED))
        return [(FIXED, fixed), *(term for term in terms if term[0] != FIXED)]


def with_askers(factors: ClusterFactors, change: Callable[[Any], Callable[..., Terms]]) -> ClusterFactors:
    changed: dict[str, Any] = {kind: list(map(change, getattr(factors, kind))) for kind in _ASKED}
    return replace(factors, **changed)


def cluster_limit(rows: int) -> float:
    return HUGE if rows <= _MOST_ROWS_LISTED else HUGE_IF_SAMPLED


def with_pairs_summed(factors: ClusterFactors) -> ClusterFactors:
    """Where fixed weights are large, each listed pair gets one, which is their exact sum."""
    if all(largest(pairs.multiplier) < 1e6 for pairs in factors.listed):
        return factors
    first, second, parameter = (
        chain([getattr(pairs, name) for pairs in factors.listed]) for name in ("first", "second", "parameter")
    )
    low, high = np.minimum(first, second), np.maximum(first, second)
    term, heads = number([low, high, parameter], len(low))
    total = exact_sums(term, chain([pairs.multiplier for pairs in factors.listed], np.float64), len(heads))
    return replace(factors, listed=[ListedPairs(low[heads], high[heads], ints(parameter[heads]), total)])
