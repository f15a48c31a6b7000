"""A count or a sum over the whole of a table, kept as each partition's own. Its distribution is their convolution.

The atoms of one unit then exclude each other, and what they leave of 1 is the chance that it adds nothing.
"""

import json
from dataclasses import replace

import apsw
import numpy as np

from pdbsqlite._analysis.syntax import Expr, Select, phrase
from pdbsqlite._control import current_control
from pdbsqlite._estimation.diagnostics import standard_error
from pdbsqlite._graph.distributions import ROUNDING
from pdbsqlite._graph.ragged import Ints, Ragged, Reals, chain, indices, where
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.totals import aggregated
from pdbsqlite._native.sums import convolve
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import Collation
from pdbsqlite._views.atoms import Estimate
from pdbsqlite._views.layout import to_json

_NEGLIGIBLE = 1e-30  # chosen: a total that is less likely has no row
_MOST_POINTS, _MOST_WORK = 2**22, 2e9  # 64 MB; and about a second, in points times partitions
_DEVIATIONS = 24  # across what is not negligible of a bell curve


def total_of(select: Select) -> Expr | None:
    """The aggregate, if the query is nothing but one such count or sum."""
    core = select.cores[0]
    if len(select.cores) > 1 or select.limit or len(core.outputs) > 1 or core.group or core.having or core.rows:
        return None
    call = core.outputs[0].bare
    is_additive = call.kind == "aggregate" and call.op in ("count", "sum")
    return call if is_additive and "DISTINCT" not in call.parts and not call.clause("order") else None


def summands(select: Select, total: Expr) -> Select:
    """What each row adds."""
    added = aggregated(total) if total.op == "sum" else phrase(aggregated(total), "IS NOT NULL")
    return Select([replace(select.cores[0], outputs=[added], is_aggregate=False, distinct=False)])


def can_add(lineage: Layered | None) -> bool:
    """Whether the rows (sum, partition) hold whole numbers that are close enough together to convolve."""
    if lineage is None:
        return False
    sums, partition = lineage.rows[0].tolist(), lineage.rows[1].equal_codes(Collation(None))
    if not set(map(type, sums)) <= {int, type(None)}:
        return False
    reach = np.zeros(len(lineage.rows[1].values))
    np.maximum.at(reach, partition, [abs(float(own or 0)) for own in sums])
    points = min(2 * reach.sum(), _DEVIATIONS * float(np.linalg.norm(reach)))
    return bool(points <= _MOST_POINTS and points * len(reach) <= _MOST_WORK)


def combined(db: apsw.Connection, view: int, function: str, floor: float) -> dict[str, Estimate]:
    """A sampled total is given the error that it would have from as many whole worlds, which is at least its own."""
    listing = "SELECT unit, answer, probability, variance, floor FROM main.pdb_view_atoms WHERE view = ? ORDER BY 1, 2"
    units, answers, *numbers = list(zip(*run(db, listing, (view,)))) or [()] * 5
    chance, variance, floors = np.array(numbers, float)
    parsed = {answer: json.loads(answer)[0] for answer in set(answers)}
    value = np.array(list(map(parsed.__getitem__, answers)), float)  # NaN for NULL
    _, unit = np.unique(np.array(units, np.int64), return_inverse=True)
    count = int(unit.max(initial=-1)) + 1
    # Each of a unit's atoms may have been estimated by itself.
    chance = chance / np.maximum(np.bincount(unit, chance, count), 1)[unit]
    adds = where(~np.isnan(value) & (chance > 0))
    nothing = 1 - np.bincount(unit[adds], chance[adds], count)
    nothing[nothing < ROUNDING] = 0
    least, mass = _convolved(
        chain([unit[adds], indices(count)]),
        np.append(value[adds], 0 * nothing),
        np.append(chance[adds], nothing),
        count,
    )
    found: dict[int | None, float] = dict(zip(range(least, least + len(mass)), mass.tolist()))
    if function == "sum":
        found[None] = null = float(np.prod(nothing))
        found[0] = zero if (zero := found.get(0, 0) - null) > ROUNDING * (count + 1) ** 0.5 * null else 0
    is_measured = (chance > 0) & (chance < 1)
    one_sample = (variance / np.where(is_measured, chance * (1 - chance), np.inf)).max(initial=0)
    least_error = np.array(max(floor, floors.max(initial=0)))
    totals = [total for total, own in found.items() if own >= _NEGLIGIBLE]
    chances = np.minimum([found[total] for total in totals], 1)
    errors = standard_error(chances * (1 - chances) * one_sample, least_error)
    return {
        to_json([total]): Estimate((total,), *own) for total, *own in zip(totals, chances.tolist(), errors.tolist())
    }


def _convolved(unit: Ints, value: Reals, chance: Reals, count: int) -> tuple[int, Reals]:
    possible = where(chance > 0)
    blocks = Ragged.grouping(unit[possible], count)
    values, room = blocks.holding(value[possible[blocks.data]]), 1024
    while True:
        current_control().check()
        least, mass = convolve(values, chance[possible[blocks.data]], _NEGLIGIBLE**1.5, room)
        if len(mass):
            return least, mass
        room *= 8
