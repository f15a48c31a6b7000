"""Training on WikiGold (Balasuriya, Ringland, Nothman, Murphy and Curran 2009), beside python-crfsuite.

Every fifth document is held out. All taggers get the same attributes, and are judged by their marginals: F1 of the
entities that each token's likeliest label spells, and the Brier score, summed over labels and averaged over tokens.
"""

import json
import re
import tempfile
from collections import Counter
from pathlib import Path

import apsw
import numpy as np

import pdbsqlite
from benchmarks.corpus import FEATURES, LABELS
from benchmarks.harness import Run, ask, new_figure, seconds

ATTRIBUTES = ("word", "shape", "prefix", "suffix", "word_before", "shape_before", "word_after", "shape_after")
LINEAR_CHAIN = {
    "bias": "SELECT label FROM token",
    **{name: f"SELECT {name}, label FROM token" for name in ATTRIBUTES},
    "transition": """SELECT a.label, b.label FROM token a
                     JOIN token b ON b.tok_id = a.tok_id + 1 AND b.sent_id = a.sent_id""",
}
PAPERS_SKIP_CHAIN = {**LINEAR_CHAIN, "skip": FEATURES["skip"]}
# The paper's feature pulls harder the more often a word comes, and tells B- from I-. This one shares a fixed pull among
# a word's mentions and compares entity types. The 0.1 penalises its weight a hundred times more, since mentions agree
# more on text that the word features have memorised than on new text. Chosen on folds of the training documents.
SKIP_CHAIN = {
    **LINEAR_CHAIN,
    "skip": """SELECT 1, 0.1 / (a.repeats - 1) AS pdb_value FROM token a JOIN token b USING (doc_id, string)
               WHERE a.tok_id < b.tok_id AND a.string GLOB '[A-Z]*' AND substr(a.label, 3) = substr(b.label, 3)""",
}
# Trained together, the skip feature takes weight from the words that recur, which new text then lacks. So this adds it
# afterwards, as a fixed factor. The 1.5 did best of 0.5, 1.5 and 3 on three folds of the training documents.
ADDED_SKIP = SKIP_CHAIN["skip"].replace("1, 0.1 / (a.repeats - 1) AS pdb_value", "1.5 / (a.repeats - 1)")
L2 = 0.3  # pdb_train's default, and CRFsuite's c2
SAMPLES = 2000  # for a skip chain's marginals; a linear chain's are exact

Sentence = tuple[int, list[str], list[str]]  # document, words, tags


def sentences(data: Path) -> list[Sentence]:
    found: list[Sentence] = []
    document = 1
    for block in (data / "wikigold" / "wikigold.conll.txt").read_text("utf-8").strip().split("\n\n"):
        words, tags = map(list, zip(*(line.split() for line in block.splitlines())))
        if words == ["-DOCSTART-"]:
            document += 1
        else:
            bio = [tag if tag in ("O", before) else f"B{tag[1:]}" for before, tag in zip(["O", *tags], tags)]
            found.append((document, words, bio))
    return found


def shape(word: str) -> str:
    kinds = "".join("X" if c.isupper() else "x" if c.islower() else "d" if c.isdigit() else c for c in word)
    return re.sub(r"(.)\1+", r"\1", kinds)


def attributes(words: list[str]) -> list[tuple[str, ...]]:
    padded = [("", ""), *((word.lower(), shape(word)) for word in words), ("", "")]
    return [
        (*own, own[0][:3], own[0][-3:], *before, *after) for before, own, after in zip(padded, padded[1:], padded[2:])
    ]


def load(db: apsw.Connection, text: list[Sentence]) -> None:
    repeats = Counter((document, word) for document, words, _ in text for word in words)
    rows = [
        (document, number, repeats[document, word], word, tag, *own)
        for number, (document, words, tags) in enumerate(text)
        for word, tag, own in zip(words, tags, attributes(words))
    ]
    with db:
        db.execute("DELETE FROM token")
        db.executemany(f"INSERT INTO token VALUES (NULL, NULL, {', '.join('?' * len(rows[0]))})", rows)


def declared(text: list[Sentence], features: dict[str, str]) -> apsw.Connection:
    db = pdbsqlite.connect()
    texts = (f"{name} TEXT" for name in ("string", "truth", *ATTRIBUTES))
    columns = ", ".join(["doc_id INTEGER", "sent_id INTEGER", "repeats INTEGER", *texts])
    db.execute(f"CREATE TABLE token(tok_id INTEGER PRIMARY KEY, label TEXT, {columns})")
    load(db, text)
    pdbsqlite.uncertain_column(db, "token", "label", LABELS)
    for name, select in features.items():
        pdbsqlite.feature(db, name, select)
    return db


def predicted(db: apsw.Connection, text: list[Sentence], samples: int | None) -> np.ndarray:
    load(db, text)
    found = np.zeros(sum(len(words) for _, words, _ in text) * len(LABELS))
    place = " ".join(f"WHEN '{label}' THEN {k}" for k, label in enumerate(LABELS))
    answer = ask(db, f"SELECT (tok_id - 1) * {len(LABELS)} + CASE label {place} END FROM token", samples=samples)
    found[list(answer)] = list(answer.values())
    return found.reshape(-1, len(LABELS))


def ours(
    training: list[Sentence], test: list[Sentence], features: dict[str, str], repeats: int = 1, **options: object
) -> tuple[float, np.ndarray]:
    """The time runs from rows in a table to weights in `pdb_weights`."""
    db = declared(training, features)
    call = "SELECT pdb_train('token', 'label', 'truth', ?)"
    taken = seconds(lambda: db.execute(call, (json.dumps(options),)).fetchall(), repeats)
    return taken, predicted(db, test, SAMPLES if "skip" in features else None)


