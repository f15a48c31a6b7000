"""Recognises a query whose only aggregate is a count or a sum that it shows as it is."""

from typing import NamedTuple

from pdbsqlite._analysis.syntax import Select


class Total(NamedTuple):
    function: str  # count or sum
    place: int  # among the columns
    is_grouped: bool


def total_of(select: Select) -> Total | None:
    core = select.cores[0]
    if len(select.cores) > 1 or select.limit or core.having or core.rows or core.has_window:
        return None
    places = [k for k, output in enumerate(core.outputs) if any(node.kind == "aggregate" for node in output.walk())]
    call = core.outputs[places[0]].bare if len(places) == 1 else None
    if call is None or call.kind != "aggregate" or call.op not in ("count", "sum") or call.clause("order"):
        return None
    return Total(call.op, places[0], bool(core.group))
