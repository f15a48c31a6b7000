"""The manual's examples run and print what it says, and it leaves nothing public out.

A page's sql blocks share a database and its python blocks a namespace.
An output block holds what the block before it prints.
"""

import ast
import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import apsw
import pytest

import pdbsqlite
from pdbsqlite._options import InfluenceOptions, LikeliestOptions, Options, TrainingOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SQL_ONLY = ["pdb_ln", "pdb_log_density"]


def run_console(block):
    paths = {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg", "XDG_CACHE_HOME": os.getcwd()}
    for command, expected in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        script = f'pdbsqlite() {{ "{sys.executable}" -m pdbsqlite "$@"; }}\n{command}'
        done = subprocess.run(["sh", "-c", script], capture_output=True, text=True, env=os.environ | paths)
        assert done.returncode == 0, (command, done.stderr)
        assert not expected or done.stdout.split() == expected.split(), command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, db, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace, printed = {}, ""
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if kind == "sql":
            printed = "".join("|".join(map(str, row)) + "\n" for row in db.execute(block))
        elif kind == "python":
            exec(block, namespace)
            printed = capsys.readouterr().out
        elif kind == "console":
            run_console(block)
        elif kind == "output":
            assert printed == block
        else:
            assert kind == "text"
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_everything_public_is_documented(db):
    sql, python = ((ROOT / "docs" / name).read_text() for name in ("sql.md", "python.md"))
    functions = [name for (name,) in db.execute("SELECT name FROM pragma_function_list WHERE name GLOB 'pdb_*'")]
    stock = set(apsw.Connection(":memory:").execute("PRAGMA module_list"))
    modules = [name for (name,) in set(db.execute("PRAGMA module_list")) - stock if not name.startswith("pragma_")]
    assert len(functions) > 10
    assert len(modules) == 6
    assert [name for name in functions + modules if f"`{name}(" not in sql] == []
    assert sorted(name for name in functions if name.removeprefix("pdb_") not in pdbsqlite.__all__) == SQL_ONLY
    assert [name for name in pdbsqlite.__all__ if not re.search(f"`{name}[`(]", python)] == []
    for options, text in (
        *((own, sql + python) for own in (Options, InfluenceOptions, LikeliestOptions)),
        (TrainingOptions, sql + python + (ROOT / "docs/training.md").read_text()),
    ):
        assert [option.name for option in dataclasses.fields(options) if f"| `{option.name}` |" not in text] == []


def test_imports_point_one_way():
    layers = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert set(layers) == {path.parent.name for path in ROOT.glob("pdbsqlite/*/__init__.py")}
    for path in ROOT.glob("pdbsqlite/*/**/*.py"):
        layer, *inner, _ = path.relative_to(ROOT / "pdbsqlite").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pdbsqlite."):
                assert node.module.split(".")[1] not in layers[layers.index(layer) + 1 :], path
                if layer in ("_kinds", "_recipes") and inner and node.module.startswith(f"pdbsqlite.{layer}"):
                    assert node.module.split(".")[2:3] == inner[:1], f"{path} reaches into a sibling"


def test_kernels_and_tests_have_the_package_s_folders():
    for top, more in (("csrc", "base"), ("tests", "support")):
        folders = {path.name for path in (ROOT / top).iterdir() if path.is_dir()} - {more, "__pycache__"}
        assert len(folders) > 3
        assert [name for name in folders if not (ROOT / "pdbsqlite" / f"_{name}").is_dir()] == []


def test_the_architecture_names_real_files_and_keeps_its_glossary_short():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`((?:_|csrc/|tests/)[\w/]+\.(?:py|[ch]))`", page)
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / "pdbsqlite" / path).exists() and not (ROOT / path).exists()] == []
    assert 10 < len(re.findall(r"^\| \*\*", page, re.MULTILINE)) <= 25
