"""Numbers the parameters: one for each key of each feature."""

import numpy as np

from pdbsqlite._catalog.model import Factor
from pdbsqlite._graph.ragged import Ints, flags_of


class KeyNumbering:
    """Serves as grounding's `number_keys`."""

    def __init__(self) -> None:
        self.features: dict[str, dict[str, int]] = {}  # feature -> key -> parameter
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __call__(self, feature: Factor, keys: list[str]) -> Ints:
        known = self.features.setdefault(feature.name, {})
        new = [key for key in dict.fromkeys(keys) if key not in known]
        known.update(zip(new, range(self._count, self._count + len(new))))
        self._count += len(new)
        return np.fromiter(map(known.__getitem__, keys), np.int32, len(keys))

    def features_of(self, parameters: Ints) -> list[str]:
        """Those with a key among these parameters."""
        is_listed = flags_of(parameters, self._count)
        return [name for name, known in self.features.items() if is_listed[list(known.values())].any()]
