"""The dedupe command and its recipe."""

import csv
import math
import random
import re
from functools import partial
from itertools import combinations
from unittest.mock import Mock

import numpy as np
import pyarrow.parquet
import pytest
from worlds import Z

import pdbsqlite
from benchmarks.entity_data import papers, persons
from pdbsqlite._cli.main import main
from pdbsqlite._errors import LimitError
from pdbsqlite._recipes.dedupe import blocking
from pdbsqlite._recipes.dedupe.correcting import correction_by
from pdbsqlite._recipes.dedupe.facts import Facts
from pdbsqlite._recipes.dedupe.values import Values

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
    assert probabilities()["a", "b"] == pytest.approx(0.8)
    assert probabilities()["c", "d"] == pytest.approx(1 / 3)
    assert "entities: 3.9 (95% from 3 to 5)" in out
    assert [row["entity"] for row in table("entities")] == list("aacde")
    assert [(row["name_l"], row["name_r"]) for row in table("review")] == [("Cedar", "Dogwood"), ("'=1+1", "Birch")]


def test_labels_overrule_scores(dedupe):
    assert dedupe("--truth", "known", scores=f"{HEADER}match_weight\nb,c,9\nb,d,9\nc,d,inf\n")[0] == 0
    assert ("c", "d") not in probabilities()
    assert probabilities()["b", "c"] == pytest.approx(0.5, abs=0.01)


def test_a_pair_that_blocking_missed_follows_from_two_others(dedupe):
    dedupe(scores=f"{HEADER}match_weight\na,b,{5 / math.log(2)}\nb,c,{5 / math.log(2)}\n")
    expected = (math.exp(9) + math.exp(-1)) / (1 + 2 * math.exp(5) + math.exp(-1) + math.exp(9))
    assert probabilities()["a", "c"] == pytest.approx(expected)


def test_two_groups_count_their_pairs_once(dedupe):
    across = "".join(f"{left},{right},0.7\n" for left in "abc" for right in "de")
    dedupe(scores=f"{HEADER}match_probability\na,b,1\nb,c,1\nd,e,1\n{across}")
    assert probabilities()["b", "e"] == pytest.approx(0.7)
    assert len(table("review")) == 1


def test_a_long_chain_of_doubt_is_sampled_beside_the_exact_rest(dedupe):
    records = "unique_id\n" + "".join(f"{k}\n" for k in range(32))
    chain = "".join(f"{k},{k + 1},0.5\n" for k in range(29))
    assert (
        dedupe("--tolerance", "0.03", records=records, scores=f"{HEADER}match_probability\n{chain}30,31,0.7\n")[0] == 0
    )
    found = {row["unique_id_l"]: (float(row["probability"]), float(row["stderr"])) for row in table("pairs")}
    assert found["30"] == (pytest.approx(0.7), 0)
    assert abs(found["0"][0] - 514229 / 1346269) <= Z * found["0"][1]  # matchings of a path, by Fibonacci's numbers


def test_sources_are_linked_one_to_one(dedupe, tmp_path):
    (tmp_path / "other.csv").write_text("Name,unique_id,age\nBirch,a,3\n")
    scores = (
        f"{HEADER}match_probability,source_dataset_l,source_dataset_r\na,a,0.95,records,other\na,b,0.9,other,records\n"
    )
    (tmp_path / "scores.csv").write_text(scores)
    (tmp_path / "records.csv").write_text(RECORDS)
    assert main(["dedupe", "records.csv", "other.csv", "--scores", "scores.csv", "--one-to-one", "--out", "out"]) == 0
    assert probabilities() == {("a", "a"): pytest.approx(19 / 29), ("b", "a"): pytest.approx(9 / 29)}
    assert [(row["entity"], row["name"], row["age"]) for row in table("entities")][-1] == ("records:a", "Birch", "3")


def test_sure_rivals_share_the_one_place(dedupe):
    records = "source_dataset,unique_id\nx,a\nx,b\ny,c\n"
    dedupe("--one-to-one", records=records, scores=f"{HEADER}match_weight\na,c,61\nb,c,60\n")
    assert probabilities() == {("a", "c"): pytest.approx(2 / 3), ("b", "c"): pytest.approx(1 / 3)}


def test_decisions_go_round_through_the_review(dedupe, tmp_path):
    records, scores = RECORDS.replace("\na,", "\n-a,"), f"{HEADER}match_probability\n-a,b,0.5\nc,d,0.7\nd,e,0.2\n"
    dedupe(records=records, scores=scores)
    head, first, second, third = (tmp_path / "out/review.csv").read_text().splitlines()
    (tmp_path / "out/review.csv").write_text(f"{head}\n{first}1\n{second}0\n{third}\n")
    for _ in range(2):
        assert dedupe("--pairs", "out/review.csv", records=records, scores=scores)[0] == 0
        assert probabilities() == {("'-a", "b"): 1, ("d", "e"): pytest.approx(0.2)}


def evenly_scored(pairs):
    return {
        "records": "unique_id,name\n" + "".join(f"{k},n{k}\n" for k in range(max(map(max, pairs)) + 1)),
        "scores": f"{HEADER}match_weight\n" + "".join(f"{a},{b},0\n" for a, b in pairs),
    }


