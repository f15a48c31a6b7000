"""The paper's model and queries, on corpora of any size made by repeating WikiGold's documents.

The weights are python-crfsuite's, so that speed does not depend on our training and the linear chain has exact answers.
"""

import tempfile
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import apsw

import pdbsqlite

LABELS = ["O", *(f"{mark}-{kind}" for kind in ("PER", "ORG", "LOC", "MISC") for mark in "BI")]
SKIP_WEIGHT = 0.5
FEATURES = {
    "emission": "SELECT string, label FROM token",
    "bias": "SELECT label FROM token",
    "transition": """SELECT a.label, b.label FROM token a
                     JOIN token b ON b.tok_id = a.tok_id + 1 AND b.doc_id = a.doc_id""",
    "skip": """SELECT 1 FROM token a JOIN token b USING (doc_id, string)
               WHERE a.tok_id < b.tok_id AND a.string GLOB '[A-Z]*' AND a.label = b.label""",
}
QUERY_1 = "SELECT string FROM token WHERE label = 'B-PER'"
QUERY_2 = "SELECT count(*) FROM token WHERE label = 'B-PER'"
QUERY_3 = """SELECT t.doc_id FROM token t
             WHERE (SELECT count(*) FROM token t1 WHERE t1.label = 'B-PER' AND t.doc_id = t1.doc_id)
                 = (SELECT count(*) FROM token t1 WHERE t1.label = 'B-ORG' AND t.doc_id = t1.doc_id)"""


def query_4(word: str) -> str:
    return f"""SELECT t2.string FROM token t1, token t2 WHERE t1.string = '{word}' AND t1.label = 'B-ORG'
               AND t1.doc_id = t2.doc_id AND t2.label = 'B-PER'"""


@cache
def documents(data: Path) -> list[list[tuple[str, str]]]:
    """Each document's words and BIO tags."""
    found: list[list[tuple[str, str]]] = [[]]
    before = "O"
    for line in (data / "wikigold" / "wikigold.conll.txt").read_text("utf-8").splitlines():
        word, tag = line.split() or (None, "O")
        if word == "-DOCSTART-":
            found.append([])
        elif word is not None:
            found[-1].append((word, tag if tag in ("O", before) else f"B{tag[1:]}"))
        before = tag
    return [document for document in found if document]


def rare_word(data: Path) -> str:
    """A word that is often the start of an organisation, and is in two of the 145 documents."""
    spread = Counter(word for document in documents(data) for word in dict(document))
    starts = Counter(word for document in documents(data) for word, tag in document if tag == "B-ORG")
    return max((word for word in starts if spread[word] == 2 and word.isalpha()), key=lambda word: (starts[word], word))


def attributes(document: list[tuple[str, str]]) -> list[list[str]]:
    return [["bias", f"word={word}"] for word, _ in document]


@cache
def crfsuite_tagger(data: Path) -> Any:
    import pycrfsuite

    trainer = pycrfsuite.Trainer(verbose=False, params={"c2": 0.1, "feature.possible_transitions": True})
    for document in documents(data):
        trainer.append(attributes(document), [tag for _, tag in document])
    tagger = pycrfsuite.Tagger()
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(f"{folder}/model")
        tagger.open(f"{folder}/model")
    return tagger


def exact_marginals(data: Path) -> dict[tuple[int, str], float]:
    """CRFsuite's probability of each label for each token of one copy of the corpus, as a linear chain."""
    tagger, found = crfsuite_tagger(data), {}
    for document in documents(data):
        tagger.set(attributes(document))
        first = len(found) // len(LABELS) + 1
        found.update({(first + k, label): tagger.marginal(label, k) for k in range(len(document)) for label in LABELS})
    return found


def build(data: Path, tokens: int | None = None, path: str | Path = ":memory:", skip: bool = True) -> apsw.Connection:
    """A database with the model declared. Without `tokens` it holds WikiGold once."""
    db = pdbsqlite.connect(path)
    rows = [(number, word, tag) for number, document in enumerate(documents(data), 1) for word, tag in document]
    tokens = tokens or len(rows)
    with db:
        db.execute(
            "CREATE TABLE token(tok_id INTEGER PRIMARY KEY, doc_id INTEGER, string TEXT, label TEXT, truth TEXT)"
        )
        db.executemany("INSERT INTO token VALUES (NULL, ?, ?, 'O', ?)", rows[:tokens])
        for copy in range(1, -(-tokens // len(rows))):
            more = "INSERT INTO token SELECT NULL, doc_id + ?, string, label, truth FROM token WHERE tok_id <= ?"
            db.execute(more, (copy * len(documents(data)), min(len(rows), tokens - copy * len(rows))))
        pdbsqlite.uncertain_column(db, "token", "label", LABELS)
        for name, select in FEATURES.items():
            if skip or name != "skip":
                pdbsqlite.feature(db, name, select)
        info = crfsuite_tagger(data).info()
        for (attribute, label), weight in info.state_features.items():
            key = (label,) if attribute == "bias" else (attribute.removeprefix("word="), label)
            insert = f"INSERT INTO pdb_weights VALUES (?, json_array({', '.join('?' * len(key))}), ?)"
            db.execute(insert, ("bias" if attribute == "bias" else "emission", *key, weight))
        pairs = [(*labels, weight) for labels, weight in info.transitions.items()]
        db.executemany("INSERT INTO pdb_weights VALUES ('transition', json_array(?, ?), ?)", pairs)
        db.execute("INSERT INTO pdb_weights SELECT 'skip', json_array(1), ? WHERE ?", (SKIP_WEIGHT, skip))
    return db
