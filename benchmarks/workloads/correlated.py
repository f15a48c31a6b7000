"""Graphs, Markov logic, matching, and a hidden Markov model."""

import itertools
import random
from collections import defaultdict
from functools import partial

import numpy as np

import pdbsqlite
from benchmarks.workloads.registry import add, by_sql, table
from benchmarks.workloads.warehouse import by_lineage


def edges(db, n, degree=5):
    rng, nodes, pairs = random.Random(4), n // degree, set()
    while len(pairs) < n:
        a = rng.randrange(nodes)
        b = (a + rng.randint(-10, 10)) % nodes if rng.random() < 0.8 else rng.randrange(nodes)
        if a != b:
            pairs.add((a, b))
    rows = [(a, b, rng.uniform(0.05, 0.95)) for a, b in sorted(pairs)]
    table(db, "edge(a INT, b INT, p REAL, PRIMARY KEY(a, b))", rows)
    pdbsqlite.uncertain_rows(db, "edge", "p")
    return rows


def reached(_, rows):
    """Not exact: 40,000 worlds at once, one to a bit, which has a standard error of at most 0.0025."""
    rng, worlds, out = np.random.default_rng(0), 40_000, defaultdict(list)
    for a, b, p in rows:
        out[a].append((b, int.from_bytes(np.packbits(rng.random(worlds, np.float32) < p).tobytes())))
    reach, frontier = defaultdict(int, {0: (1 << worlds) - 1}), {0}
    while frontier:
        current, frontier = frontier, set()
        for a in current:
            for b, there in out[a]:
                if (more := reach[b] | reach[a] & there) != reach[b]:
                    reach[b] = more
                    frontier.add(b)
    return {(node,): bits.bit_count() / worlds for node, bits in reach.items()}


REACH = "WITH RECURSIVE r(node) AS (SELECT 0 UNION SELECT b FROM r JOIN edge ON a = node) SELECT node FROM r"
TRIANGLES = "edge x JOIN edge y ON y.a = x.b JOIN edge z ON z.a = y.b AND z.b = x.a"
for size in (1000, 10_000):
    graph = partial(edges, n=size)
    add(f"graph_reach_{size}", graph, "marginals", REACH, reached)
    add(f"graph_triangle_nodes_{size}", graph, "marginals", f"SELECT x.a FROM {TRIANGLES}",
        lambda db, _: by_lineage("x.a", TRIANGLES, dict.fromkeys("xyz", "edge"))(db, ["edge"]))  # fmt: skip
    add(f"graph_triangle_count_{size}", graph, "expectations", f"SELECT count(*) FROM {TRIANGLES}",
        by_sql(f"SELECT sum(x.p * y.p * z.p) FROM {TRIANGLES}"))  # fmt: skip


def smokers(db, n, open_world=False):
    """A fifth of the people are observed. In the open world, any pair may be friends."""
    rng = random.Random(5)
    people = ((i, rng.randint(0, 1) if rng.random() < 0.2 else None, 0) for i in range(n))
    table(db, "person(id INTEGER PRIMARY KEY, smokes INT, cancer INT)", people)
    pairs = (
        itertools.permutations(range(n), 2) if open_world else {tuple(rng.sample(range(n), 2)) for _ in range(5 * n)}
    )
    table(db, "friend(a INT, b INT, PRIMARY KEY(a, b))", sorted(pairs))
    if open_world:
        pdbsqlite.uncertain_rows(db, "friend", "0.01")
    pdbsqlite.uncertain_column(db, "person", "smokes", [0, 1], "smokes IS NULL")
    pdbsqlite.uncertain_column(db, "person", "cancer", [0, 1])
    pdbsqlite.factor(db, "priors", "SELECT -0.5 * smokes - cancer FROM person")
    pdbsqlite.factor(db, "harm", "SELECT 1.5 FROM person WHERE NOT smokes OR cancer")
    friends = "friend JOIN person x ON x.id = a JOIN person y ON y.id = b"
    pdbsqlite.factor(db, "habits", f"SELECT -1.1 FROM {friends} WHERE x.smokes <> y.smokes")


for size in (200, 1000):
    add(f"smokers_{size}", partial(smokers, n=size), "marginals", "SELECT id FROM person WHERE cancer")
    add(
        f"smokers_open_{size}",
        partial(smokers, n=size, open_world=True),
        "marginals",
        "SELECT id FROM person WHERE cancer",
    )


