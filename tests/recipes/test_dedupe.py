"""The dedupe command and its recipe."""

import csv
import math
import random
from itertools import combinations

import pytest

from pdbsqlite._cli.main import main
from pdbsqlite._recipes.dedupe import blocking
from pdbsqlite._recipes.dedupe.given_scores import given_scores
from pdbsqlite._recipes.dedupe.resolving import resolve

RECORDS = "unique_id,name,known\na,=1+1,\nb,Birch,\nc,Cedar,x\nd,Dogwood,y\ne,Elm,\n"
HEADER = "unique_id_l,unique_id_r,"


@pytest.fixture
def dedupe(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*flags, records=RECORDS, scores=None):
        (tmp_path / "records.csv").write_text(records)
        if scores is not None:
            (tmp_path / "scores.csv").write_text(scores)
        status = main(["dedupe", "records.csv", "--out", "out", *(["--scores", "scores.csv"] * bool(scores)), *flags])
        return status, *capsys.readouterr()

    return run


def table(name):
    with open(f"out/{name}.csv", encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def probabilities():
    return {(row["unique_id_l"], row["unique_id_r"]): float(row["probability"]) for row in table("pairs")}


@pytest.mark.parametrize(
    "scores", [f"{HEADER}match_weight\nb,a,2\nc,d,-1\n", f"{HEADER}match_probability\na,b,0.8\nc,d,0.33333333\n"]
)
def test_a_pair_that_stands_alone_keeps_its_probability(dedupe, scores):
    status, out, err = dedupe(scores=scores)
    assert (status, err) == (0, "")
    # Unscored pairs take 0.01 of the probability between them.
    assert probabilities()["a", "b"] == pytest.approx(0.8, abs=0.01)
    assert probabilities()["c", "d"] == pytest.approx(1 / 3, abs=0.01)
    assert "entities: 3.9 (95% from 3 to 5)" in out
    assert [row["entity"] for row in table("entities")] == list("aacde")
    assert [(row["name_l"], row["name_r"]) for row in table("review")] == [("Cedar", "Dogwood"), ("'=1+1", "Birch")]


def test_labels_overrule_scores(dedupe):
    assert dedupe("--truth", "known", scores=f"{HEADER}match_weight\nb,c,9\nb,d,9\nc,d,inf\n")[0] == 0
    assert ("c", "d") not in probabilities()
    assert probabilities()["b", "c"] == pytest.approx(0.5, abs=0.01)


def test_a_pair_that_blocking_missed_follows_from_two_others():
    found = resolve([None] * 3, given_scores(3, {(0, 1): 5, (1, 2): 5}))
    expected = (math.exp(9) + math.exp(-1)) / (1 + 2 * math.exp(5) + math.exp(-1) + math.exp(9))
    assert {match[:2]: match.probability for match in found.matches}[0, 2] == pytest.approx(expected)


@pytest.mark.parametrize("flags", [[], ["--block", "town", "--block", "code", "--fields", "name,code"]])
def test_learns_from_some_labels(dedupe, flags):
    rng, lines = random.Random(1), ["unique_id,name,town,code,known"]
    for entity in range(16):
        name, code = ("".join(rng.choices(letters, k=12)) for letters in ("abcdefghiklmnop", "qrstuvwxyz"))
        for copy in range(1 + entity % 3):
            known = entity if entity < 10 else ""
            lines.append(f"e{entity}.{copy},{name[:copy] + name[copy + 1 :]},town{entity % 4},{code},{known}")
    status, out, _ = dedupe("--truth", "known", "--tolerance", "0.1", *flags, records="\n".join(lines))
    assert status == 0
    assert "in the likeliest grouping: 16" in out
    assert all(row["entity"] == row["unique_id"][:-1] + "0" for row in table("entities"))


def test_blocking(monkeypatch):
    names = [blocking.normalised(text) for text in ("Café O'Neil", "CAFE  oneil!", "cafe x", None, "x y", "")]
    towns = ["p", "p", "p", "q", "", ""]
    assert blocking.agreeing([[names, towns]]).tolist() == [[0, 1]]
    assert blocking.agreeing([[names], [towns]]).tolist() == [[0, 1], [0, 2], [1, 2]]
    everything = [[a, b] for a, b in combinations(range(6), 2) if set(names[a].split()) & set(names[b].split())]
    assert blocking.sharing_rare_words([names]).tolist() == everything
    monkeypatch.setattr(blocking, "_LEAST_BUDGET", 2)
    monkeypatch.setattr(blocking, "_BUDGET_PER_RECORD", 0)
    assert blocking.sharing_rare_words([names]).tolist() == [[0, 1], [2, 4]]


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        ([], {}, "give --truth"),
        (["--truth", "missing"], {}, "no column 'missing'"),
        (["--truth", "known"], {}, "the labels must show"),
        (["--truth", "known", "--block", "known"], {}, "is the truth"),
        (["--truth", "known", "--tolerance", "0"], {}, "tolerance must be"),
        (["--truth", "known", "--out", "no/folder"], {}, "no such folder"),
        (["--truth", "known"], {"records": RECORDS + "a,Ash,\n"}, "holds 'a' 2 times"),
        ([], {"scores": f"{HEADER}score\na,b,1\n"}, "no column match_weight"),
        ([], {"scores": f"{HEADER}match_weight\na,z,1\n"}, "has the unique_id 'z'"),
        ([], {"scores": f"{HEADER}match_weight\na,a,1\n"}, "paired with itself"),
        ([], {"scores": f"{HEADER}match_weight\na,b,1\nb,a,2\n"}, "two different scores"),
        ([], {"scores": f"{HEADER}match_weight\na,b,high\n"}, "not a number"),
        ([], {"scores": f"{HEADER}match_probability\na,b,80\n"}, "not a probability"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(dedupe, tmp_path, flags, files, message):
    status, out, err = dedupe(*flags, **files)
    assert (status, out) == (1, "")
    assert message in err
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_replaced(tmp_path, capsys):
    (tmp_path / "entities.csv").write_text(RECORDS)
    assert main(["dedupe", str(tmp_path / "entities.csv"), "--truth", "known", "--out", str(tmp_path)]) == 1
    assert "must not be replaced" in capsys.readouterr().err
