"""Stores a network as tables, and declares its model with the public calls."""

import itertools

import apsw

import pdbsqlite
from pdbsqlite._files.network import Factor, Network
from pdbsqlite._files.tables import create_table
from pdbsqlite._sql.quoting import quote_name


def import_network(db: apsw.Connection, network: Network, table: str = "variable") -> None:
    """Create `table(name, value)` and, named after it, the tables of its states, evidence and factors."""
    kind = "INTEGER" if isinstance(next(iter(network.states)), int) else "TEXT"
    columns = {"name": kind, "value": kind}
    states, observed = f"{table}_state", f"{table}_observed"
    by_arity: dict[int, dict[int, Factor]] = {}
    for number, factor in enumerate(network.factors):
        by_arity.setdefault(len(factor.scope), {})[number] = factor
    with db:
        create_table(db, table, columns, ((name, network.evidence.get(name)) for name in network.states), ["name"])
        create_table(db, states, columns, ((name, x) for name, domain in network.states.items() for x in domain))
        create_table(db, observed, {"name": kind}, ((name,) for name in network.evidence), ["name"])
        pdbsqlite.uncertain_column(
            db,
            table,
            "value",
            f"SELECT name, value FROM {quote_name(states)}",
            where=f"name NOT IN (SELECT name FROM {quote_name(observed)})",
        )
        for arity, factors in sorted(by_arity.items()):
            _import_factors(db, network, table, kind, arity, factors)


def _import_factors(
    db: apsw.Connection, network: Network, table: str, kind: str, arity: int, factors: dict[int, Factor]
) -> None:
    """One SELECT serves every factor of an arity. Factors with equal entries share them, as a potential."""
    scope_table, entry_table = f"{table}_scope{arity}", f"{table}_entry{arity}"
    potentials: dict[tuple[tuple[tuple[int | str, ...] | range, ...], tuple[float, ...]], int] = {}
    scopes = []
    for number, (scope, log_weights) in factors.items():
        domains = tuple(network.states[name] for name in scope)
        scopes.append((number, potentials.setdefault((domains, log_weights), len(potentials)), *scope))
    entries = (
        (potential, *values, log_weight)
        for (domains, log_weights), potential in potentials.items()
        for values, log_weight in zip(itertools.product(*domains), log_weights)
    )
    variables = {f"v{i}": kind for i in range(arity)}
    key = {"potential": "INTEGER"} | {f"x{i}": kind for i in range(arity)}
    create_table(db, scope_table, {"factor": "INTEGER PRIMARY KEY", "potential": "INTEGER"} | variables, scopes)
    create_table(db, entry_table, key | {"log_weight": "REAL"}, entries, list(key))
    joins = " ".join(f"JOIN {quote_name(table)} a{i} ON a{i}.name = s.v{i}" for i in range(arity))
    matches = " AND ".join(f"e.x{i} = a{i}.value" for i in range(arity))
    pdbsqlite.factor(
        db,
        f"{table}_factor{arity}",
        f"SELECT e.log_weight FROM {quote_name(scope_table)} s {joins} "
        f"JOIN {quote_name(entry_table)} e ON e.potential = s.potential AND {matches}",
    )
