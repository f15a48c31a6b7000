"""A damaged file is read or is refused with `pdbsqlite.Error`, and a refused one writes nothing."""

import random
import re

import apsw
import pytest
from test_files_conll import LAYOUTS
from test_files_csv import CLEAN, SPELLINGS, load
from test_files_networks import BIF, UAI

from pdbsqlite import Error
from pdbsqlite._files.bif import read_bif
from pdbsqlite._files.conll import import_conll
from pdbsqlite._files.csv_file import CsvFile
from pdbsqlite._files.formats import detect_format
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.uai import read_uai

CASES = 400
FRAGMENTS = [
    *(bytes([byte]) for byte in b'\0\n\r\t ,;|"#%.-(){}[]/*019e\xff'),
    *(word.encode() for word in ("1e999", "9" * 5000, "\ufeff", "\u00b2", "inf", "Total,1\n", "sep=\n", "B-", "/*")),
    b"\xff\xfe",
    b"-DOCSTART-",
    b"default",
    b"property",
]


def damage(content, rng):
    pieces = re.findall(rb"\w+|\W", content)
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(pieces))
        stop = start + rng.choice([0, 0, 1, 1, 5, 1000])
        pieces[start:stop] = rng.choices(rng.choice([FRAGMENTS, pieces or FRAGMENTS]), k=rng.randint(0, 2))
    return b"".join(pieces)


READERS = {
    "csv": ([*SPELLINGS.values(), f"Title\n{CLEAN}Total,,1231.5,\n"], lambda db, file, _: load(db, "t", CsvFile(file))),
    "conll": (list(LAYOUTS.values()), lambda db, file, _: import_conll(db, file)),
    "uai": ([UAI], lambda _, file, __: read_uai(file)),
    "bif": ([BIF], lambda _, file, __: read_bif(file)),
    "uai evidence": (["2 0 1 1 2"], lambda _, file, folder: read_uai(TextFile(folder / "uai"), file)),
    "bif evidence": (["rain = no\ngrass <5\n"], lambda _, file, folder: read_bif(TextFile(folder / "bif"), file)),
    "format": ([CLEAN, UAI, BIF, LAYOUTS["BIO"]], lambda _, file, __: detect_format(file)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("reader", READERS)
def test_damaged_files(tmp_path, reader):
    samples, read = READERS[reader]
    (tmp_path / "uai").write_text(UAI)
    (tmp_path / "bif").write_text(BIF)
    path = tmp_path / "damaged"
    refused = 0
    for seed in range(CASES):
        rng = random.Random(seed)
        sample = rng.choice(samples)
        path.write_bytes(damage(sample.encode() if isinstance(sample, str) else sample, rng))
        db = apsw.Connection("")
        try:
            read(db, TextFile(path), tmp_path)
        except Error as error:
            refused += 1
            assert str(error).startswith(str(path)), seed
            assert db.execute("SELECT count(*) FROM sqlite_schema").get == 0, seed
    assert 0 < refused < CASES
