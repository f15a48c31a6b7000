"""Makes huge penalties forbid, to find out whether any world avoids them all."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.graph import Graph
from pdbsqlite._graph.magnitudes import HUGE, Bounded, too_large
from pdbsqlite._graph.spanning import Spanning


class Hardener:
    """Knows whom to blame if nothing is possible then."""

    def __init__(self, largest: dict[str, float]) -> None:
        """`largest` has each factor's greatest finite log weight, by magnitude."""
        self._largest = largest
        self._met: set[str] = set()

    @property
    def has_met_any(self) -> bool:
        """Whether a factor that is not tabulated has given a huge penalty."""
        return bool(self._met)

    def graph(self, graph: Graph) -> Graph:
        weights, tallies = graph.tables.data, graph.tallies
        if tallies is not None:
            tallies = replace(tallies, weighers=tuple(map(self.forbidding, tallies.weighers)))
        return replace(
            graph, tables=graph.tables.holding(np.where(abs(weights) > HUGE, -np.inf, weights)), tallies=tallies
        )

    def forbidding(self, bounded: Any) -> Any:
        return replace(bounded, forbidders=self._met)

    def spanning(self, factor: Spanning) -> Spanning:
        weigh = factor.weigh if isinstance(factor.weigh, Bounded) else Bounded(factor.name, factor.weigh)
        return replace(factor, weigh=self.forbidding(weigh), kept={})

    def refusal(self, how: str = "conflict with each other or with a constraint") -> Error:
        names = {name for name, weight in self._largest.items() if weight > HUGE / 1000} | self._met
        return too_large(sorted(names) or ["a factor"], how)
