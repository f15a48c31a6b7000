"""How large a log weight may be. Beyond a limit it is *huge*: a sum with it rounds away weights that matter.

A huge penalty does no harm while some world avoids them all, for the worlds that do not then count for nothing.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Reals

COARSE = 2**26  # a weight beyond this rounds away small ones that are added to it
HUGE = 2.0**32  # rounds by less than 1e-6
HUGE_IF_SAMPLED = 2.0**40  # rounds by about 1e-4, far below the error of sampling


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
