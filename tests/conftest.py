from pathlib import Path

import pytest

import pdbsqlite

DATA = Path(__file__).parents[2] / "shared" / "data"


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
