"""Declaring a model. Each call joins the caller's transaction, and changes nothing if it fails."""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import apsw
from numpy.typing import ArrayLike, NDArray

from pdbsqlite._api.session import session_of
from pdbsqlite._api.views import drop_view
from pdbsqlite._catalog import observations, priors, store
from pdbsqlite._catalog.model import Model
from pdbsqlite._catalog.store import Declaration
from pdbsqlite._control import Control
from pdbsqlite._errors import Error, ModelWarning
from pdbsqlite._grounding.grounding import ground
from pdbsqlite._grounding.traps.logarithms import takes_logarithms, warn_of_logarithms
from pdbsqlite._grounding.traps.table_rules import warn_of_table_rules
from pdbsqlite._grounding.variables import ground_variables
from pdbsqlite._kinds import KINDS
from pdbsqlite._options import Common, sql_value
from pdbsqlite._sql.quoting import fold
from pdbsqlite._sql.schema import Schema
from pdbsqlite._sql.statement import checked_text, run
from pdbsqlite._sql.transactions import reading
from pdbsqlite._variables.declared import find_column, find_table
from pdbsqlite._variables.reader import BadWeight, Reader

# A factor is tried out when it is declared only if that is quick. Otherwise the first question finds its faults.
_TRIAL_ROWS = 2000
_TRIAL = Common(max_table=4096, max_matches=20_000)


def uncertain_column(
    db: apsw.Connection,
    table: str,
    column: str,
    domain: str | Sequence[Any] | NDArray[Any],
    where: str | None = None,
    *,
    probabilities: ArrayLike | None = None,
) -> str:
    """Makes each row's field a variable. `domain` is a sequence of values, a JSON array or a SELECT.

    `probabilities` has a row for each row of the table, in key order, and a column for each value of `domain`.
    """
    session, values = session_of(db), _listed(domain)
    relation = find_table(Schema(db), table)
    own = find_column(relation, column).name
    name = f"{relation.name}.{own}"

    def declare(text: object) -> str:
        definition = {"table": relation.name, "column": own, "domain": text, "where": where}
        return _declare(db, Declaration(name, "column", definition))

    if probabilities is None:
        if any(isinstance(value, bytes) for value in values or ()):
            raise Error("a domain with blobs must be given as a SELECT")
        return declare(domain if values is None else json.dumps(values))
    if not values:
        raise Error(f"with probabilities, the domain of {name} must be a sequence of classes")
    with session.writing(db):
        priors.put(db, name, relation, values, probabilities)
        return declare(priors.domain_of(name, relation))


def _listed(domain: object) -> list[Any] | None:
    """The values of a sequence, an array or a series. None for anything else."""
    listing = next(
        (getattr(domain, name) for name in ("tolist", "to_list", "to_pylist") if hasattr(domain, name)), None
    )
    values = domain if listing is None else listing()
    if not isinstance(values, Sequence) or isinstance(values, str | bytes):
        return None
    return [sql_value(value, "the domain") for value in values]


def uncertain_rows(db: apsw.Connection, table: str, probability: str | float, key: str | None = None) -> str:
    """Makes each row exist with `probability`, an SQL expression. Rows with an equal `key` exclude each other."""
    session_of(db)
    relation = find_table(Schema(db), table)
    expression = repr(float(probability)) if isinstance(probability, Real) else probability
    return _declare(
        db, Declaration(relation.name, "rows", {"table": relation.name, "probability": expression, "key": key})
    )


def uncertain_clusters(db: apsw.Connection, table: str, column: str) -> str:
    """Groups the table's rows. In a world, `column` holds the smallest rowid of each row's cluster."""
    session_of(db)
    relation = find_table(Schema(db), table)
    name = find_column(relation, column).name
    return _declare(db, Declaration(f"{relation.name}.{name}", "clusters", {"table": relation.name, "column": name}))


def uncertain_number(db: apsw.Connection, table: str, column: str, distribution: str, where: str | None = None) -> str:
    """Makes each row's field a number. `distribution` is a call over its stored values, such as normal(reading, 2)."""
    session_of(db)
    relation = find_table(Schema(db), table)
    own = find_column(relation, column).name
    definition = {"table": relation.name, "column": own, "distribution": distribution, "where": where}
    return _declare(db, Declaration(f"{relation.name}.{own}", "number", definition))


