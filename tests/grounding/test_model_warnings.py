"""Models that are valid and almost surely not what was meant get a warning, and their sound neighbours get none."""

import re

import pytest
from worlds import assert_exact, estimates

import pdbsqlite
from pdbsqlite import ModelWarning

pytestmark = pytest.mark.filterwarnings("error::pdbsqlite.ModelWarning")

JOIN = "t JOIN s ON s.t = t.id AND s.x = t.x"
LOOK_UP = "FROM s WHERE s.t = t.id AND s.x = t.x"
PAIRS = "FROM r a JOIN r b ON a.id < b.id AND a.e = b.e"
FAILING = [
    *(f"SELECT {call} FROM {JOIN}" for call in ("ln(p)", "LOG(p)", "log2(p)", "log10(p)", "log(2, p)", '"ln"(p)')),
    *(
        f"SELECT {weight} FROM {JOIN}"
        for weight in (
            "ln(p - 0.01)",
            "pdb_ln(p - 0.01)",
            "2 * ln(p) + 1",
            "max(ln(p), -20)",
            "ln(p) - ln(2 * p)",
            "1 + p * ln(p)",
            "ln(1 / p)",
            "CASE WHEN t.id > 0 THEN ln(p) ELSE 0 END",
            "sum(ln(p))",
            "coalesce(sum(ln(p)), 0)",
            "DISTINCT ln(p)",
            "sum(ln(p)) OVER (ORDER BY t.id)",
            "generated",
            " + ".join(["ln(p)"] * 70),
        )
    ),
    f"SELECT (SELECT ln(p) {LOOK_UP}) FROM t",
    f"SELECT ln((SELECT p {LOOK_UP})) FROM t",
    f"SELECT 1 FROM t WHERE x = 'a' UNION ALL SELECT ln(p) FROM {JOIN}",
    f"SELECT ln(p) FROM {JOIN} ORDER BY p LIMIT 2",
    "SELECT w FROM t JOIN logs s ON s.t = t.id AND s.x = t.x",
    "SELECT w FROM t LEFT JOIN logs s ON s.t = t.id AND s.x = t.x",
    "SELECT ln(p) FROM t RIGHT JOIN s ON s.t = t.id AND s.x = t.x WHERE t.id > 0",
    "SELECT ln(p) FROM t a JOIN t b ON a.id < b.id AND a.x = b.x JOIN s ON s.t = a.id AND s.x = b.x",
    f"SELECT ln(p) {PAIRS} JOIN s ON s.t = a.id AND s.x = 'b'",
    f"SELECT ln((SELECT min(p) FROM s WHERE t = a.id AND x < 'c')) {PAIRS}",
]
SOUND = [
    *(
        f"SELECT {weight} FROM {JOIN}"
        for weight in (
            "pdb_ln(p)",
            "ln(p + 1e-9)",
            "ln(nullif(p, 0))",
            "coalesce(ln(p), -20)",
            "ifnull(2 * ln(p), 0)",
            "sum(coalesce(ln(p), -20))",
            "p * ln(p)",
            "CASE WHEN p > 0 THEN ln(p) END",
            "iif(ln(p) IS NULL, -5, ln(p))",
            "NULL * ln(p)",
            "nullif(p, 0) * ln(3)",
        )
    ),
    f"SELECT ln(p) FROM {JOIN} WHERE p > 0",
    f"SELECT ln(p) FROM {JOIN} AND s.x = 'a' ORDER BY p DESC LIMIT 1",
    "SELECT ln(p) FROM t LEFT JOIN s ON s.t = t.id AND s.x = t.x AND s.x = 'a'",
    "SELECT coalesce(w, -20) FROM t LEFT JOIN logs s ON s.t = t.id AND s.x = t.x",
    "SELECT w FROM t LEFT JOIN logs s ON s.t = t.id AND s.x = t.x WHERE w NOT NULL",
    "SELECT ln(count(*)) FROM t GROUP BY x",
    "SELECT count(*) * ln(count(*)) FROM r GROUP BY e",
]


def scored(db, rows=3):
    db.execute(
        f"""CREATE TABLE t(id INTEGER PRIMARY KEY, x); CREATE TABLE r(id INTEGER PRIMARY KEY, e);
        CREATE TABLE s(t INTEGER, x, p REAL, generated AS (ln(p)), PRIMARY KEY (t, x));
        CREATE VIEW logs AS SELECT t, x, ln(p) AS w FROM s;
        WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows}) INSERT INTO t(id) SELECT i FROM n;
        INSERT INTO r(id) VALUES (1), (2), (3);
        INSERT INTO s SELECT t.id, value, iif(value = 'c', 0, 0.5) FROM t, json_each('["a", "b", "c"]')"""
    )
    pdbsqlite.uncertain_column(db, "t", "x", ["a", "b"])
    pdbsqlite.uncertain_clusters(db, "r", "e")
    return db


def spoil(db):
    db.execute("UPDATE s SET p = 0 WHERE t = 2 AND x = 'b'")


def ask(db):
    return pdbsqlite.explain(db, "SELECT x FROM t WHERE id = 2")


@pytest.mark.parametrize("select", FAILING, ids=lambda select: select[7:70])
@pytest.mark.every(2)
def test_a_logarithm_that_fails(db, select):
    pdbsqlite.factor(scored(db), "scores", select)
    ask(db)
    spoil(db)
    with pytest.warns(ModelWarning, match="factor 'scores' .* pdb_ln"):
        ask(db)
    with pytest.warns(ModelWarning, match="factor 'again' .* third column"):
        pdbsqlite.factor(db, "again", select)