def in_two_stages(training: list[Sentence], test: list[Sentence]) -> tuple[float, np.ndarray]:
    db = declared(training, LINEAR_CHAIN)
    taken = seconds(lambda: db.execute("SELECT pdb_train('token', 'label', 'truth')").fetchall())
    pdbsqlite.factor(db, "skip", ADDED_SKIP)
    return taken, predicted(db, test, SAMPLES)


def crfsuite(
    training: list[Sentence], test: list[Sentence], repeats: int, every_pair: bool
) -> tuple[float, np.ndarray]:
    """The time runs from lists of attributes to a model file.

    By default CRFsuite has weights only for the pairs of attribute and label that it has seen. We have them all.
    """
    import pycrfsuite

    def items(words: list[str]) -> list[list[str]]:
        return [["bias", *map("=".join, zip(ATTRIBUTES, own))] for own in attributes(words)]

    examples = [(items(words), tags) for _, words, tags in training]
    settings = {"c2": L2, "feature.possible_transitions": True, "feature.possible_states": every_pair}

    def train(path: str) -> None:
        trainer = pycrfsuite.Trainer(verbose=False, params=settings)
        for example in examples:
            trainer.append(*example)
        trainer.train(path)

    tagger, found = pycrfsuite.Tagger(), []
    with tempfile.TemporaryDirectory() as folder:
        taken = seconds(lambda: train(f"{folder}/model"), repeats)
        tagger.open(f"{folder}/model")
    known = tagger.labels()
    for _, words, _ in test:
        tagger.set(items(words))
        found += [[tagger.marginal(label, k) if label in known else 0 for label in LABELS] for k in range(len(words))]
    return taken, np.array(found)


def entities(labels: list[str], text: list[Sentence]) -> set[tuple[int, int, str]]:
    """As the CoNLL scorer reads them: an I- tag that continues nothing begins an entity."""
    firsts = set(np.cumsum([0, *(len(words) for _, words, _ in text)]).tolist())
    found: list[tuple[int, int, str]] = []
    for k, label in enumerate(labels):
        if label[0] == "I" and k not in firsts and labels[k - 1][2:] == label[2:]:
            found[-1] = (found[-1][0], k, label[2:])
        elif label != "O":
            found.append((k, k, label[2:]))
    return set(found)


def indicators(text: list[Sentence]) -> np.ndarray:
    return np.eye(len(LABELS))[[LABELS.index(tag) for _, _, tags in text for tag in tags]]


def quality(marginals: np.ndarray, text: list[Sentence]) -> tuple[float, float]:
    """Entity F1 and the Brier score."""
    truth = indicators(text)
    guessed, true = (entities([LABELS[k] for k in table.argmax(1)], text) for table in (marginals, truth))
    return 2 * len(guessed & true) / (len(guessed) + len(true)), float(((marginals - truth) ** 2).sum(1).mean())


def plot_calibration(run: Run, results: dict[str, np.ndarray], text: list[Sentence]) -> None:
    figure, axes = new_figure()
    axes.plot([0, 1], [0, 1], ":", color="gray")
    truth = indicators(text)[:, 1:].ravel()
    for name, marginals in results.items():
        claimed = marginals[:, 1:].ravel()
        bins = np.minimum(claimed * 10, 9).astype(int)
        filled = [bins == k for k in range(10) if (bins == k).sum() >= 10]
        axes.plot([claimed[own].mean() for own in filled], [truth[own].mean() for own in filled], ".-", label=name)
    axes.set(xlabel="probability given to an entity label", ylabel="share that are right")
    axes.legend(fontsize="small")
    run.save(figure, "calibration")


def run(run: Run) -> None:
    text = [sentence for sentence in sentences(run.data) if run.full or sentence[0] <= 10]
    training, test = ([sentence for sentence in text if (sentence[0] % 5 == 0) == held] for held in (False, True))
    repeats = 3 if run.full else 1
    results = {
        "CRFsuite": crfsuite(training, test, repeats, every_pair=False),
        "CRFsuite, all pairs": crfsuite(training, test, 1, every_pair=True),
        "linear chain": ours(training, test, LINEAR_CHAIN, repeats),
        "skip chain": ours(training, test, SKIP_CHAIN),
        "skip chain in two stages": in_two_stages(training, test),
        "paper's skip chain": ours(training, test, PAPERS_SKIP_CHAIN),
        "linear chain, SampleRank": ours(training, test, LINEAR_CHAIN, method="samplerank"),
        "paper's skip chain, SampleRank": ours(training, test, PAPERS_SKIP_CHAIN, method="samplerank"),
    }
    f1, brier = {}, {}
    for name, (taken, marginals) in results.items():
        f1[name], brier[name] = quality(marginals, test)
        run.record(f"{name}: entity F1", f1[name], brier=brier[name], seconds=taken)
    linear, skip = "linear chain", "skip chain"
    for peer in ("CRFsuite", "CRFsuite, all pairs"):
        run.record(f"F1, linear chain less {peer}", f1[linear] - f1[peer], at_least=-0.01)
        run.record(f"Brier score, linear chain less {peer}", brier[linear] - brier[peer], at_most=0.01)
        run.record(f"training time, linear chain over {peer}", results[linear][0] / results[peer][0], at_most=1)
    for name in (skip, "skip chain in two stages", "paper's skip chain"):
        run.record(f"F1, {name} less linear chain", f1[name] - f1[linear], at_least=0)
        run.record(f"Brier score, {name} less linear chain", brier[name] - brier[linear], at_most=0)
    shown = ("CRFsuite", linear, skip, "paper's skip chain, SampleRank")
    plot_calibration(run, {name: results[name][1] for name in shown}, test)
