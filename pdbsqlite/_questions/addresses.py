"""Variables as Python code names them: by a declaration's name and a row's key."""

from collections.abc import Hashable
from typing import Any

from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import indices
from pdbsqlite._variables.numbered import Variables
from pdbsqlite._variables.plate import Plate

Address = tuple[str, Hashable]


class Addresses:
    def __init__(self, variables: Variables) -> None:
        self.plates = variables.named
        self._keys: dict[str, tuple[list[Any], dict[Any, int]]] = {}

    def _listed(self, name: str) -> tuple[list[Any], dict[Any, int]]:
        if name not in self._keys:
            if name not in self.plates:
                raise Error(f"nothing uncertain is named {name!r}; the names are {', '.join(self.plates)}")
            rows = self.plates[name].rows
            keys = [key[0] if len(key) == 1 else key for key in rows.keys(indices(len(rows)))]
            self._keys[name] = keys, {key: position for position, key in enumerate(keys)}
        return self._keys[name]

    def keys(self, name: str) -> list[Any]:
        return self._listed(name)[0]

    def find(self, address: Address) -> tuple[Plate, int, int]:
        """The plate, the row's position and its variable."""
        if not isinstance(address, tuple | list) or len(address) != 2:
            raise Error(f"a variable is named by a declaration and a row's key, as in ('t.label', 7), not {address!r}")
        name, key = address
        position = self._listed(name)[1].get(key)
        if position is None:
            raise Error(f"{name} has no row with the key {key!r}")
        found = self.plates[name]
        return found, position, found.variable_at(position)