def test_the_review_survives_a_limit_on_influences(dedupe, monkeypatch):
    monkeypatch.setattr(pdbsqlite, "to_check", Mock(side_effect=LimitError("too large")))
    assert dedupe(**evenly_scored([(0, 1)]))[0] == 0
    assert pdbsqlite.to_check.called
    assert len(table("review")) == 1


def test_rounding_away_real_doubt_is_said(dedupe):
    status, _, err = dedupe(**evenly_scored(list(combinations(range(10), 2))))
    assert status == 0
    assert "9 doubtful links" in err


def test_scores_may_be_none_or_parquet(dedupe, tmp_path):
    assert "entities: 5.0 (95% from 5 to 5)" in dedupe(scores=f"{HEADER}match_weight\n")[1]
    columns = {"unique_id_l": [2.0], "Unique_ID_r": ["1"], "match_weight": [2.0], "gamma": [[1, 2]]}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "scores.parquet")
    assert dedupe("--scores", "scores.parquet", records="unique_id\n1\n2\n")[0] == 0
    assert probabilities() == {("1", "2"): pytest.approx(0.8)}
    (tmp_path / "scores.parquet").write_bytes(b"PAR1 and no more")
    assert "scores.parquet: " in dedupe("--scores", "scores.parquet")[2]


def test_the_database_answers_as_the_command_does_and_takes_more_records(dedupe, tmp_path):
    people = persons(300, 0.3, seed=5, are_common=True)
    people.write(tmp_path / "all.csv")
    head, *lines = (tmp_path / "all.csv").read_text().splitlines(keepends=True)
    (tmp_path / "decided.csv").write_text(f"{HEADER}clerical_match_score\n0,1,1\n")
    assert dedupe("--db", "kept.db", "--pairs", "decided.csv", records="".join([head, *lines[:200]]))[0] == 0
    status, out, _ = dedupe("--db", "kept.db", records="".join([head, lines[0], *lines[200:]]))
    assert status == 0 and out.startswith("300 records")
    expected = probabilities()
    assert expected["0", "1"] == 1
    db = pdbsqlite.connect(str(tmp_path / "kept.db"))
    pairs = "SELECT x.unique_id, y.unique_id FROM record x JOIN record y USING (entity) WHERE x.rowid < y.rowid"
    found = {(str(a), str(b)): p for a, b, p, _ in pdbsqlite.marginals(db, pairs) if p > 1e-9}
    assert found == pytest.approx({pair: p for pair, p in expected.items() if p > 1e-9}, abs=1e-7)
    (count,) = pdbsqlite.expectations(db, "SELECT count(DISTINCT entity) FROM record")
    assert count.stderr == 0 and f"entities: {count.mean:.1f} " in out
    assert f"grouping: {db.execute('SELECT count(DISTINCT entity) FROM record').get}" in out
    before = (tmp_path / "kept.db").read_bytes()
    assert dedupe("--db", "kept.db", "--fields", "missing", records=head + "9000" + lines[0][1:])[0] == 1
    assert (tmp_path / "kept.db").read_bytes() == before


@pytest.mark.parametrize(
    ("records", "flags", "least"),
    [
        (partial(persons, 1200, are_common=True), [], 0.92),
        (partial(persons, 1200, are_common=True), ["--truth", "label"], 0.92),
        (partial(papers, 800, 0.2), ["--one-to-one"], 0.9),
    ],
)
@pytest.mark.every(3)
def test_needs_no_labels(dedupe, tmp_path, records, flags, least):
    (records := records(seed=7)).write(tmp_path / "all.csv", 100 * ("--truth" in flags))
    status, out, err = dedupe(*flags, records=(tmp_path / "all.csv").read_text())
    assert (status, err) == (0, "")
    assert records.f1([row["entity"] for row in table("entities")]) >= least
    low, high = map(int, re.search(r"from (.*) to (.*)\)", out.replace(",", "")).groups())
    assert low <= len(set(records.truth)) <= high


@pytest.mark.parametrize(
    "records", ["id,x\n1,a\n", "id,x\n1,\n2,\n", "x,y\n" + "same,here\n" * 600, "entity,rowid\n1,a\n2,b\n"]
)
def test_odd_files(dedupe, records):
    assert dedupe("--db", "odd.db", records=records)[0] == 0
    assert len(table("entities")) == records.count("\n") - 1


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("id,zip\n1,99\n", "has another record with the id 1"),
        ("id,zip\n3,007\n", "would store as numbers"),
        ("id,zip,source_dataset\n3,12,b\n", "have no source"),
        ("id,entity\n3,12\n", "one that dedupe keeps"),
    ],
)
def test_added_records_change_nothing_that_is_stored(dedupe, tmp_path, more, message):
    assert dedupe("--db", "kept.db", records="id,zip\n1,12\n2,34\n")[0] == 0
    before = (tmp_path / "kept.db").read_bytes()
    assert message in dedupe("--db", "kept.db", records=more)[2]
    assert (tmp_path / "kept.db").read_bytes() == before