def matching(db, n, form, total=1):
    """Each left record has one right record, and no two the same. The forms say so in different words."""
    rng = np.random.default_rng(6)
    weight = np.exp(rng.normal(size=(n, n)) + 6 * np.eye(n)[rng.permutation(n)])
    weight *= total / weight.sum(1, keepdims=True)  # below 1, a record may stay unmatched
    table(
        db, "pair(a INT, b INT, p REAL, PRIMARY KEY(a, b))", ((a, b, float(p)) for (a, b), p in np.ndenumerate(weight))
    )
    if form == "column":
        table(db, "link(a INTEGER PRIMARY KEY, b INT)", ((a, a) for a in range(n)))
        pdbsqlite.uncertain_column(db, "link", "b", "SELECT a, b FROM pair")
        pdbsqlite.factor(db, "score", "SELECT ln(p) FROM link JOIN pair USING (a, b)")
        pdbsqlite.constraint(db, "once", "SELECT 1 FROM link x JOIN link y ON x.b = y.b AND x.a < y.a")
    else:
        pdbsqlite.uncertain_rows(db, "pair", "p", "a")
        twice = (
            "pair GROUP BY b HAVING count(*) > 1"
            if form == "having"
            else "pair x JOIN pair y USING (b) WHERE x.a < y.a"
        )
        pdbsqlite.constraint(db, "once", f"SELECT 1 FROM {twice}")
    return weight


def matched(_, weight):
    """Sums over the sets of right records that the first and the last left records take."""
    n = len(weight)
    if n > 20:
        return None
    sets = np.arange(1 << n)
    sized = [sets[np.bitwise_count(sets) == k] for k in range(n)]
    lacking = {(k, b): sized[k][sized[k] >> b & 1 == 0] for k in range(n) for b in range(n)}
    first, last = (sets == 0) * 1.0, (sets == 0) * 1.0
    for (k, b), own in lacking.items():
        first[own | 1 << b] += first[own] * weight[k, b]
        last[own | 1 << b] += last[own] * weight[n - 1 - k, b]
    return {at: weight[at] * first[own] @ last[sets[-1] ^ own ^ 1 << at[1]] / first[-1] for at, own in lacking.items()}


for size, form in itertools.product((20, 50, 200), ("column", "having", "join")):
    add(f"match_{form}_{size}", partial(matching, n=size, form=form), "marginals",
        f"SELECT a, b FROM {'link' if form == 'column' else 'pair'}", matched)  # fmt: skip
add("match_optional_200", partial(matching, n=200, form="having", total=0.9), "marginals", "SELECT a, b FROM pair")


def hidden_chain(db, n, states=50):
    rng = np.random.default_rng(7)
    move = 0.2 * rng.dirichlet(np.ones(states), states) + 0.8 * np.eye(states)
    emit = 0.5 * rng.dirichlet(np.ones(states), states) + 0.5 * np.eye(states)
    state, seen, moves, emits = 0, [], move.cumsum(1), emit.cumsum(1)
    for u, v in rng.random((n, 2)):
        state = moves[state].searchsorted(u)
        seen.append(int(emits[state].searchsorted(v)))
    table(db, "step(t INTEGER PRIMARY KEY, seen INT, state INT)", ((t, s, 0) for t, s in enumerate(seen)))
    for name, matrix in ("move", move), ("emit", emit):
        table(
            db,
            f"{name}(x INT, y INT, p REAL, PRIMARY KEY(x, y))",
            ((*at, float(p)) for at, p in np.ndenumerate(matrix)),
        )
    pdbsqlite.uncertain_column(db, "step", "state", list(range(states)))
    pdbsqlite.factor(db, "emits", "SELECT ln(p) FROM step JOIN emit ON x = state AND y = seen")
    neighbours = "step a JOIN step b ON b.t = a.t + 1"
    pdbsqlite.factor(db, "moves", f"SELECT ln(p) FROM {neighbours} JOIN move ON x = a.state AND y = b.state")
    return move, emit.T[seen]


def smoothed(data):
    move, likelihood = data
    forward, backward = likelihood.copy(), np.ones_like(likelihood)
    for t in range(1, len(forward)):
        forward[t] *= forward[t - 1] @ move / forward[t - 1].sum()
        backward[-t - 1] = move @ (backward[-t] * likelihood[-t]) / backward[-t].sum()
    return forward * backward / (forward * backward).sum(1, keepdims=True)


for size in (10_000, 100_000):
    chain = partial(hidden_chain, n=size)
    add(f"hmm_state_{size}", chain, "marginals", "SELECT t FROM step WHERE state = 7",
        lambda _, data: {(t,): p for t, p in enumerate(smoothed(data)[:, 7])})  # fmt: skip
    add(f"hmm_time_{size}", chain, "expectations", "SELECT state, count(*) FROM step GROUP BY state",
        lambda _, data: {(k,): total for k, total in enumerate(smoothed(data).sum(0))})  # fmt: skip
    add(f"hmm_path_{size}", chain, "most_likely", "SELECT t, state FROM step")
