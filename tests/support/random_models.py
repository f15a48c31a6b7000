"""Small random models and queries, full of NULLs, mixed types and collations."""

import json
import random

from worlds import Model

LABELS = ["a", "b", "c"]

FACTORS = [
    "SELECT {w} FROM t WHERE x = '{l}'",
    "SELECT w * (x = '{l}') FROM t",
    "SELECT {w} FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.x = b.x",
    "SELECT {w} FROM t a, t b WHERE a.g = b.g AND a.id < b.id AND a.x = b.x",
    "SELECT {w} FROM t a, t b WHERE a.id > b.id AND a.x < b.x",
    "SELECT {w} FROM t a JOIN t b USING (s) WHERE a.id <> b.id AND a.x = '{l}' AND b.x <> '{m}'",
    "SELECT {w} / 2 FROM t a, t b WHERE a.x <= b.x AND b.x = '{l}'",
    "SELECT {w} FROM t a, t b WHERE a.w <= b.w AND a.x = '{l}' AND b.x = '{m}'",
    "SELECT {w} FROM t a, t b, t c WHERE b.id = a.id + 1 AND c.id = b.id + 1 AND a.x = c.x AND b.x <> a.x",
    "SELECT k.weight FROM t JOIN k ON k.label = t.x AND k.s = t.s",
    "SELECT coalesce(k.weight, {w}) FROM t LEFT JOIN k ON k.label = t.x AND k.s = t.s",
    "SELECT (SELECT max(weight) FROM k WHERE label = x) FROM t",
    "SELECT {w} FROM t a LEFT JOIN t b ON b.id = a.id + 2 WHERE a.x = coalesce(b.x, '{l}')",
    "SELECT {w} * (y = '1') FROM t WHERE x <> '{l}'",
    "SELECT {w} FROM v WHERE label = '{l}'",
    "SELECT {w} FROM e JOIN t ON t.id = e.t WHERE t.x = '{l}'",
    "SELECT {w} FROM e a JOIN e b ON a.t <= b.t",
    "SELECT {w} * abs(count(*) - 2) FROM t WHERE x = '{l}'",
    "SELECT {w} FROM t GROUP BY x HAVING count(*) > 1",
    "SELECT {w} * count(DISTINCT x) FROM t",
    "SELECT {w} FROM t WHERE NOT EXISTS (SELECT 1 FROM e WHERE e.t = t.id)",
    "SELECT {w} FROM t a WHERE (SELECT count(*) FROM t b WHERE b.x = a.x) = 2",
    "SELECT {w} FROM t WHERE x = '{l}' UNION ALL SELECT 0.5 FROM e",
    "SELECT DISTINCT {w} FROM t WHERE x = '{l}'",
    "SELECT {w} * (lag(x) OVER (ORDER BY id) = x) FROM t",
    "SELECT {w} FROM t LEFT JOIN e ON e.t = t.id WHERE e.id IS NULL AND x = '{l}'",
]
CONSTRAINTS = [
    "SELECT 1 FROM t a JOIN t b ON b.id = a.id + 1 WHERE a.x = '{l}' AND b.x = '{m}'",
    "SELECT count(*) FROM t WHERE x = '{l}' HAVING count(*) > 2",
    "SELECT count(*) FROM t WHERE x = '{l}' GROUP BY g HAVING count(*) > 1",
    "SELECT 1 FROM e JOIN t ON t.id = e.t WHERE t.x = '{l}'",
]
FEATURES = ["SELECT s, x FROM t", "SELECT a.x, b.x FROM t a, t b WHERE a.id < b.id", "SELECT x, w AS pdb_value FROM t"]
FEATURES += ["SELECT x, min(count(*), 2) FROM t GROUP BY x", "SELECT max(x) FROM t"]
EVIDENCE = [
    "SELECT 1 FROM t WHERE x = '{l}'",
    "SELECT 1 FROM t a, t b WHERE a.id = 1 AND a.x = '{l}' AND b.id = 3 AND b.x <> '{m}'",
    "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM t WHERE x = '{l}') AND EXISTS (SELECT 1 FROM e)",
    "SELECT count(*) FROM t WHERE x = '{l}' HAVING count(*) = 2",
    "SELECT x FROM t GROUP BY x HAVING count(*) = 2",
    "SELECT 1 WHERE (SELECT x FROM t WHERE id = 2) = '{l}'",
    "SELECT x FROM t WHERE id = 1 INTERSECT SELECT x FROM t WHERE id = 2",
]

