"""UAI and BIF files: what is read, and what the imported model answers."""

import math
import re

import numpy as np
import pytest

import pdbsqlite
from pdbsqlite._files.bif import read_bif
from pdbsqlite._files.network_tables import import_network
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.uai import read_uai

UAI = "MARKOV\n2\n2 3\n2\n1 0\n2 0 1\n\n2\n1 3\n\n6\n1 2 0\n4 5 6\n"
BIF = """network lawn { property see http://example.org/lawn; }
variable rain { type discrete [ 2 ] { yes, no }; }
variable grass { type discrete [ 3 ] { <5, wet/dry, 12+ }; }
probability ( rain ) { table 0.2, 0.8; }
probability ( grass | rain ) {
  (yes) 0.0, 0.3, 0.7;
  (no) 0.5, 0.4, 0.1;
}
"""
ROWS = "  (yes) 0.0, 0.3, 0.7;\n  (no) 0.5, 0.4, 0.1;\n"


@pytest.fixture
def text(tmp_path):
    def text(content, name="model"):
        (tmp_path / name).write_text(content)
        return TextFile(tmp_path / name)

    return text


def answer(network, **options):
    db = pdbsqlite.connect("")
    import_network(db, network)
    return {row.value: row for row in pdbsqlite.marginals(db, "SELECT name, value FROM variable", **options)}


def assert_exact(rows, expected):
    assert {value: row.probability for value, row in rows.items()} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["MARKOV", "BAYES"])
def test_uai_marginals(text, kind):
    # The worlds weigh 1, 2, 0 and 12, 15, 18.
    expected = {(0, 0): 3 / 48, (0, 1): 45 / 48, (1, 0): 13 / 48, (1, 1): 17 / 48, (1, 2): 18 / 48}
    assert_exact(answer(read_uai(text(UAI.replace("MARKOV", kind)))), expected)


@pytest.mark.parametrize("evidence", ["1 1 0", "1\n1 1 0\n"])
def test_uai_evidence_in_both_layouts(text, evidence):
    network = read_uai(text(UAI), text(evidence, "evidence"))
    assert_exact(answer(network), {(0, 0): 1 / 13, (0, 1): 12 / 13, (1, 0): 1})


@pytest.mark.parametrize("evidence", ["", "0", "1\n0\n"])
def test_uai_without_observations(text, evidence):
    assert read_uai(text(UAI), text(evidence, "evidence")).evidence == {}


def test_uai_weights_beyond_the_range_of_a_float(text):
    (factor,) = read_uai(text("MARKOV 1 2 1 1 0 2 1e-400 2e400")).factors
    assert factor.log_weights == pytest.approx((-400 * math.log(10), 400 * math.log(10) + math.log(2)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("MARKOV", "MARKUP", "line 1: expected 'MARKOV'"),
        ("2 3", "2 0", "line 3: expected a count of states"),
        ("2 0 1", "2 0 2", "line 6: expected a variable from 0 to 1"),
        ("2 0 1", "2 0 0", "line 6: .* twice"),
        ("\n6\n", "\n5\n", "line 11: factor 1 has 6"),
        ("1 3", "0 0", "line 9: .* zero everywhere"),
        ("1 2 0", "1 -2 0", "line 12: expected a number"),
        ("1 2 0", "1 nan 0", "line 12: expected a number"),
        ("4 5 6", "4 5", "line 13: .* the file ends"),
        ("4 5 6", "4 5 6\n7", "line 14: expected the end"),
    ],
)
def test_malformed_uai(text, old, new, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        read_uai(text(UAI.replace(old, new)))


@pytest.mark.parametrize(
    ("reader", "model", "evidence", "message"),
    [
        (read_uai, UAI, "1\n1 3", "line 2: expected a state of variable 1"),
        (read_uai, UAI, "2 0 0 0 1", "two states"),
        (read_uai, UAI, "2 0 0 1", "one case"),
        (read_bif, BIF, "\nsnow = yes", "line 2: .* no variable 'snow'"),
        (read_bif, BIF, "rain = maybe", "'maybe' is not a state"),
    ],
)
def test_malformed_evidence(text, reader, model, evidence, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        reader(text(model), text(evidence, "evidence"))


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        "(no) 0.5, 0.4, 0.1; (yes) 0.0, 0.3, 0.7;",
        "default 0.5 0.4 0.1; // the rest\n /* a\n comment */ (yes) 0 .3 7e-1;",
        "table 0.0 0.5 0.3 0.4 0.7 0.1;",
    ],
)
def test_bif_rows_in_any_order_and_form(text, rows):
    network = read_bif(text(BIF.replace(ROWS, rows)))
    assert network.states["grass"] == ("<5", "wet/dry", "12+")
    assert network.factors[1].scope == ("rain", "grass")
    assert np.exp(network.factors[1].log_weights) == pytest.approx([0, 0.3, 0.7, 0.5, 0.4, 0.1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[ 3 ]", "[ 4 ]", "line 3: .* 4 different states"),
        ("| rain", "| snow", "line 5: 'snow' is not a declared"),
        ("(no)", "(never)", r"line 7: \(never\) is not"),
        ("(no)", "(yes)", "line 7: a second row"),
        ("(no) 0.5, 0.4, 0.1;", "", r"line 5: .* no probabilities for \(no\)"),
        ("0.4, 0.1", "0.5", "line 7: expected 3 probabilities"),
        ("0.4, 0.1", "0.4, 0.4", "line 7: .* add up to 1.3"),
        ("probability ( rain ) { table 0.2, 0.8; }", "", "line 2: 'rain' has no probabilities"),
        ("( rain ) { table", "( rain | grass ) { default", "cycle"),
        ("(no)", "/* (no)", "line 7: this comment never ends"),
    ],
)
def test_malformed_bif(text, old, new, message):
    with pytest.raises(pdbsqlite.Error, match=message):
        read_bif(text(BIF.replace(old, new)))


