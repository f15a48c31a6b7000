import re
import signal
from collections import Counter
from pathlib import Path

import pytest

import pdbsqlite
from pdbsqlite._cli.main import main

DATA = Path(__file__).parents[2] / "shared" / "data"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C, which tests rely on


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return DATA


@pytest.fixture
def db():
    connection = pdbsqlite.connect(":memory:")
    yield connection
    connection.close()


@pytest.fixture
def tallies_only(monkeypatch):
    """Keeps aggregates as they are when they have too many totals to be counts."""
    monkeypatch.setattr("pdbsqlite._grounding.factors.as_counts", lambda tallies, *_: [tallies])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `every(n)`, `make test` runs every nth case and `make soak` the rest."""
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("every"):
            if seen[item.path, item.originalname] % mark.args[0]:
                item.add_marker(pytest.mark.soak)
            seen[item.path, item.originalname] += 1


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command that should succeed and returns its output, or, with `fails`, its one line of error."""
    monkeypatch.chdir(tmp_path)

    def cli(*arguments, fails=False):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        if not fails:
            assert (status, err) == (0, "")
            return out
        assert status != 0
        assert re.fullmatch(r"pdbsqlite: error: .*\n", err)
        return err

    return cli