CONDITIONS = [
    "{t}x = '{l}'",
    "{t}x <> '{l}'",
    "{t}y = '1'",
    "{t}y IS NULL",
    "{t}s = 'q'",
    "{t}g = 1",
    "{t}w > 0",
    "{t}id < 3",
]
CONDITIONS += [
    "({t}x = '{l}' OR {t}g IS NULL)",
    "{t}x IN ('a', 'b')",
    "{t}x || {t}g = '{l}1'",
    "NOT {t}y BETWEEN 0 AND 1",
]
VALUES = [
    "{t}id",
    "{t}x",
    "{t}y",
    "{t}s",
    "{t}g",
    "{t}w",
    "{t}y + {t}g",
    "upper({t}x)",
    "{t}y = '1'",
    "CAST({t}y AS TEXT)",
]
TOTALS = [
    "count(*)",
    "count({t}y)",
    "sum({t}y)",
    "sum({t}w)",
    "total({t}g)",
    "avg({t}w)",
    "count(*) FILTER (WHERE {c})",
]
TOTALS += ["sum({t}x = '{l}')", "avg({t}y)", "sum({t}x)"]
OTHER_TOTALS = [
    "min({t}x)",
    "max({t}y)",
    "max({t}w)",
    "count(DISTINCT {t}x)",
    "count(DISTINCT {t}s)",
    "sum(DISTINCT {t}y)",
]

COMPILED = [
    "SELECT {v} FROM t WHERE {c}",
    "SELECT DISTINCT {v}, {v2} FROM t WHERE {c} AND {c2} ORDER BY 1",
    "SELECT {av}, {bv} FROM t a JOIN t b ON a.g = b.g WHERE {ac} AND {bc}",
    "SELECT a.id, b.id FROM t a JOIN t b USING (x) WHERE a.id < b.id",
    "SELECT {bv} FROM t a, t b WHERE a.s = b.s AND a.x = '{l}' AND b.x = '{m}'",
    "SELECT k.weight, t.id FROM t JOIN k ON k.label = t.x",
    "SELECT t.id, k.weight FROM t LEFT JOIN k ON k.label = t.x AND k.s = t.s",
    "SELECT a.x, b.x FROM t a LEFT JOIN t b ON b.id = a.id + 1 WHERE {ac}",
    "SELECT label, ident FROM v WHERE label <> '{l}'",
    "WITH u AS (SELECT * FROM t WHERE {c}) SELECT a.x FROM u a, u b WHERE a.id = b.id + 1",
    "SELECT e.id, {av} FROM e JOIN t a ON a.id = e.t WHERE {ac}",
    "SELECT a.t FROM e a, e b WHERE a.t <= b.t",
    "SELECT {a} FROM t WHERE {c}",
    "SELECT {a}, {a2} FROM t",
    "SELECT count(*), sum(p) FROM e",
    "SELECT g, {a} FROM t WHERE {c} GROUP BY g",
    "SELECT s FROM t GROUP BY s HAVING {a} > 1",
    "SELECT x AS label, {a} FROM t GROUP BY label HAVING count(*) < 3",
    "SELECT y + 1, count(*) * 2 FROM t GROUP BY 1",
    "SELECT a.id, a.g, count(*) FROM t a JOIN t b ON a.g = b.g WHERE {bc} GROUP BY a.id, a.g",
    "SELECT {av} FROM t a WHERE (SELECT count(*) FROM t b WHERE b.x = '{l}' AND a.g = b.g)"
    " = (SELECT count(*) FROM t b WHERE b.x = '{m}' AND a.g = b.g)",
    "SELECT a.id, (SELECT coalesce({ba}, -1) FROM t b WHERE b.x = a.x) FROM t a WHERE {ac}",
    "SELECT {av} FROM t a WHERE NOT EXISTS (SELECT 1 FROM t b WHERE b.s = a.s AND b.id <> a.id AND {bc})",
    "SELECT id FROM t WHERE EXISTS (SELECT * FROM e WHERE e.t = t.id) OR {c}",
    "SELECT 1 WHERE (SELECT total(p) FROM e) > (SELECT count(*) FROM t WHERE {c}) / 4.0",
]
MAINTAINED = [
    "SELECT {o} FROM t WHERE {c}",
    "SELECT g, {o}, {a} FROM t GROUP BY g",
    "SELECT count(DISTINCT x) FROM t GROUP BY s HAVING avg(y) > 1",
    "SELECT a.x, {bo} FROM t a JOIN t b ON a.x = b.x AND a.id <> b.id GROUP BY a.x",
    "SELECT {v} FROM t WHERE x IN (SELECT b.x FROM t b WHERE {bc})",
    "SELECT id FROM t WHERE y NOT IN (SELECT b.y FROM t b WHERE b.x = '{l}')",
    "SELECT id FROM t WHERE id IN (SELECT t FROM e)",
    "SELECT a.id FROM t a WHERE a.y >= (SELECT max(b.y) FROM t b WHERE b.g = a.g)",
    "SELECT g FROM t WHERE {c} {set} SELECT y FROM t WHERE {c2}",
    "SELECT x FROM t WHERE {c} {set} SELECT x FROM t WHERE {c2} {set2} SELECT 'a'",
    "SELECT s FROM t WHERE {c} {set} SELECT s FROM t WHERE {c2}",
    "SELECT t.id, e.id FROM t LEFT JOIN e ON e.t = t.id AND t.x = '{l}'",
    "SELECT a.id, count(b.id) FROM t a LEFT JOIN t b ON b.x = a.x AND b.id > a.id GROUP BY a.id",
    "SELECT max(n), count(*) FROM (SELECT x, count(*) AS n FROM t GROUP BY x)",
    "SELECT t.id FROM t JOIN (SELECT DISTINCT y FROM t WHERE {c}) d ON d.y = t.g",
    "SELECT id FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.x = a.x AND b.id IN (SELECT t FROM e))",
]
OTHERS = [
    "SELECT id, x FROM t ORDER BY x, id LIMIT 2",
    "SELECT id, rank() OVER (ORDER BY x) FROM t",
    "SELECT group_concat(x, '' ORDER BY id) FROM t",
    "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r JOIN t ON id = n WHERE x <> '{l}') SELECT n FROM r",
    "SELECT t.id, e.id FROM e FULL JOIN t ON e.t = t.id AND t.x = '{l}'",
    "SELECT sum(y) OVER w FROM t WINDOW w AS (ORDER BY id)",
]