def test_a_clash_with_a_users_table_writes_nothing(text):
    db = pdbsqlite.connect("")
    db.execute("CREATE TABLE variable_entry2 (x)")
    with pytest.raises(pdbsqlite.Error, match="variable_entry2"):
        import_network(db, read_uai(text(UAI)))
    assert db.execute("SELECT name FROM sqlite_schema").fetchall() == [("variable_entry2",)]


def test_the_competitions_files_are_read(data):
    for path in (data / "uai").glob("*.uai"):
        network = read_uai(TextFile(path), TextFile(f"{path}.evid"))
        assert len(network.states) == int(path.with_suffix(".uai.MAR").read_text().split()[1])


EVIDENCE = {
    "asia": {"xray": "yes", "dysp": "no"},
    "child": {"LowerBodyO2": "<5", "CO2Report": ">=7.5", "XrayReport": "Asy/Patchy"},
    "alarm": {"BP": "LOW", "HRBP": "HIGH", "SAO2": "LOW"},
    "insurance": {"PropCost": "Million", "Age": "Adolescent"},
    "win95pts": {"Problem1": "No_Output", "PrtIcon": "Grayed_Out"},
}


def plain_state(state):
    """pyAgrum's reader takes only plain words as states."""
    return state if state.isidentifier() else "s" + state.encode().hex()


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("name", EVIDENCE)
@pytest.mark.every(2)
def test_bif_networks_agree_with_pyagrum(data, text, name, observed):
    pyagrum = pytest.importorskip("pyagrum")
    path = data / "bif" / f"{name}.bif"
    evidence = EVIDENCE[name] if observed else {}
    lines = "".join(f"{variable} = {state}\n" for variable, state in evidence.items())
    network = read_bif(TextFile(path), text(lines, "evidence"))

    states = {state for domain in network.states.values() for state in domain}
    respelled = re.sub(r"[^\s,(){};]+", lambda m: plain_state(m[0]) if m[0] in states else m[0], path.read_text())
    exact = pyagrum.LazyPropagation(pyagrum.loadBN(str(text(respelled, "plain.bif").path)))
    exact.setEvidence({variable: plain_state(state) for variable, state in evidence.items()})
    expected = {
        (variable, state): exact.posterior(variable)[{variable: plain_state(state)}]
        for variable, domain in network.states.items()
        for state in domain
    }

    rows = answer(network)
    found = {value: rows[value].probability if value in rows else 0 for value in expected}
    # pyAgrum reads single-precision floats, and the files' rows add up to 1 only within 1e-7 or so.
    assert found == pytest.approx(expected, abs=1e-5)


SPACED = """network the coast { }
variable sea level { type discrete [ 2 ] { very low, very high }; }
variable risk { type discrete [ 3 ] { property damage, no harm at all, "(0, 5]" }; }
variable moon { type discrete [ 1 ] { nearly full }; }
probability ( sea level ) { table 0.25, 0.75 ; }
probability ( moon ) { table 1 ; }
probability ( risk | sea level, moon ) {
  ( very low, nearly full ) 0.2, 0.8, 0;
  ( very high, nearly full ) 0.6, 0.3, 0.1;
}
"""


@pytest.mark.parametrize(
    ("evidence", "low"), [("", 0.25), ("risk = property damage", 0.1), ("sea level = very low", 1)]
)
def test_bif_names_with_spaces(text, evidence, low):
    network = read_bif(text(SPACED), text(evidence, "evidence"))
    assert network.states["risk"] == ("property damage", "no harm at all", "(0, 5]")
    assert answer(network)["sea level", "very low"].probability == pytest.approx(low)


def test_bif_without_commas_and_with_bare_brackets(text):
    assert read_bif(text(BIF.replace(",", "").replace("|", ""))) == read_bif(text(BIF))
    with pytest.raises(pdbsqlite.Error, match=r"line 3: .* needs double quotes"):
        read_bif(text(SPACED.replace('"', "")))


@pytest.mark.parametrize("kind", ["BAYES", "MARKOV"])
def test_uai_written_by_pyagrum(tmp_path, kind):
    pyagrum = pytest.importorskip("pyagrum")
    pyagrum.initRandom(1)
    if kind == "BAYES":
        model = pyagrum.fastBN("a[2];b[3];c[2];d[4];e[2];e->c;a->c;d->c;b->d;a->d")
        exact = pyagrum.LazyPropagation(model)
    else:
        model = pyagrum.fastMRF("a[2];b[3];c[2];d[4];e[2];c--a--b;e--d--b;c--e")
        exact = pyagrum.ShaferShenoyMRFInference(model)
    model.saveUAI(str(tmp_path / "model.uai"))
    with pytest.warns(UserWarning, match="read in pyAgrum's order"):
        rows = answer(read_uai(TextFile(tmp_path / "model.uai")))
    expected = {(node, value): p for node in range(5) for value, p in enumerate(exact.posterior(node).tolist())}
    assert {value: row.probability for value, row in rows.items()} == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_other_comments_leave_uai_in_the_standard_order(text):
    model = "BAYES\n3\n2 2 2\n3\n1 0{0}\n1 1{0}\n3 0 1 2{0}\n2 .5 .5\n2 .5 .5\n8 .1 .9 .2 .8 .3 .7 .4 .6\n"
    plain = read_uai(text(model.format("")))
    assert read_uai(text(model.format(" # a conditional table"))) == plain
    with pytest.warns(UserWarning, match="standard order.* if pyAgrum wrote it"):
        assert read_uai(text(model.format("\t# name"))) == plain
