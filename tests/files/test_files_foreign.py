"""A file that cannot be read gets an error that names the real cause."""

import bz2
import io
import lzma
import pickle
import tarfile

import pytest

from pdbsqlite import Error
from pdbsqlite._files.csv_file import CsvFile
from pdbsqlite._files.text import TextFile

ROWS = b"fish,p\nperch,0.5\n"


def archived(content):
    packed, member = io.BytesIO(), tarfile.TarInfo("fish.csv")
    member.size = len(content)
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


FILES = {
    "bzip2; unpack": lzma.compress(bz2.compress(ROWS)),
    "lzma; unpack": lzma.compress(ROWS, lzma.FORMAT_ALONE),
    "Zstandard; unpack": b"\x28\xb5\x2f\xfd" + ROWS,
    "tar archive; unpack": archived(ROWS),
    "Parquet file; import": b"PAR1\x15\x04\xfe\0PAR1",
    "pickle; export": pickle.dumps([ROWS], 4),
    "binary data, not text": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\x02\xfe",
    "JSON Lines; import": b'{"fish": "perch", "p": 0.5}\n{"fish": "eel", "p": 0.5}\n',
    "is JSON": '[\n  {\n    "fish": "perch"\n  }\n]'.encode("utf-16"),
    "JSON or": b'["perch", 0.5]\n["eel", 0.5]\n',
    "is XML": b'\xef\xbb\xbf<?xml version="1.0"?>\n<BIF VERSION="0.3">',
    "web page": b"\n<!DOCTYPE html>\n<p>Sign in, please",
    "line 2: a field is longer than 16,777,216 characters; shorten it": b"a,b\n1," + b"y" * (2**24 + 1),
    "line 2: a quoted field is still open": b'a,b\n1,"perch\n2,eel\n',
    "line 2: .* double any quote": b'a,b\n1,"a "big" eel"\n',
    "line 2: .* --encoding": b"a,b\n1,caf\xe9\n",
}


@pytest.mark.parametrize("cause", FILES)
def test_the_error_names_the_cause(tmp_path, cause):
    (tmp_path / "fish.csv").write_bytes(FILES[cause])
    with pytest.raises(Error, match=cause):
        CsvFile(TextFile(tmp_path / "fish.csv"))


@pytest.mark.parametrize("name", ["PAR1", "BZh9", "[a]", "{x}", "<html>", "ARROW1"])
def test_text_that_only_starts_like_another_kind(tmp_path, name):
    (tmp_path / "fish.csv").write_text(f"{name},b\n1,2\n")
    assert [column.name for column in CsvFile(TextFile(tmp_path / "fish.csv")).columns] == [name, "b"]
