"""The loadable extension, from the stock shell and from a host written in C. Neither has any environment."""

import json
import shutil
import signal
import subprocess
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from view_checks import dump

import pdbsqlite
from pdbsqlite._clients.extension import location

BIRDS = """CREATE TABLE s(photo, bird, p); INSERT INTO s VALUES (1, 'wren', 0.5), (1, 'robin', 0.25), (2, 'wren', 0.2);
SELECT pdb_uncertain_rows('s', 'p', 'photo');"""
ASK = "SELECT value, round(probability, 3) FROM marginals('SELECT bird FROM s');"
ANSWER = "wren|0.6 robin|0.25"
ENDLESS = """SELECT * FROM marginals('SELECT bird FROM s', '{sampler: "gibbs", samples: 1e15}')"""
# Every call that writes, and every kind of statement that they write with.
WRITES = """
CREATE TABLE tok(id INTEGER PRIMARY KEY, word TEXT, label TEXT, truth TEXT, weight REAL);
INSERT INTO tok(word, truth) VALUES ('Ada', 'P'), ('wrote', 'O'), ('Zoë', 'P');
CREATE TABLE person(name, entity); INSERT INTO person(name) VALUES ('a'), ('b');
SELECT pdb_uncertain_column('tok', 'label', '["P", "O"]'), pdb_feature('word', 'SELECT word, label FROM tok');
SELECT pdb_constraint('never', 'SELECT 1 FROM tok WHERE label = ''X''');
SELECT pdb_factor('lean', 'SELECT 0.1 FROM tok WHERE label = ''P''');
SELECT pdb_train('tok', 'label', 'truth'), pdb_drop('never');
SELECT pdb_materialize('people', 'SELECT word FROM tok WHERE label = ''P''');
SELECT pdb_materialize('gone', 'SELECT label FROM tok');
CREATE VIEW mine AS SELECT * FROM gone;
INSERT INTO tok(word) VALUES ('Ada'); DELETE FROM tok WHERE id = 2;
SELECT pdb_observe(name, key, 'O') FROM to_check('SELECT label FROM tok', '{top: 1}');
SELECT pdb_refresh(name) FROM pdb_views WHERE stale;
SELECT pdb_uncertain_number('tok', 'weight', 'normal(id / 3.0, 1)'), pdb_uncertain_clusters('person', 'entity');
SELECT pdb_factor('apart', 'SELECT -1 FROM person a JOIN person b USING (entity) WHERE a.rowid < b.rowid');
SELECT pdb_store_world();
SELECT pdb_drop(name) FROM pdb_views WHERE name = 'gone';
"""
QUESTIONS = [
    "SELECT *, rhat, ess, pdb_query "
    "FROM marginals('SELECT photo, bird, p FROM s', '{sampler: \"gibbs\", samples: 400}')",
    "SELECT *, measure, overall "
    "FROM expectations('SELECT bird, count(*) n, sum(p) t FROM s GROUP BY 1', '{measures: 2}')",
    "SELECT * FROM most_likely('SELECT bird || char(235), x''00ff'' IS NULL FROM s')",
    "SELECT probability FROM marginals('SELECT bird, x''00'' FROM s')",
    "SELECT hex(value), typeof(value) "
    "FROM marginals('VALUES (x''00ff''), (NULL), (''''), (1.5), (-9223372036854775808)')",
    "SELECT p, value "
    "FROM s, marginals('SELECT bird FROM s WHERE photo = ?', '{params: [' || photo || ']}') ORDER BY 1, 2",
    "CREATE VIRTUAL TABLE v USING marginals('SELECT photo, bird FROM s'); SELECT * FROM v WHERE photo = 1",
    "CREATE TABLE kept AS SELECT * FROM marginals('SELECT bird FROM s'); SELECT * FROM kept",
    "SELECT * FROM influences('SELECT bird FROM s')",
    "SELECT * FROM worlds('SELECT bird FROM s', '{samples: 9}')",
    "SELECT *, rank, log_weight FROM most_likely('SELECT bird FROM s', '{n: 3}')",
    "SELECT pdb_explain('SELECT bird FROM s'), pdb_ln(2), pdb_ln(-1), pdb_log_density('poisson', 1, 2)",
]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("a cache")))
        return pdbsqlite.loadable_path()


