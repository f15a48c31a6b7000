"""A factor that neither a graph nor one space can hold. It is run whole whenever its variables change."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pdbsqlite._graph.ragged import Ints

_MOST_KEPT_BYTES = 1 << 27  # chosen to bound memory


@dataclass(eq=False)
class Spanning:
    name: str
    variables: Ints
    weigh: Callable[[Ints], float]
    on_caller: bool = False
    kept: dict[bytes, float] = field(default_factory=dict)

    def log_weight(self, world: Ints) -> float:
        values, kept = world[self.variables], self.kept
        key = values.tobytes()
        if key not in kept:
            if len(kept) * (len(key) + 100) > _MOST_KEPT_BYTES:
                kept = self.kept = {}
            kept[key] = self.weigh(values)
        return kept[key]
