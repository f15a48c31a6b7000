"""Variables as Python code names them: by a declaration's name and a row's key."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pdbsqlite._catalog.model import Model
from pdbsqlite._errors import Error
from pdbsqlite._graph.ragged import indices
from pdbsqlite._grounding.fields import Field
from pdbsqlite._grounding.presence import Presence
from pdbsqlite._grounding.variables import Variables
from pdbsqlite._sql.values import as_stored

Address = tuple[str, Hashable]


class Addresses:
    def __init__(self, model: Model, variables: Variables) -> None:
        self._declared: dict[str, Field | Presence] = {}
        for relation, table in model.tables.items():
            self._declared.update({own.name: variables.fields[relation, name] for name, own in table.columns.items()})
            if table.rows is not None:
                self._declared[table.rows.name] = variables.presence[relation]
        self._keys: dict[str, tuple[list[Any], dict[Any, int]]] = {}

    def _listed(self, name: str) -> tuple[list[Any], dict[Any, int]]:
        if name not in self._keys:
            if name not in self._declared:
                raise Error(f"nothing uncertain is named {name!r}; the names are {', '.join(self._declared)}")
            rows = self._declared[name].rows
            keys = [key[0] if len(key) == 1 else key for key in rows.keys(indices(len(rows)))]
            self._keys[name] = keys, {key: position for position, key in enumerate(keys)}
        return self._keys[name]

    def keys(self, name: str) -> list[Any]:
        return self._listed(name)[0]

    def find(self, address: Address) -> tuple[Field | Presence, int, int]:
        """The declaration, the row's position and its variable."""
        if not isinstance(address, tuple | list) or len(address) != 2:
            raise Error(f"a variable is named by a declaration and a row's key, as in ('t.label', 7), not {address!r}")
        name, key = address
        position = self._listed(name)[1].get(key)
        if position is None:
            raise Error(f"{name} has no row with the key {key!r}")
        found = self._declared[name]
        return (
            found,
            position,
            int(found.variable[position]) if isinstance(found, Presence) else found.first_variable + position,
        )


def value_of(found: Field | Presence, position: int, choice: int) -> Any:
    if isinstance(found, Presence):
        return bool(found.pick[position] == choice)
    return found.values[found.domains.data[found.domains.start[found.domain[position]] + choice]]


def domain_of(field: Field, position: int) -> list[Any]:
    return [field.values[code] for code in field.domains[field.domain[position]].tolist()]


def choice_for(field: Field, position: int, value: Any) -> int | None:
    domain = domain_of(field, position)
    if isinstance(value, np.generic):
        value = value.item()
    if value not in domain and isinstance(value, str | int | float):
        (value,) = as_stored([value], field.column.type.affinity)
    return domain.index(value) if value in domain else None