def factor(db: apsw.Connection, name: str, select: str) -> str:
    """Every row of `select` adds its number to a world's log-probability."""
    return _declare(db, Declaration(name, "factor", {"select": select}))


def feature(db: apsw.Connection, name: str, select: str) -> str:
    """Every row of `select` adds the weight that pdb_weights holds for it."""
    return _declare(db, Declaration(name, "feature", {"select": select}))


def constraint(db: apsw.Connection, name: str, select: str) -> str:
    """A world in which `select` returns a row is impossible."""
    return _declare(db, Declaration(name, "constraint", {"select": select}))


def drop(db: apsw.Connection, name: str) -> str:
    """Removes a declaration with its weights or observations, or a maintained view with its table and triggers."""
    session = session_of(db)
    checked_text(name, "the name")
    with session.writing(db, is_simple=True):
        names = [declaration.name for declaration in store.declarations(db)]
        alike = [name] if name in names else [other for other in names if fold(other) == fold(name)]
        if name not in names and (dropped := drop_view(db, name)) is not None:
            return dropped
        if len(alike) != 1:
            raise Error(f"there is no declaration or maintained view named {name!r}")
        store.remove(db, alike[0])
        priors.remove(db, alike[0])
        observations.remove(db, alike[0])
    return alike[0]


def check_rows(db: apsw.Connection, table: str) -> None:
    """Raises what declaring the table's variables again would."""
    with session_of(db).asking(), reading(db), warnings.catch_warnings(action="ignore", category=ModelWarning):
        for declaration in store.declarations(db):
            if fold(str(declaration.definition.get("table"))) == fold(table):
                _check(db, declaration)


def _declare(db: apsw.Connection, declaration: Declaration) -> str:
    session = session_of(db)
    if not checked_text(declaration.name, "the name"):
        raise Error("the name must not be empty")
    with session.asking(), reading(db):
        _check(db, declaration)
    with session.writing(db, is_simple=True):
        store.put(db, declaration)
        if not priors.are_read_by(declaration):
            priors.remove(db, declaration.name)
    return declaration.name


def _check(db: apsw.Connection, declaration: Declaration) -> None:
    """Declarations that have broken since they were made do not stand in the way of this one."""
    schema = Schema(db)
    alone = Model(schema, [], KINDS)
    alone.add(declaration)
    if quoted := alone.quoted_columns(alone.texts):
        declaration.definition["quoted"] = quoted
    model = Model(schema, [], KINDS)
    for other in store.declarations(db):
        if other.kind not in store.FACTOR_KINDS and other.name != declaration.name:
            with suppress(Error, KeyError):
                model.add(other)
    model.add(declaration)
    model.check_certain_inputs()
    if declaration.kind not in store.FACTOR_KINDS:
        _try_variables(Reader(schema, Common(max_domain=2**31), Control(db)), alone)
    elif declaration.kind != "constraint" and _is_small(model):
        _try_factor(Reader(schema, _TRIAL, Control(db)), model)


def _try_variables(reader: Reader, alone: Model) -> None:
    variables, _ = ground_variables(reader, alone, {})
    for declaration in store.declarations(reader.db):
        if declaration.kind in store.FACTOR_KINDS:
            with suppress(Error, KeyError):
                alone.add(declaration)
    warn_of_table_rules(reader, alone, variables)


def _try_factor(reader: Reader, model: Model) -> None:
    (own,) = model.factors
    try:
        if own.kind == "factor":
            if not (grounding := ground(reader, model, {}, [own])).on_numbers:
                warn_of_logarithms(reader, model, grounding.variables, own)
        elif takes_logarithms(model.schema, own):
            warn_of_logarithms(reader, model, ground_variables(reader, model, {})[0], own)
    except BadWeight:
        raise
    except Error:
        pass  # the model may be unfinished, and the limits here are not the user's


def _is_small(model: Model) -> bool:
    tables = {*model.tables, *model.schema.reach(*model.texts).relations}
    sql = f"SELECT count(*) FROM (SELECT 1 FROM {{}} LIMIT {_TRIAL_ROWS})"
    return (
        sum(run(model.schema.db, sql.format(table.qualified)).get for table in tables if table.kind == "table")
        < _TRIAL_ROWS
    )
