"""A count or a sum that is kept as each unit's own. Its distribution in each group is their convolution."""

import json
import math
from dataclasses import replace

import apsw
import numpy as np

from pdbsqlite._analysis.syntax import Expr, Select, phrase
from pdbsqlite._analysis.totals import Total, total_of
from pdbsqlite._estimation.unit_atoms import AtomChances, added
from pdbsqlite._graph import adding
from pdbsqlite._graph.ragged import ints
from pdbsqlite._lineage.layered import Layered
from pdbsqlite._lineage.totals import aggregated
from pdbsqlite._sql.statement import run
from pdbsqlite._sql.values import Coded, Collation, Row, row_order_key
from pdbsqlite._views.atoms import Estimate, Speller
from pdbsqlite._views.definition import View
from pdbsqlite._views.layout import from_json


def whole_total(select: Select) -> Expr | None:
    """The aggregate, if the query is nothing but one count or sum that can be taken partition by partition."""
    core, total = select.cores[0], total_of(select)
    if total is None or total.is_grouped or len(core.outputs) > 1:
        return None
    return None if "DISTINCT" in core.outputs[0].bare.parts else core.outputs[0].bare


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
    return adding.can_add(np.zeros(len(reach), int), reach, np.array([2 * reach.sum()]))


def combined(db: apsw.Connection, view: View, total: Total) -> dict[str, Estimate]:
    listing = """SELECT unit, coalesce(spelling, answer), probability, variance, floor FROM main.pdb_view_atoms
                 WHERE view = ? ORDER BY unit, answer"""
    units, spellings, *numbers = list(zip(*run(db, listing, (view.id,)))) or [()] * 5
    speller, place, spelled = Speller(view.columns), total.place, Coded.of(spellings)
    rows = [tuple(map(from_json, json.loads(own))) for own in spelled.values]

    def with_total(row: Row, value: float) -> Row:
        return (*row[:place], None if math.isnan(value) else int(value), *row[place + 1 :])

    groups = Coded.of(speller.answer(with_total(row, math.nan)) for row in rows)
    examples = dict(sorted(zip(groups.codes.tolist(), rows), key=lambda own: row_order_key(own[1]), reverse=True))
    found = added(
        groups.codes[spelled.codes],
        ints(np.unique(np.array(units, np.int64), return_inverse=True)[1]),
        np.array([row[place] for row in rows], float)[spelled.codes],
        AtomChances(*np.array(numbers, float)),
        total,
        view.floor,
    )
    estimates = (
        Estimate(with_total(examples.get(group, (None,)), value), *own)
        for group, value, *own in zip(*(array.tolist() for array in found))
    )
    return {speller.answer(own.row): own for own in estimates}
