"""The command line, as a user runs it."""

import contextlib
import csv
import dataclasses
import io
import json
import logging
import os
import re
import subprocess
import sys
from concurrent.futures import Executor, Future
from pathlib import Path

import apsw
import pytest

from pdbsqlite._cli.main import COMMANDS, build_parser, main
from pdbsqlite._cli.query import OPTIONS
from pdbsqlite._options import PYTHON_ONLY, ExpectationOptions

ROOT = Path(__file__).parents[2]
SIGHTINGS = "Photo;Bird;P\n1;wren;50%\n1;robin;25%\n2;wren;20%\n"
JOIN = "SELECT food FROM sightings JOIN birds USING (bird)"


@pytest.fixture
def birds(cli):
    Path("sightings.csv").write_text(SIGHTINGS)
    Path("birds.csv").write_text("bird,food\nwren,spiders\nrobin,worms\n")
    cli("import", "b.db", "sightings.csv", "--probability", "p", "--key", "photo")
    cli("import", "b.db", "birds.csv")


def python(*arguments, **keywords):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    return subprocess.Popen([sys.executable, "-m", "pdbsqlite", *arguments], env=environment, **keywords)


def test_from_csv_files_to_a_join_and_a_plot(cli, birds):
    assert cli("query", "b.db", JOIN, "--plot", "food.png").splitlines() == [
        "food     probability  stderr",
        "-------  -----------  ------",
        "spiders       0.6000  0.0000",
        "worms         0.2500  0.0000",
    ]
    assert Path("food.png").read_bytes().startswith(b"\x89PNG")


def test_the_key_makes_rows_exclusive(cli, birds):
    rows = json.loads(cli("query", "b.db", "SELECT count(*) AS n FROM sightings WHERE photo = 1", "--json"))
    assert {row["n"]: row["probability"] for row in rows} == pytest.approx({1: 0.75, 0: 0.25})


def test_options_reach_the_engine(cli, birds):
    given = "SELECT 1 FROM sightings WHERE bird = 'robin'"
    out = cli("query", "b.db", JOIN + " WHERE bird = ?", "--params", '["wren"]', "--given", given, "--json")
    assert json.loads(out)[0]["probability"] == pytest.approx(0.2)
    sampled = ("query", "b.db", JOIN, "--csv", "--sampler", "gibbs", "--samples", "4000", "--burn-in", "5", "--seed")
    assert cli(*sampled, "1") == cli(*sampled, "1") != cli(*sampled, "2")


def test_csv_output_holds_no_formula(cli, birds):
    query = "SELECT '=1+1' AS \"@a\", ' -x', -3, NULL, x'00ff', 'a' || char(13) || '=b'"
    header, row = csv.reader(io.StringIO(cli("query", "b.db", query, "--csv")))
    assert header[0] == "'@a"
    assert row[:7] == ["'=1+1", "' -x", "-3", "", "x'00ff'", "a\r=b", "1.0"]


