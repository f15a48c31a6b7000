"""What has been checked of one declaration's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import Flags, Ints
from pdbsqlite._variables.spelling import spelled_value


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed:
    name: str
    keys: list[Any]
    values: list[Any]
    positions: Ints
    partners: Ints  # the second row, where a fact is about two

    def refusal(self, place: int, reason: str) -> Error:
        fact = f"{self.name} is {spelled_value(self.values[place])} for the key {spelled_value(self.keys[place])}"
        return Error(f"the observation that {fact} is impossible: {reason}")

    def flags(self) -> Flags:
        for place in (at for at, value in enumerate(self.values) if value not in (0, 1)):
            raise self.refusal(place, "the value must be 1 or 0")
        return np.array(self.values, bool)