@pytest.mark.parametrize("select", SOUND, ids=lambda select: select[7:70])
def test_a_null_that_is_meant(db, select, recwarn):
    spoil(scored(db))
    pdbsqlite.factor(db, "scores", select)
    ask(db)
    assert not recwarn.list


@pytest.mark.parametrize(
    "select",
    [
        "SELECT ln(0) FROM t WHERE x = 'a'",
        "SELECT ln(count(*)) FROM t WHERE x = 'a'",
        "SELECT ln(count(*) - 1) FROM r GROUP BY e",
        "SELECT ln(count(DISTINCT e) - 1) FROM r",
    ],
)
def test_a_logarithm_that_fails_in_some_worlds(db, select):
    with pytest.warns(ModelWarning, match="factor 'f'"):
        pdbsqlite.factor(scored(db, 40), "f", select)


def test_a_logarithm_in_a_large_table(db):
    spoil(scored(db, 20_000))
    pdbsqlite.factor(db, "scores", f"SELECT ln(p) FROM {JOIN}")
    with pytest.warns(ModelWarning, match="factor 'scores'") as caught:
        pdbsqlite.marginals(db, "SELECT x FROM t WHERE id = 2")
    assert [warning.filename for warning in caught] == [__file__]


def test_a_logarithm_in_a_feature(db):
    spoil(scored(db))
    pdbsqlite.feature(db, "key", f"SELECT round(ln(p)) FROM {JOIN}")
    with pytest.warns(ModelWarning, match=r"feature 'value' .*max\(x"):
        pdbsqlite.feature(db, "value", f"SELECT t.x, ln(p) AS pdb_value FROM {JOIN}")
    db.execute("ALTER TABLE t ADD truth DEFAULT 'a'")
    with pytest.warns(ModelWarning, match="feature 'value'"):
        pdbsqlite.train(db, "t", "x", "truth")


def seats(db, definition, more=""):
    db.execute(
        f"""CREATE TABLE seat(n INTEGER PRIMARY KEY); INSERT INTO seat VALUES (1), (2);
        CREATE TABLE guest(id INTEGER PRIMARY KEY, day, {definition});
        INSERT INTO guest(id, day, seat) VALUES (1, 'mon', 1), (2, 'tue', 2); {more}"""
    )


OWN_SEATS = "VALUES (1, 1), (1, 3), (1, NULL), (2, 2), (2, NULL)"
# The definition, more SQL, a domain that keeps the rule and one that does not, and the worlds of that one which do.
RULES = {
    r"UNIQUE \(seat\)": ("seat UNIQUE", "", OWN_SEATS, [1, 2], 2),
    r"UNIQUE \(seat, twin\)": ("seat, twin DEFAULT 0, UNIQUE (seat, twin)", "", OWN_SEATS, [1, 2, 3], 6),
    "index plain": (
        "seat",
        "CREATE UNIQUE INDEX plain ON guest(seat COLLATE NOCASE)",
        OWN_SEATS,
        "VALUES (1, 'a'), (1, 'b'), (2, 'A')",
        1,
    ),
    "index sized": (
        "seat",
        "CREATE UNIQUE INDEX sized ON guest(abs(seat) DESC)",
        OWN_SEATS,
        "VALUES (1, 1), (1, -2), (2, 2)",
        1,
    ),
    "index part": ("seat", "CREATE UNIQUE INDEX part ON guest(seat) WHERE seat > 1", [0, 1], [1, 2], 3),
    r"CHECK \(seat < 3\)": ("seat CHECK (seat < 3)", "", [1, 2, None], [1, 2, 3], 4),
    r"CHECK \(seat <= id\)": ("seat, CHECK (day <> ''), CHECK (seat <= id)", "", [0, 1], [1, 2], 2),
    "NOT NULL on seat": ("seat NOT NULL", "", [1, 2], [1, None], 1),
    "foreign key to seat": ("seat TEXT REFERENCES seat", "", "SELECT n FROM seat UNION SELECT NULL", [1, 2, 3], 4),
}


@pytest.mark.parametrize("title", RULES)
def test_a_rule_of_the_table_that_worlds_break(db, title):
    definition, more, keeping, breaking, count = RULES[title]
    seats(db, definition, more)
    query = "SELECT a.seat, b.seat FROM guest a, guest b WHERE a.id < b.id"
    pdbsqlite.uncertain_column(db, "guest", "seat", keeping)
    estimates(db, query)
    with pytest.warns(ModelWarning, match=f"{title}, and some values of guest.seat") as caught:
        pdbsqlite.uncertain_column(db, "guest", "seat", breaking)
    (warning,) = caught
    db.execute(
        "SELECT " + re.search("pdb_constraint.*", str(warning.message))[0].replace("(name", "('cure'")
    ).fetchall()
    pdbsqlite.uncertain_column(db, "guest", "seat", breaking)
    found = estimates(db, query)
    assert_exact(found, dict.fromkeys(found, 1 / count))


def test_a_rule_that_only_later_rows_can_break(db):
    seats(db, "seat, UNIQUE (day, seat)")
    pdbsqlite.uncertain_column(db, "guest", "seat", [1, 2])
    db.execute("INSERT INTO guest(day) VALUES ('mon')")
    with pytest.warns(ModelWarning, match=r"UNIQUE \(day, seat\)"):
        pdbsqlite.marginals(db, "SELECT seat FROM guest")


def test_a_unique_cluster_column(db):
    seats(db, "seat, UNIQUE (day, seat)")
    pdbsqlite.uncertain_clusters(db, "guest", "seat")
    db.execute("UPDATE guest SET day = 'mon'")
    with pytest.warns(ModelWarning, match=r"UNIQUE \(day, seat\)"):
        pdbsqlite.uncertain_clusters(db, "guest", "seat")