def test_json_output_is_valid_for_every_value(cli, birds):
    out = cli("query", "b.db", "SELECT 9e999 AS a, NULL AS a, x'01' AS b", "--json")
    assert json.loads(out, parse_constant=pytest.fail) == [
        {"a": float("inf"), "a:1": None, "b": "x'01'", "probability": 1, "stderr": 0}
    ]
    assert json.loads(cli("query", "b.db", "SELECT 1 WHERE 0", "--json")) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "required"),
        (("query", "none.db", "SELECT 1"), "none.db: no such database"),
        (("query", "birds.csv", "SELECT 1"), "birds.csv: file is not a database"),
        (("query", "b.db", "SELECT * FROM nest"), "nest"),
        (("query", "b.db", "DELETE FROM birds"), "SELECT"),
        (("query", "b.db", JOIN, "--samples", "many"), "--samples"),
        (("query", "b.db", JOIN, "--sampler", "lucky"), "lucky"),
        (("query", "b.db", JOIN, "--params", "wren"), "JSON"),
        (("query", "b.db", JOIN, "--plot", "b.db"), ".png"),
        (("import", "b.db", "birds.csv"), "already exists"),
        (("import", "new.db", "none.csv"), "none.csv: no such file"),
        (("import", "new.db", "b.db"), "SQLite database"),
        (("import", "new.db", "birds.csv", "--probability", "p"), "no column 'p'"),
        (("import", "new.db", "birds.csv", "--key", "bird"), "--probability"),
        (("import", "new.db", "birds.csv", "--evidence", "birds.csv"), "uai and bif"),
        (("import", "new.db", "birds.csv", "--format", "uai"), "line 1"),
        (("shell", "b.db", "SELECT nest FROM birds", "DROP TABLE birds"), "no such column: nest"),
        (("shell", "b.db", ".nonsense"), "nonsense"),
        (("demo", "b.db"), "new database"),
        (("demo", "new.db", "--corpus", "none.conll"), "no such file"),
    ],
)
def test_errors_are_one_line_and_change_no_file(cli, birds, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli(*arguments, fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_refused_declaration_takes_the_table_with_it(cli, birds):
    Path("over.csv").write_text("k,p\n1,0.75\n1,0.75\n")
    cli("import", "b.db", "over.csv", "--probability", "p", "--key", "k", fails=True)
    assert not apsw.Connection("b.db").table_exists(None, "over")


def test_columns_whose_names_need_quoting(cli):
    Path("odd.csv").write_text('photo id,order,"P ""yes"""\n1,1,0.5\n1,1,0.25\n')
    cli("import", "o.db", "odd.csv", "--table", "my rows", "--probability", 'p "yes"', "--key", "photo id, order")
    assert json.loads(cli("query", "o.db", "SELECT 1 FROM [my rows]", "--json"))[0]["probability"] == pytest.approx(
        0.75
    )


def test_warnings_go_to_stderr(cli, capsys):
    Path("t.csv").write_text("Title\na,b\n1,x\n")
    assert main(["import", "t.db", "t.csv"]) == 0
    out, err = capsys.readouterr()
    assert out == "t(a INTEGER, b TEXT): 1 row\n"
    assert re.fullmatch(r"pdbsqlite: warning: t.csv, line 2: .*\n", err)


def test_importing_a_network_with_evidence(cli):
    Path("m.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 3 5 7")
    Path("m.evid").write_text("1 0 0")
    assert cli("import", "m.db", "m.uai", "--evidence", "m.evid") == "variable: 2 variables (1 observed), 1 factor\n"
    rows = json.loads(cli("query", "m.db", "SELECT value FROM variable WHERE name = 1", "--json"))
    assert {row["value"]: row["probability"] for row in rows} == pytest.approx({0: 0.25, 1: 0.75})


def test_the_shell_runs_arguments_or_standard_input(cli, birds, monkeypatch):
    statement = f"SELECT value, round(probability, 2)\nFROM marginals('{JOIN}');"
    assert cli("shell", ":memory:", ".open b.db", statement) == "spiders|0.6\nworms|0.25\n"
    monkeypatch.setattr(sys, "stdin", io.StringIO(f".separator ,\n{statement}\n"))
    assert cli("shell", "b.db") == "spiders,0.6\nworms,0.25\n"


def test_a_pipe_gets_utf8_in_any_locale_and_may_close_early(birds):
    query = "WITH RECURSIVE n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 20000) SELECT char(235), i FROM n"
    with python("query", "b.db", query, "--csv", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        assert process.stdout.readline().startswith("ë,".encode())
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_terminal_gets_progress(birds):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with python("query", "b.db", JOIN, stdout=subprocess.PIPE, stderr=terminal) as process:
        assert process.stdout.read().startswith(b"food ")
    assert os.read(screen, 1000).startswith(b"\rquery")
    os.close(screen)
    os.close(terminal)


def test_a_dask_scheduler_gives_the_rows_of_a_local_run(cli, birds):
    distributed = pytest.importorskip("distributed")
    query = ("query", "b.db", JOIN, "--csv", "--sampler", "gibbs", "--samples", "2000")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=1, **settings) as cluster:
        assert cli(*query, "--scheduler", cluster.scheduler_address) == cli(*query)


def test_a_scheduler_that_is_lost_gives_one_line(cli, birds, monkeypatch, caplog):
    class Lost(Executor):
        """Does what a Dask client does then."""

        def submit(self, *_):
            (future := Future()).cancel()
            return future

        def shutdown(self, **_):
            logging.getLogger("distributed.client").error("cannot reconnect")

    monkeypatch.setattr("pdbsqlite._cli.query._dask_client", lambda _: Lost())
    error = cli("query", "b.db", JOIN, "--sampler", "gibbs", "--scheduler", "unused", fails=True)
    assert "scheduler was lost" in error and not caplog.records
    assert logging.getLogger().isEnabledFor(logging.ERROR)


def test_the_demo_answers_four_queries_and_keeps_its_model(cli):
    out = cli("demo", "demo.db")
    assert re.findall(r"^Query (\d)", out, re.MULTILINE) == list("1234")
    assert "t1.string = 'Harwick' AND t1.label = 'B-ORG'" in out
    rows = json.loads(cli("query", "demo.db", "SELECT string FROM token WHERE label = 'B-PER'", "--json"))
    probability = {row["string"]: row["probability"] for row in rows}
    # Iris occurs only in a document that training did not see.
    assert probability["Mara"] > 0.5 > probability.get("said", 0)
    assert probability["Iris"] > probability.get("studied", 0)


def test_every_option_of_marginals_is_a_flag():
    assert set(OPTIONS) == {option.name for option in dataclasses.fields(ExpectationOptions) if option.metadata} - set(
        PYTHON_ONLY
    )


def test_every_command_and_flag_is_documented():
    for command in COMMANDS:
        page = (ROOT / "docs" / ("entity-resolution.md" if command == "dedupe" else "command-line.md")).read_text()
        with contextlib.redirect_stdout(io.StringIO()) as usage, pytest.raises(SystemExit):
            build_parser().parse_args([command, "--help"])
        assert f"pdbsqlite {command}" in page
        flags = set(re.findall(r"--[a-z][a-z-]*[a-z]", usage.getvalue())) - {"--help"}
        assert {flag for flag in flags if f"`{flag}" not in page} == set()


def test_a_column_s_error_comes_from_another(cli):
    Path("r.csv").write_text("id,read=ing,sigma\n1,20,2\n2,23,0\n3,,\n")
    assert "with the error sigma" in cli("import", "r.db", "r.csv", "--error", "read=ing=Sigma")
    rows = json.loads(cli("query", "r.db", 'SELECT id FROM r WHERE "read=ing" > 22', "--json"))
    assert {row["id"]: row["probability"] for row in rows} == pytest.approx({2: 1, 1: 0.158655254})
    Path("bad.csv").write_text("x,sd,note\n1,1,a\n2,-1,b\n")
    for flag, cause in (("x=sd", "the row 2 has normal(2, -1)"), ("x=note", "holds text"), ("x", "two columns")):
        assert cause in cli("import", "r.db", "bad.csv", "--error", flag, fails=True)
    assert not apsw.Connection("r.db").table_exists(None, "bad")


def test_expectations_and_the_likeliest_answer_with_plots(cli, birds):
    counts = "SELECT photo AS photo, count(*) AS n FROM sightings GROUP BY photo"
    rows = json.loads(cli("query", "b.db", counts, "--expectations", "--level", "0.5", "--json", "--plot", "e.svg"))
    assert [(row["photo"], row["probability"], row["mean"]) for row in rows] == [
        pytest.approx(row) for row in [(1, 0.75, 1), (2, 0.2, 1)]
    ]
    assert cli("query", "b.db", counts, "--most-likely", "--csv", "--plot", "m.svg") == "photo,n\n1,1\n"
    assert "central 50%" in Path("e.svg").read_text() and "photo" in Path("m.svg").read_text()
    assert "needs --expectations" in cli("query", "b.db", counts, "--measures", "2", fails=True)


def test_the_version(cli):
    assert re.fullmatch(r"pdbsqlite \d[\w.]*, SQLite 3[\d.]+\n", cli("--version"))


def test_the_shell_shows_progress_on_a_terminal(cli, birds, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    options = '{sampler: "gibbs", samples: 1e15, seconds: 0.4}'
    assert "spiders" in cli("shell", "b.db", f"SELECT value FROM marginals('{JOIN}', '{options}')")
    assert "marginals: " in terminal.getvalue()


def test_why_names_rows_of_every_kind_and_draws_a_tornado(cli):
    model = """CREATE TABLE t(code TEXT PRIMARY KEY, note, x, c);
               INSERT INTO t VALUES ('a', '$1$', 0, 0), ('b', NULL, 0, 0);
               SELECT pdb_uncertain_number('t', 'x', 'normal(0, 1)'), pdb_uncertain_clusters('t', 'c')"""
    cli("shell", "w.db", model)
    out = cli("why", "w.db", "SELECT count(DISTINCT c) FROM t", "--measures", "1", "--plot", "why.svg")
    assert "t.c a (note $1$) and b\n    if apart (chance 0.5): 2\n    if together (chance 0.5): 1\n" in out
    assert "t.c a (note $1$) and b" in Path("why.svg").read_text()
    exact, sampled = (cli("why", "w.db", f"SELECT code FROM t WHERE {test}") for test in ("x > 0", "x * x * x > 0"))
    assert "if at most -0.6745 (chance 0.25): 0\n" in exact and "if over 0.6745 (chance 0.25): 1\n" in exact
    assert re.search(r"if over 0\.\d+ \(chance 0\.2\d*\): 1 \+-", sampled)
    assert "No variable" in cli("why", "w.db", "SELECT 1", "--plot", "why.svg")
