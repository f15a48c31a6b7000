"""NumPy's scalars as SQL values. They have buffers, so SQLite's drivers would store them as blobs."""

from typing import Any

import numpy as np

PLAIN = frozenset({int, float, str, bytes, type(None)})


def plain(value: Any) -> Any:
    """Anything else is left as it is, an array too."""
    if type(value) in PLAIN:
        return value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, np.datetime64 | np.timedelta64):
        if np.isnat(value):
            return None
        return (
            str(value).replace("T", " ") if isinstance(value, np.datetime64) else float(value / np.timedelta64(1, "s"))
        )
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic):
        return value.item()
    return None if type(value).__name__ in ("NAType", "NaTType") else value  # pandas' missing values


def plain_bindings(bindings: Any) -> Any:
    if type(bindings) in (tuple, list):
        return bindings if PLAIN.issuperset(map(type, bindings)) else list(map(plain, bindings))
    if type(bindings) is dict:
        is_plain = PLAIN.issuperset(map(type, bindings.values()))
        return bindings if is_plain else {name: plain(value) for name, value in bindings.items()}
    is_row = isinstance(bindings, tuple | list | np.ndarray | np.void)
    return list(map(plain, bindings)) if is_row else bindings
