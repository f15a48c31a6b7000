import signal
from collections import Counter
from pathlib import Path

import pytest

import pdbsqlite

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