def test_from_python(db):
    db.execute("CREATE TABLE empty(x)")
    assert pdbsqlite.dedupe(db, "empty").high == 0
    db.execute("""CREATE TABLE "my shop"(id, name); CREATE TABLE s(id_l, id_r, match_probability);
                  INSERT INTO "my shop" VALUES ('a', 'Kiln'), ('b', 'Kiln Yard'), ('c', 'Fern');
                  INSERT INTO s VALUES ('a', 'b', 0.6)""")
    for chance in (0.6, 0.25):
        db.execute("UPDATE s SET match_probability = ?", (chance,))
        found = pdbsqlite.dedupe(db, "my shop", scores="s")
        (row,) = pdbsqlite.expectations(db, 'SELECT count(DISTINCT entity) FROM "my shop"')
        assert (found.mean, row.mean, found.low, found.high) == pytest.approx((3 - chance, 3 - chance, 2, 3))
    with pytest.raises(pdbsqlite.Error, match="name already holds values"):
        pdbsqlite.dedupe(db, "my shop", column="name", scores="s")
    db.execute('CREATE TABLE t AS SELECT id FROM "my shop"; CREATE TABLE t_pair(mine)')
    with pytest.raises(pdbsqlite.Error, match="t_pair is in the way"):
        pdbsqlite.dedupe(db, "t", scores="s")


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


def test_labelled_twins_are_one_surprise_however_many_records_they_have():
    """Fifty entities of four records are scored rightly, and two of forty are taken for one."""
    label = np.repeat(np.arange(52), [4] * 50 + [40] * 2)
    pairs, none = np.transpose(np.triu_indices(len(label), 1)), np.empty((0, 2), int)
    facts = Facts(label=label, source=0 * label, is_one_to_one=False, decided=none, are_same=none[:, 0])
    known = facts.known(pairs)
    log_odds = np.where((known == 1) | (label[pairs] >= 50).all(1), 4.0, -8.0)
    corrected = correction_by(log_odds[None], log_odds, pairs, facts, known)(np.array([[4.0]]), np.array([4.0]))
    assert corrected > 2  # counting each of the twins' pairs gives the odds 1860 to 1600, or 0.15


def test_blocking(monkeypatch):
    names, towns = ["Café O'Neil", "CAFE  oneil!", "cafe x", None, "x y", ""], ["p", "p", "p", "q", "", ""]
    assert blocking.agreeing([Values([names, towns])]).tolist() == [[0, 1]]
    assert blocking.agreeing([Values([names]), Values([towns])]).tolist() == [[0, 1], [0, 2], [1, 2]]
    monkeypatch.setattr(blocking, "_LEAST_BUDGET", 3)
    monkeypatch.setattr(blocking, "_BUDGET_PER_RECORD", 0)
    misspelt = Values([["hollyhock", "juniper", "holyhock", "larkspur", "junipre"]])
    assert blocking.similar_pairs(misspelt).tolist() == [[0, 2], [1, 4]]


def test_sampled_pairs_stand_for_all_that_agree_anywhere():
    rng = random.Random(0)
    columns = [[rng.choice([None, *range(values)]) for _ in range(200)] for values in (5, 40, 300)]
    pairs, stands_for = blocking.sampled_pairs(Values(columns), 0)
    agreeing = sum(any(own[a] == own[b] is not None for own in columns) for a, b in combinations(range(200), 2))
    assert abs(stands_for.sum() - agreeing) <= Z * stands_for.std() * math.sqrt(len(pairs))


def test_matches_that_blocks_leave_out_are_reported(dedupe, tmp_path):
    (people := persons(500, seed=3)).write(tmp_path / "all.csv")
    out = dedupe("--block", "first,last,born", records=(tmp_path / "all.csv").read_text())[1]
    missed, found = (int(re.search(rf"{word}: (\d+)", out)[1]) for word in ("missed", "grouping"))
    assert missed > 20 and abs(found - missed - len(set(people.truth))) <= missed / 3


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        (["--one-to-one"], {}, "needs several sources"),
        (["--pairs", "records.csv"], {}, "no column unique_id_l"),
        (
            ["--truth", "known", "--pairs", "scores.csv"],
            {"scores": f"{HEADER}clerical_match_score,match_weight\nc,d,1,1\n"},
            "make 'c' and 'd' one entity",
        ),
        ([], {"scores": f"{HEADER}match_weight,source_dataset_l,source_dataset_r\na,b,1,x,y\n"}, "several sources"),
        (["--truth", "missing"], {}, "no column 'missing'"),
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


def test_stacked_sources_with_their_own_ids_need_no_source_column(dedupe):
    records = "unique_id,name\n" + "".join(f"{k},n{k}\n" for k in range(60))
    scores = f"{HEADER}match_probability,source_dataset_l,source_dataset_r\n"
    scores += "".join(f"{k},{k + 30},0.9,a,b\n" for k in range(30))
    assert "grouping: 30" in dedupe(records=records, scores=scores)[1]
    assert "several sources" in dedupe(records=records, scores=scores + "1,2,0.9,a,b\n")[2]
