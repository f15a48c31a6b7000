"""The SQL calls, wherever SQLite lets a user put them."""

import json
import math
import sqlite3

import apsw
import apsw.ext
import pytest

import pdbsqlite

HEADS = 1 / (1 + math.exp(-1))
# These tables have rules that worlds break on purpose, to show that asking does not run into them.
pytestmark = pytest.mark.filterwarnings("ignore:worlds ignore:pdbsqlite.ModelWarning")

QUERY = "SELECT id FROM coin WHERE side = 'H'"
EVALUATORS = ["compiled", "delta", "naive"]


def declare(db):
    db.execute("""
        CREATE TABLE coin(id INTEGER PRIMARY KEY, name TEXT, side TEXT NOT NULL CHECK (side <> 'T'), log);
        INSERT INTO coin VALUES (1, 'x', 'H', 0), (2, 'X', 'H', 0);
        CREATE TABLE fired(n);
        CREATE TRIGGER spy AFTER UPDATE ON coin BEGIN INSERT INTO fired VALUES (1); END;
        SELECT pdb_uncertain_column('coin', 'side', '["H", "T"]');
        SELECT pdb_factor('bias', 'SELECT 1 FROM coin WHERE side = ''H''');
    """).fetchall()
    return db


@pytest.fixture
def coins(db):
    return declare(db)


def dump(db):
    tables = db.execute("SELECT name, sql FROM sqlite_schema WHERE type = 'table'").fetchall()
    return [(sql, db.execute(f'SELECT * FROM "{name}"').fetchall()) for name, sql in tables]


def ask(db, query=QUERY, **options):
    return dict(db.execute("SELECT value, probability FROM marginals(?, ?)", (query, json.dumps(options))))


def test_columns_order_and_json_values(coins):
    cursor = coins.execute("SELECT * FROM marginals('SELECT id * 1.5, side, NULL FROM coin WHERE id = 1')")
    assert [name for name, _ in cursor.get_description()] == ["value", "probability", "stderr"]
    assert cursor.fetchall() == [
        ('[1.5,"H",null]', pytest.approx(HEADS), 0),
        ('[1.5,"T",null]', pytest.approx(1 - HEADS), 0),
    ]
    sql = "SELECT rhat, ess FROM marginals(?, '{sampler: \"gibbs\", samples: 4000}')"
    assert all(rhat < 1.05 and 1500 < ess <= 4000.01 for rhat, ess in coins.execute(sql, (QUERY,)))


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_asking_changes_nothing_wherever_it_stands(tmp_path, evaluator):
    db = declare(pdbsqlite.connect(tmp_path / "coins.db"))
    table = f"marginals('SELECT id FROM coin WHERE side = ''H''', '{{evaluator: \"{evaluator}\"}}')"
    expected, before = {1: pytest.approx(HEADS), 2: pytest.approx(HEADS)}, dump(db)
    reader = pdbsqlite.connect(tmp_path / "coins.db", flags=apsw.SQLITE_OPEN_READONLY)
    assert ask(reader, evaluator=evaluator) == expected
    db.execute("BEGIN; INSERT INTO coin VALUES (3, 'y', 'H', 0)")
    assert ask(db, evaluator=evaluator).keys() == {1, 2, 3}
    db.execute("ROLLBACK")
    db.execute(f"CREATE TABLE kept AS SELECT * FROM {table}; INSERT INTO kept SELECT * FROM {table}")
    assert dict(db.execute("SELECT value, avg(probability) FROM kept GROUP BY 1 HAVING count(*) = 2")) == expected
    db.execute("DROP TABLE kept")
    assert dump(db) == before


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT m.probability FROM coin LEFT JOIN marginals(?1) m ON m.value = coin.id",
        "SELECT (SELECT probability FROM marginals(?1) WHERE value = coin.id) FROM coin",
    ],
)
def test_an_inner_loop_samples_once(coins, sql, monkeypatch):
    from pdbsqlite._api import asking

    calls, original = [], asking.answers
    monkeypatch.setattr(asking, "answers", lambda *arguments: calls.append(1) or original(*arguments))
    assert coins.execute(sql, (QUERY,)).fetchall() == [(pytest.approx(HEADS),)] * 2
    assert len(calls) == 1


