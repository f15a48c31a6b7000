"""The dialect, as applications use it and under SQLAlchemy's own suite."""

import re
import subprocess
import sys

import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

import pdbsqlite


class Base(orm.DeclarativeBase):
    pass


class Sighting(Base):
    __tablename__ = "sighting"
    id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
    bird: orm.Mapped[str]
    p: orm.Mapped[float]


@pytest.mark.parametrize("in_memory", [True, False])
def test_an_application(tmp_path, in_memory):
    engine = sa.create_engine("sqlite+pdbsqlite://" + f"/{tmp_path}/app.db" * (not in_memory))
    Base.metadata.create_all(engine)
    pdbsqlite.uncertain_rows(engine, "sighting", "p")
    answers = sa.func.marginals("SELECT bird FROM sighting WHERE bird REGEXP '^w'").table_valued("value", "probability")
    with orm.Session(engine) as session:
        session.add(Sighting(bird="wren", p=0.5))
        assert list(pdbsqlite.marginals(session, "SELECT bird FROM sighting")) == [("wren", 0.5, 0)]
        assert session.execute(sa.select(answers)).all() == [("wren", 0.5)]
        session.rollback()
    assert list(pd.read_sql(sa.select(answers), engine)) == ["value", "probability"]
    with engine.begin() as connection:
        pdbsqlite.load(connection, "sighting", {"id": [1], "bird": ["wagtail"], "p": [0.25]}, append=True)
    with engine.connect() as connection, pytest.raises(sa.exc.IntegrityError):
        assert connection.execute(sa.select(answers)).all() == [("wagtail", pytest.approx(0.25))]
        connection.execute(sa.insert(Sighting).values(id=1, bird="owl", p=1))
    assert (sa.inspect(engine).get_table_names(), sa.inspect(engine).get_view_names()) == (["sighting"], [])
    engine.dispose()


def test_the_stock_driver_is_refused_with_the_url_to_use():
    with pytest.raises(pdbsqlite.Error, match=r"sqlite\+pdbsqlite://"):
        pdbsqlite.marginals(sa.create_engine("sqlite://"), "SELECT 1")


FILES = {
    "conftest.py": "from sqlalchemy.testing.plugin.pytestplugin import *\nimport sqlalchemy.dialects.sqlite.provision",
    "test_suite.py": "from sqlalchemy.testing.suite import *",
    "setup.cfg": "[sqla_testing]\nrequirement_cls = opened:Requirements\nprofile_file = profiles.txt\n[db]\ndefault = sqlite://",
    # Every feature is claimed, so that whatever the stock dialect can do is asked of ours.
    "opened.py": """
from sqlalchemy.testing import exclusions, requirements

class Requirements(requirements.SuiteRequirements):
    pass

for name, own in vars(requirements.SuiteRequirements).items():
    if isinstance(own, property) and "closed" in own.fget.__code__.co_names and not name.startswith(CLOSED):
        setattr(Requirements, name, property(lambda self: exclusions.open()))
""".replace(
        "CLOSED", repr(("sequences", "identity", "comment", "constraint_comment", "materialized", "schema_create"))
    ),
}


def passed_by(url, folder):
    folder.mkdir()
    for name, text in FILES.items():
        (folder / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-q", "-rp", "--tb=no", "-p", "no:cacheprovider", "--dburi", url]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return {re.sub(r"_sqlite\+\w+", "", name) for name in re.findall(r"^PASSED (.*)", printed, re.MULTILINE)}


@pytest.mark.soak
def test_the_dialect_suite_passes_wherever_the_stock_dialect_does(tmp_path):
    stock, ours = (passed_by(f"sqlite+{driver}://", tmp_path / driver) for driver in ("pysqlite", "pdbsqlite"))
    print(f"the stock dialect passes {len(stock)} tests, and ours {len(ours)}")
    assert len(stock) > 500
    assert sorted(stock - ours) == []
