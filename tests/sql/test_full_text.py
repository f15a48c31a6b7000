"""Full-text tables in questions: the application's tokenizers and functions, and indexes of uncertain tables."""

import apsw.fts5
import pytest

import pdbsqlite


@pytest.fixture
def db(db):
    apsw.fts5.register_tokenizers(db, apsw.fts5.map_tokenizers)
    db.register_fts5_function("hits", lambda api, *scale: api.inst_count * (*scale, 1)[0])
    db.execute("""CREATE TABLE note(id INTEGER PRIMARY KEY, body TEXT, p REAL);
                  INSERT INTO note VALUES (3, 'a Wren, a wren', 0.5), (5, 'a robin', 0.25), (8, 'wrens', 0.125)""")
    return db


def answer(db, query):
    return {row.value: pytest.approx(row.probability) for row in pdbsqlite.marginals(db, query)}


@pytest.mark.parametrize("tokenizer", ["unicode61", "simplify casefold true unicodewords", "porter unicodewords"])
@pytest.mark.parametrize(
    "select",
    [
        "1 FROM note JOIN words ON words.rowid = id WHERE words MATCH 'wren'",
        "hits(words) FROM words('wren OR robin') JOIN note ON words.rowid = id",
        "hits(w.words, id) || highlight(words, 0, '[', ']') FROM note, words w WHERE w.rowid = id AND w.body MATCH 'a'",
        "hits(words) + rank + bm25(words) FROM words, note WHERE words.rowid = id AND words = 'robin' ORDER BY rank",
    ],
)
def test_tokenizers_and_functions_mean_what_they_do_on_the_connection(db, tokenizer, select):
    db.execute(f"""CREATE VIRTUAL TABLE words USING fts5(body, tokenize = '{tokenizer}');
                   INSERT INTO words(rowid, body) SELECT id, body FROM note""")
    pdbsqlite.uncertain_rows(db, "note", "p")
    expected = {(p, value): p for p, value in db.execute(f"SELECT p, {select}")}
    assert answer(db, f"SELECT p, {select}") == expected != {}


@pytest.mark.parametrize(
    "definition",
    [
        "fts5(body, content = note, content_rowid = id)",
        "fts5(body, content = 'note', columnsize = 0, tokenize = 'simplify casefold true unicodewords')",
        "fts5(body, content = shown, content_rowid = id)",
        "fts4(body, content='note')",
    ],
)
def test_an_index_follows_its_content_into_each_world(db, definition):
    db.execute(f"""CREATE VIEW shown AS SELECT id, body FROM note; CREATE VIRTUAL TABLE search USING {definition};
                   INSERT INTO search(search) VALUES ('rebuild')""")
    pdbsqlite.uncertain_rows(db, "note", "p")
    assert answer(db, "SELECT body FROM search WHERE search MATCH 'robin'") == {"a robin": 0.25}
    assert answer(db, "SELECT count(*) FROM search WHERE search MATCH 'a'") == {0: 0.375, 1: 0.5, 2: 0.125}
    pdbsqlite.uncertain_column(db, "note", "body", ["a robin", "a wren"], "id = 5")
    assert answer(db, "SELECT rowid FROM search WHERE search MATCH 'wren'") == {3: 0.5, 5: 0.125}


def test_rows_that_an_index_leaves_out_stay_out(db):
    db.execute("""CREATE VIRTUAL TABLE search USING fts5(body, content = note, content_rowid = id);
                  INSERT INTO search(rowid, body) SELECT id, body FROM note WHERE id = 5""")
    pdbsqlite.uncertain_rows(db, "note", "p")
    assert answer(db, "SELECT id FROM search('a') JOIN note ON id = search.rowid") == {5: 0.25}
    with pytest.raises(pdbsqlite.Error, match="search indexes note, which is uncertain"):
        pdbsqlite.marginals(db, "SELECT hits(search) FROM search('a')")