def filled(rng, template):
    words = {"l": rng.choice(LABELS), "m": rng.choice(LABELS), "w": f"({rng.uniform(-1.2, 1.2):.2f})"}
    words["set"], words["set2"] = rng.choices(["UNION", "UNION ALL", "INTERSECT", "EXCEPT"], k=2)
    for prefix, table in (("", ""), ("a", "a."), ("b", "b.")):
        for name, pool in (("c", CONDITIONS), ("v", VALUES), ("a", TOTALS), ("o", OTHER_TOTALS)):
            for suffix in ("", "2"):
                condition = rng.choice(CONDITIONS).format(t=table, l=rng.choice(LABELS))
                words[prefix + name + suffix] = rng.choice(pool).format(t=table, l=rng.choice(LABELS), c=condition)
    return template.format(**words)


def queries(rng, templates, count):
    return [filled(rng, template) for template in rng.sample(templates, count)]


def random_model(seed, rows=4, factors=3, constraints=True):
    """t has the uncertain columns x and y; e has uncertain rows; k is certain; v is a view of t."""
    rng = random.Random(seed)

    def pick(*values):
        return rng.choice(values)

    t = ", ".join(
        f"({i}, {pick(1, 1, 2, 'NULL')}, {pick(*map(repr, 'qQrR'), 'NULL')}, {pick(0.1, 0.7, -1.3, 2, 'NULL')},"
        f" {pick(*map(repr, 'abz'), 'NULL')}, {pick(0, 1, 2, 'NULL')})"
        for i in range(1, rows + 1)
    )
    k = ", ".join(f"('{s}', '{label}', {rng.uniform(-1, 1):.2f})" for s in "qr" for label in rng.sample(LABELS, 2))
    e = ", ".join(f"({i}, {rng.randint(1, rows)}, {i // 3}, {pick(0.5, 0.25, 0.5, 0, 0.125)})" for i in range(1, rows))
    layout = pick("id INTEGER PRIMARY KEY, {})", "id INT PRIMARY KEY, {}) WITHOUT ROWID", "id INT, {})")
    model = Model(
        f"""CREATE TABLE t({layout.format("g INTEGER, s TEXT COLLATE NOCASE, w REAL, x TEXT, y INTEGER")};
            INSERT INTO t VALUES {t};
            CREATE TABLE k(s TEXT, label TEXT, weight); INSERT INTO k VALUES {k};
            CREATE TABLE e(id INTEGER PRIMARY KEY, t INT, grp, p); INSERT INTO e VALUES {e};
            CREATE VIEW v(ident, label) AS SELECT id, x FROM t WHERE id > 1;"""
    )
    per_row = "SELECT id, label FROM t, (SELECT DISTINCT label FROM k) WHERE id % 4 > 0 AND (id + unicode(label)) % 3"
    domain = pick(json.dumps(LABELS), json.dumps(LABELS[:2]), "SELECT label FROM k", per_row)
    model.columns = [
        ("t", "x", domain, pick(None, None, "id <> 2")),
        ("t", "y", '["1", 2, null]', f"id % 4 = {pick(1, 2)}"),
    ]
    model.rows = [("e", "p", pick(None, "grp") if rows < 6 else None)]
    model.factors = [("factor", query) for query in queries(rng, FACTORS, factors)]
    if constraints and rng.random() < 0.4:
        model.factors.append(("constraint", filled(rng, rng.choice(CONSTRAINTS))))
    if factors and rng.random() < 0.5:
        keys = [[label] for label in LABELS] + [
            [first, label] for first in [*LABELS, "q", "Q", None] for label in LABELS
        ]
        keys += [[label, count] for label in LABELS for count in (1, 2)]
        model.weights = [
            (len(model.factors), json.dumps(key, separators=(",", ":")), rng.uniform(-1, 1)) for key in keys
        ]
        model.factors.append(("feature", rng.choice(FEATURES)))
    return model, rng
