"""A graphical model as a file describes it, whatever the format."""

from dataclasses import dataclass, field
from typing import NamedTuple

Name = int | str

# A few words of a file can ask for this many rows, so there is a bound.
MOST_ENTRIES = 10_000_000
# SQLite joins at most 64 tables, and a factor takes two besides one a variable.
MOST_ARGUMENTS = 62


class Factor(NamedTuple):
    scope: tuple[Name, ...]
    log_weights: tuple[float, ...]  # the last variable changes fastest


@dataclass
class Network:
    states: dict[Name, tuple[Name, ...] | range] = field(default_factory=dict)
    factors: list[Factor] = field(default_factory=list)
    evidence: dict[Name, Name] = field(default_factory=dict)