@pytest.fixture
def shell(library):
    def run(path, script, *flags):
        command = [shutil.which("sqlite3"), *flags, "-cmd", f".load '{library}'", path]
        return subprocess.run(command, input=script, env={}, capture_output=True, encoding="utf-8", timeout=120)

    return run


class Host:
    def __init__(self, program, path, library):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen([program, path, library], env={}, encoding="utf-8", **pipes)

    def send(self, sql):
        print(sql.replace("\n", " "), file=self.process.stdin, flush=True)

    def answer(self):
        return self.process.stdout.readline().strip()

    def __call__(self, sql):
        self.send(sql)
        return self.answer()

    @property
    def worker(self):
        (worker,) = psutil.Process(self.process.pid).children()
        return worker

    def keep_busy(self):
        worker = self.worker
        before = worker.cpu_times().user
        self.send(ENDLESS)
        wait_until(lambda: worker.cpu_times().user > before + 0.1)
        return worker


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("host") / "host"
    subprocess.run(
        ["cc", "-Wall", "-Wextra", "-Werror", Path(__file__).with_name("host.c"), "-o", path, "-lsqlite3"], check=True
    )
    return path


@pytest.fixture
def host(program, library, tmp_path):
    found = Host(program, tmp_path / "a?%.db", library)
    assert found(BIRDS) == "s"
    yield found
    found.process.kill()
    found.process.communicate()


def test_the_shell_gets_python_s_rows(shell, db, tmp_path):
    done = shell(tmp_path / "b.db", ";\n.print --\n".join([BIRDS, *QUESTIONS]) + ";", "-json")
    assert done.stderr == ""
    db.execute(BIRDS).fetchall()
    for question, printed in zip(QUESTIONS, done.stdout.split("--\n")[1:], strict=True):
        rows = json.loads(printed, object_pairs_hook=lambda pairs: tuple(value for _, value in pairs))
        assert rows == db.execute(question).fetchall()


@pytest.mark.parametrize("way", ["transaction", "file", "memory", "wal"])
@pytest.mark.every(2)
def test_writes_leave_what_python_s_do(shell, db, tmp_path, way):
    path = tmp_path / "w.db"
    script = {
        "transaction": f"BEGIN; {WRITES} ROLLBACK; BEGIN; {WRITES} COMMIT;",
        "memory": f"{WRITES} VACUUM INTO '{path}';",
        "wal": f"PRAGMA journal_mode = WAL; {WRITES}",
    }.get(way, WRITES)
    assert shell(":memory:" if way == "memory" else path, script).stderr == ""
    db.execute(WRITES).fetchall()
    with closing(pdbsqlite.connect(path)) as written:
        assert dump(written) == dump(db)


def test_no_answer_is_stale(host, tmp_path):
    owl = "INSERT INTO s VALUES (3, 'owl', 0.1);"
    assert host(f"BEGIN; {owl} {ASK}") == f"{ANSWER} owl|0.1"
    assert host(f"SAVEPOINT a; DELETE FROM s; {ASK} ROLLBACK TO a; {ASK}") == f"{ANSWER} owl|0.1"
    assert host("CREATE TABLE n AS SELECT * FROM marginals('SELECT bird FROM s'); SELECT count(*) FROM n") == "3"
    assert host(f"ROLLBACK; {ASK}") == ANSWER
    count = "INSERT INTO log SELECT count(*) FROM marginals('SELECT bird FROM s')"
    trigger = f"CREATE TRIGGER t AFTER INSERT ON s BEGIN {count}; END"
    assert host(f"CREATE TABLE log(n); {trigger}; {owl} SELECT * FROM log") == "3"
    with closing(pdbsqlite.connect(tmp_path / "a?%.db")) as other:
        other.execute("DELETE FROM s WHERE photo = 3")
    assert host(ASK) == ANSWER
    assert (
        host(f"CREATE TEMP TABLE s AS SELECT 'tit' AS bird; {ASK} UPDATE s SET bird = 'jay'; {ASK}")
        == "tit|1.0 jay|1.0"
    )
    assert (
        host(f"DROP TABLE temp.s; CREATE TEMP VIEW w AS SELECT * FROM s; {ASK.replace('FROM s', 'FROM w')}") == ANSWER
    )
    attach = "ATTACH ':memory:' AS m; CREATE TABLE m.rare AS SELECT 'robin' AS bird;"
    assert host(attach + ASK.replace("FROM s", "FROM s JOIN rare USING (bird)")) == "robin|0.25"
    like = ASK.replace("FROM s", "FROM s WHERE bird LIKE ''W%''")
    assert host(f"{like} PRAGMA case_sensitive_like = 1; {like}") == "wren|0.6"
    assert (
        host(f"PRAGMA locking_mode = EXCLUSIVE; DELETE FROM s WHERE photo = 2; {ASK}")
        == "exclusive wren|0.5 robin|0.25"
    )