def test_a_virtual_table_has_the_query_s_columns_and_can_always_be_dropped(tmp_path):
    db = declare(pdbsqlite.connect(tmp_path / "coins.db"))
    query = "'SELECT name, id AS probability, x''00'' AS b FROM coin WHERE side = ? AND id = 1', '{params: [\"T\"]}'"
    db.execute(f"CREATE VIRTUAL TABLE tails USING marginals({query})")
    cursor = db.execute("SELECT * FROM tails")
    assert [name for name, _ in cursor.get_description()] == ["name", "probability:1", "b", "probability", "stderr"]
    assert cursor.fetchall() == [("x", 1, b"\0", pytest.approx(1 - HEADS), 0)]
    with pytest.raises(pdbsqlite.Error, match="no such table: absent"):
        db.execute("CREATE VIRTUAL TABLE temp.bad USING marginals('SELECT * FROM absent')")
    assert not db.execute("SELECT * FROM temp.sqlite_schema").fetchall()
    db.execute("DROP TABLE coin")
    db = pdbsqlite.connect(tmp_path / "coins.db")
    with pytest.raises(pdbsqlite.Error, match="no such table"):
        db.execute("SELECT * FROM tails").fetchall()
    db = pdbsqlite.connect(tmp_path / "coins.db")
    db.execute("BEGIN IMMEDIATE; DROP TABLE tails; COMMIT")


class Longest:
    best = ""

    def step(self, text):
        self.best = max(self.best, text, key=lambda own: (len(own), own))

    def final(self):
        return self.best


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT shout(side) FROM seen WHERE id = 1", {"H!": HEADS, "T!": 1 - HEADS}),
        ("SELECT longest(side) FROM coin", {"T": 1 - HEADS**2, "H": HEADS**2}),
        ("SELECT name COLLATE folded FROM coin WHERE side = 'H'", {"X": 1 - (1 - HEADS) ** 2}),
        (
            "SELECT count(*) FROM coin WHERE side = 'h' COLLATE folded GROUP BY name COLLATE folded",
            {2: HEADS**2, 1: 2 * HEADS * (1 - HEADS)},
        ),
        ("SELECT n.value FROM coin, series(1, coin.id) n WHERE side = 'H'", {1: 1 - (1 - HEADS) ** 2, 2: HEADS}),
        ("SELECT id FROM coin JOIN words ON words.rowid = id WHERE words MATCH 'second' AND side = 'H'", {2: HEADS}),
        ("SELECT id FROM coin JOIN other.wanted USING (id) WHERE side IN (SELECT * FROM scratch)", {2: HEADS}),
        (
            "SELECT j.value FROM coin, json_each(json_array(id, side)) j WHERE coin.id = 1",
            {1: 1, "H": HEADS, "T": 1 - HEADS},
        ),
        ("VALUES (1), (1.0), ((SELECT side FROM coin WHERE id = 1) = 'H' OR NULL);", {1: 1, None: 1 - HEADS}),
    ],
)
@pytest.mark.parametrize("evaluator", ["auto", "naive"])
def test_the_caller_s_views_functions_collations_and_modules(coins, query, expected, evaluator):
    coins.create_scalar_function("shout", lambda text: text + "!")
    coins.create_aggregate_function("longest", Longest)
    coins.create_collation("folded", lambda a, b: (a.casefold() > b.casefold()) - (a.casefold() < b.casefold()))
    apsw.ext.make_virtual_module(coins, "series", apsw.ext.generate_series)
    coins.execute("""
        CREATE TEMP VIEW seen AS SELECT * FROM coin; CREATE TEMP TABLE scratch AS SELECT 'H';
        CREATE VIRTUAL TABLE words USING fts5(text); INSERT INTO words VALUES ('first'), ('the second');
        ATTACH ':memory:' AS other; CREATE TABLE other.wanted AS SELECT 2 AS id;
    """)
    query = query.replace("json_array(id,", "json_array(coin.id,")
    assert ask(coins, query, evaluator=evaluator) == pytest.approx(expected)


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_odd_names_keys_and_types(db, evaluator):
    db.execute(
        """
        CREATE TABLE "a ""b"" c"("key" TEXT, "or der" INT, "sel'ect" REAL, PRIMARY KEY ("key", "or der")) WITHOUT ROWID;
        INSERT INTO "a ""b"" c" VALUES ('k', 2, NULL), ('k', 1, 7);
        CREATE TABLE s(name TEXT PRIMARY KEY, rowid, v ANY) STRICT;
    """.replace("rowid,", "rowid INT,")
    )
    assert (
        pdbsqlite.uncertain_column(db, 'A "B" c', "SEL'ect", [1, "2.5", 1.0], '"or der" = 2 -- note')
        == 'a "b" c.sel\'ect'
    )
    found = pdbsqlite.marginals(db, 'SELECT "sel\'ect", typeof([sel\'ect]) FROM `a "b" c`', evaluator=evaluator)
    assert list(found) == [(7, "real", 1, 0), (1, "real", 0.5, 0), (2.5, "real", 0.5, 0)]
    db.execute("INSERT INTO s VALUES ('p', 9, 'kept'), ('q', 9, NULL)")
    pdbsqlite.uncertain_column(db, "s", "v", "SELECT 'q', '1' UNION ALL SELECT 'q', 1")
    assert ask(db, "SELECT v FROM s", evaluator=evaluator) == {"kept": 1, 1: 0.5, "1": 0.5}