def test_errors_and_warnings_reach_the_user(host):
    assert "no such table: nest" in host("SELECT * FROM marginals('SELECT * FROM nest')")
    assert "needs a query" in host("SELECT * FROM marginals")
    assert "a blob cannot" in host("SELECT value FROM marginals('SELECT 1, x''00''')")
    assert "host's own functions" in host("SELECT * FROM marginals('SELECT mine(bird) FROM s')")
    assert "no such table: nest" in host("CREATE VIRTUAL TABLE v USING marginals('SELECT * FROM nest')")
    assert "plain SELECT" in host("INSERT INTO s(bird) SELECT pdb_drop('s')")
    assert "unsafe use" in host("CREATE VIEW bad AS SELECT pdb_drop('s'); SELECT * FROM bad")
    assert "readonly" in host("PRAGMA query_only = 1; SELECT pdb_drop('s')").replace("-", "")
    host("PRAGMA query_only = 0")
    host("CREATE TEMP TRIGGER t AFTER DELETE ON pdb_declarations BEGIN SELECT raise(FAIL, 'kept'); END")
    assert "kept" in host("BEGIN; INSERT INTO s VALUES (3, 'owl', 0.1); SELECT pdb_drop('s')")
    assert host(f"COMMIT; {ASK}") == f"{ANSWER} owl|0.1"
    host("SELECT * FROM marginals('SELECT bird FROM s', '{sampler: \"gibbs\", tolerance: 1e-9, seconds: 0.05}')")
    assert "sampling stopped" in json.loads(host("SELECT pdb_warnings()"))[0]
    assert host("SELECT pdb_warnings()") == "[]"
    assert host.process.stderr.readline().startswith("pdbsqlite: warning: sampling stopped")


def test_the_worker_obeys_interrupts_and_is_kept(host):
    worker = host.keep_busy()
    host.process.send_signal(signal.SIGUSR1)
    assert host.answer() == "error 9: interrupted"
    assert host(ASK) == ANSWER
    assert host.worker == worker
    assert not worker.net_connections("all")
    host.process.stdin.close()
    assert host.process.wait(60) == 0
    assert has_ended(worker)
    host.process.stdin = None


def test_a_dead_worker_is_an_error_and_a_dead_host_ends_its_worker(host):
    host.keep_busy().kill()
    assert "worker ended (signal 9)" in host.answer()
    assert host(ASK) == ANSWER
    worker = host.keep_busy()
    host.process.kill()
    wait_until(lambda: has_ended(worker))


@pytest.mark.soak
def test_a_worker_that_died_idle_or_hangs(host):
    host.worker.kill()
    assert "worker ended" in host(f"SELECT pdb_explain('SELECT 1' || printf('%{10**6}s', ''))")
    assert host(ASK) == ANSWER
    host.keep_busy().suspend()
    host.process.send_signal(signal.SIGUSR1)
    assert host.answer() == "error 9: interrupted"
    assert host(ASK) == ANSWER


def test_a_library_that_was_moved_says_what_to_load(program, library, tmp_path):
    moved = shutil.copy(library, tmp_path)
    done = subprocess.run([program, ":memory:", moved], env={}, capture_output=True, text=True, timeout=60)
    assert "pdbsqlite extension" in done.stdout


def test_without_headers_the_path_says_what_is_missing(monkeypatch, tmp_path):
    monkeypatch.setattr(location, "LIBRARY", tmp_path / "none.so")
    with pytest.raises(pdbsqlite.Error, match=r"sqlite3ext\.h.*libsqlite3-dev"):
        pdbsqlite.loadable_path()