def test_a_generated_column_follows_its_uncertain_input(db):
    db.execute("CREATE TABLE t(x INT, twice AS (x * 2) STORED); INSERT INTO t VALUES (0)")
    pdbsqlite.uncertain_column(db, "t", "x", [1, 2])
    pdbsqlite.factor(db, "f", "SELECT twice / 2 FROM t")
    assert ask(db, "SELECT twice FROM t") == pytest.approx({4: HEADS, 2: 1 - HEADS})


@pytest.mark.parametrize("params", [[1, "T"], {"a": 1, "b": "T"}])
def test_placeholders(coins, params):
    query = "SELECT id FROM coin WHERE id = :a AND side = @b AND id = :a -- ?"
    assert ask(coins, query, params=params) == {1: pytest.approx(1 - HEADS)}


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT pdb_uncertain_column('nope', 'side', '[1]')", "no such table.*nope"),
        ("SELECT pdb_uncertain_column('coin', 'nope', '[1]')", "no such column: coin.nope"),
        ("SELECT pdb_uncertain_column('coin', 'id', '[1]')", "primary key"),
        ("SELECT pdb_uncertain_column('coin', 'log', '[]')", "empty"),
        ("SELECT pdb_uncertain_column('coin', 'log', 'SELECT 1 WHERE 0')", "empty"),
        ("SELECT pdb_uncertain_column('coin', 'log', '[[1]]')", "not an SQL value"),
        ("SELECT pdb_uncertain_column('coin', 'log', '[1', NULL)", "not valid JSON"),
        ("SELECT pdb_uncertain_column('coin', 'log', '[1]', '1) OR (1')", "one SQL expression"),
        ("SELECT pdb_uncertain_column('coin', 'log')", "cannot take 2 arguments"),
        ("SELECT pdb_uncertain_rows('coin', 'id')", "row with id = 2 is 2, not a number from 0 to 1"),
        ("SELECT pdb_uncertain_rows('coin', '0.6', 'log')", "log = 0 add up to 1.2"),
        ("SELECT pdb_uncertain_rows('coin', '0.1', 'side')", "uncertain side"),
        ("SELECT pdb_factor('f', 'DELETE FROM coin')", "one SELECT"),
        ("SELECT pdb_factor('f', 'WITH a AS (SELECT 1) DELETE FROM coin RETURNING 1')", "one SELECT"),
        ("SELECT pdb_factor('f', 'SELECT 1; SELECT 2')", "one SELECT"),
        ("SELECT pdb_factor('f', 'SELECT 1, 2')", "one column"),
        ("SELECT pdb_factor('f', 'SELECT side FROM coin')", "factor 'f'.*text"),
        ("SELECT pdb_factor('f', 'SELECT 9e999 FROM coin WHERE side = ''T''')", r"factor 'f'.*\+Inf"),
        ("SELECT pdb_factor('f', 'SELECT max(side) FROM coin')", "factor 'f'.*text"),
        ("SELECT pdb_factor('f', 'SELECT pdb_drop(''bias'')')", "may only read"),
        ("SELECT pdb_factor('f', 'SELECT random()')", "random"),
        *(
            (f"SELECT pdb_factor('f', 'SELECT 1 FROM {name}(''SELECT 1'')')", f"cannot use .?{name}")
            for name in ("marginals", "expectations", "most_likely", "worlds", "influences", "to_check")
        ),
        ("SELECT pdb_factor('coin.side', 'SELECT 1')", "another kind"),
        ("SELECT pdb_factor(NULL, 'SELECT 1')", "must be text"),
        ("SELECT pdb_drop('nope')", "no declaration"),
        ("SELECT * FROM marginals", "needs a query"),
        ("SELECT * FROM marginals('SELECT nope FROM coin')", "no such column: nope"),
        ("SELECT * FROM marginals('UPDATE coin SET log = 1')", "one SELECT"),
        ("SELECT * FROM marginals('SELECT pdb_store_world()')", "may only read"),
        ("SELECT * FROM marginals('SELECT ?')", "placeholder"),
        ("SELECT * FROM marginals('SELECT json(side) FROM coin')", "malformed JSON"),
        ("SELECT * FROM marginals('SELECT 1', '{sample: 5}')", "did you mean 'samples'"),
        ("SELECT * FROM marginals('SELECT 1', '{query: 5}')", "unknown option 'query'"),
        ("SELECT * FROM marginals('SELECT 1', '{samples: 0}')", "whole number"),
        ("SELECT * FROM marginals('SELECT 1', '{tolerance: \"low\"}')", "positive number"),
        ("SELECT * FROM marginals('SELECT 1', '{sampler: \"best\"}')", "one of auto"),
        ("SELECT * FROM marginals('SELECT 1', '[1]')", "JSON object"),
        ("SELECT * FROM marginals('SELECT 1', '{given: \"SELECT 1 FROM coin WHERE side = 5\"}')", "no world.*given"),
        ("SELECT * FROM expectations('SELECT side FROM coin WHERE id = 1')", "must be a finite number"),
        ("SELECT * FROM expectations('SELECT id FROM coin WHERE side = ''T''')", "one number for each group"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(coins, sql, message):
    before = dump(coins)
    with pytest.raises(pdbsqlite.Error, match=message):
        coins.execute(sql).fetchall()
    assert dump(coins) == before
    assert not coins.in_transaction
    assert ask(coins)


@pytest.mark.parametrize(
    ("change", "message", "culprit"),
    [
        ("ALTER TABLE coin RENAME side TO face", "no such column.*side", None),
        ("ALTER TABLE coin RENAME TO penny", "no such table.*coin", None),
        ("ALTER TABLE coin DROP COLUMN log", "'quoted'.*no such column: log", "quoted"),
        ("UPDATE coin SET log = 'text'", "factor 'quoted'.*text", "quoted"),
        ("UPDATE pdb_meta SET value = 99 WHERE key = 'format'", "version 99, newer", None),
    ],
)
def test_a_model_that_has_broken_says_how(coins, change, message, culprit):
    pdbsqlite.factor(coins, "quoted", 'SELECT "log" FROM coin')
    assert ask(coins)
    coins.execute(change)
    with pytest.raises(pdbsqlite.Error, match=message):
        ask(coins, "SELECT 1")
    if culprit:
        pdbsqlite.drop(coins, culprit)
        assert ask(coins)


def test_declarations_join_the_transaction_and_replace_by_name(coins):
    coins.execute("INSERT INTO fired(rowid) VALUES (77); BEGIN")
    pdbsqlite.feature(coins, "bias", "SELECT side FROM coin")
    assert coins.last_insert_rowid() == 77
    coins.execute("INSERT INTO pdb_weights VALUES ('bias', json_array('T'), 1)")
    assert ask(coins)[1] == pytest.approx(1 - HEADS)
    coins.execute("INSERT INTO fired SELECT pdb_drop('bias')")
    assert ask(coins)[1] == 0.5
    assert not coins.execute("SELECT * FROM pdb_weights").fetchall()
    coins.execute("ROLLBACK")
    assert ask(coins)[1] == pytest.approx(HEADS)


def test_tracers_and_other_kinds_of_connection(coins):
    coins.row_trace = lambda cursor, row: dict(zip("abc", row))
    assert coins.execute("SELECT * FROM marginals(?, '{evaluator: \"delta\"}')", (QUERY,)).fetchone()[
        "b"
    ] == pytest.approx(HEADS)
    assert (
        declare(pdbsqlite.register(apsw.Connection(":memory:")))
        .execute("SELECT count(*) FROM marginals(?)", (QUERY,))
        .get
        == 2
    )
    with pytest.raises(pdbsqlite.Error, match=r"pdbsqlite\.connect"):
        pdbsqlite.marginals(sqlite3.connect(":memory:"), QUERY)


def test_expectations_most_likely_and_storing(db):
    db.execute("CREATE TABLE t(g, x UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES ('a', NULL), ('b', NULL)")
    pdbsqlite.uncertain_column(db, "t", "x", "VALUES (1, 0), (1, 10), (1, NULL), (2, 4), (2, 5)")
    pdbsqlite.factor(db, "f", "SELECT ln(2) FROM t WHERE x IN (10, 5)")
    assert db.execute("SELECT * FROM expectations('SELECT g, x FROM t')").fetchall() == [
        pytest.approx(("b", 1, 14 / 3, math.sqrt(2 / 9), 0, 4, 5)),
        pytest.approx(("a", 0.75, 20 / 3, math.sqrt(200 / 9), 0, 0, 10)),
    ]
    (row,) = pdbsqlite.expectations(db, "SELECT total(x) FROM t", sampler="gibbs", tolerance=0.02)
    assert 0 < row.stderr <= 0.02 * row.stddev
    assert abs(row.mean - (5 + 14 / 3)) < 6 * row.stderr
    assert db.execute("SELECT * FROM most_likely('SELECT x FROM t ORDER BY x DESC')").fetchall() == [(10,), (5,)]
    assert db.execute("SELECT pdb_store_world(); SELECT x FROM t ORDER BY g").fetchall() == [(2,), (10,), (5,)]
    pdbsqlite.uncertain_column(db, "t", "x", [5, 6])
    with pytest.raises(pdbsqlite.Error, match="UNIQUE"):
        pdbsqlite.store_world(db)
    assert db.execute("SELECT x FROM t ORDER BY g").fetchall() == [(10,), (5,)]


def test_explain(coins):
    text = coins.execute("SELECT pdb_explain('SELECT min(side) FROM coin WHERE id = 1', '{sampler: \"gibbs\"}')").get
    assert "evaluator: delta" in text
    assert "not compiled: it has the aggregate min()" in text
    assert "sampler: gibbs" in text
    assert "variables: 1 touched" in text


@pytest.mark.parametrize("evaluator", EVALUATORS)
@pytest.mark.parametrize("sampler", ["auto", "block", "metropolis"])
@pytest.mark.parametrize("emptying", ["DELETE FROM coin", "SELECT pdb_uncertain_column('coin', 'side', '[1]', '0')"])
def test_a_model_with_nothing_to_vary(coins, emptying, sampler, evaluator):
    coins.execute("CREATE TABLE e(k, p); SELECT pdb_uncertain_rows('e', 'p', 'k')").fetchall()
    pdbsqlite.factor(coins, "pairs", "SELECT 1 FROM coin a, coin b WHERE a.id < b.id AND a.side = b.side")
    coins.execute(emptying).fetchall()
    for query in (
        QUERY,
        "SELECT count(*) FROM coin WHERE side = 'H'",
        "SELECT side FROM coin GROUP BY 1",
        "SELECT k FROM e",
        "SELECT 1",
    ):
        assert ask(coins, query, sampler=sampler, evaluator=evaluator) == {
            value: 1 for (value,) in coins.execute(query)
        }
    assert len(pdbsqlite.expectations(coins, "SELECT k, sum(p) FROM e GROUP BY k")) == 0
    assert len(pdbsqlite.most_likely(coins, "SELECT k FROM e")) == pdbsqlite.store_world(coins) == 0


def test_text_is_ordered_as_a_utf_16_database_orders_it(db):
    db.execute("PRAGMA encoding = 'UTF-16le'; CREATE TABLE t(x TEXT); INSERT INTO t VALUES ('b'), (NULL)")
    pdbsqlite.uncertain_column(db, "t", "x", ["\u0100", "c"], "x IS NULL")
    assert ask(db, "SELECT max(x) FROM t") == {"b": 0.5, "c": 0.5}


def test_nothing_is_half_written_under_a_statement_that_writes(coins):
    pdbsqlite.feature(coins, "f", "SELECT side FROM coin")
    coins.execute("""INSERT INTO pdb_weights VALUES ('f', '["T"]', 5); BEGIN;
                     CREATE TRIGGER keep BEFORE DELETE ON pdb_weights BEGIN SELECT RAISE(ABORT, 'mine'); END""")
    before = dump(coins)
    for call, message in (("pdb_drop('f')", "mine"), ("pdb_store_world()", "plain SELECT")):
        with pytest.raises(pdbsqlite.Error, match=message):
            coins.execute(f"INSERT INTO fired VALUES ({call})")
        assert dump(coins) == before
