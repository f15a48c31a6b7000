"""CoNLL files in their many layouts."""

import apsw
import pytest

from pdbsqlite import Error
from pdbsqlite._files.conll import import_conll
from pdbsqlite._files.formats import detect_format
from pdbsqlite._files.text import TextFile

CLEAN = "Ann B-PER\nLee I-PER\nBo B-PER\nleft O\n\n# O\nOslo B-LOC\n\n-DOCSTART- O\n\nOslo B-LOC\n"
ROWS = [
    (1, 1, 1, "Ann", "O", "B-PER"),
    (2, 1, 1, "Lee", "O", "I-PER"),
    (3, 1, 1, "Bo", "O", "B-PER"),
    (4, 1, 1, "left", "O", "O"),
    (5, 1, 2, "#", "O", "O"),
    (6, 1, 2, "Oslo", "O", "B-LOC"),
    (7, 2, 3, "Oslo", "O", "B-LOC"),
]


def load(path):
    db = apsw.Connection("")
    import_conll(db, TextFile(path))
    return db


@pytest.fixture
def read(tmp_path):
    def read(text, column="*"):
        (tmp_path / "sample").write_bytes(text.encode())
        return load(tmp_path / "sample").execute(f"SELECT {column} FROM token").get

    return read


LAYOUTS = {
    "BIO": CLEAN,
    "IOB1": CLEAN.replace("Ann B", "Ann I").replace("B-LOC", "I-LOC"),
    "BIOES": CLEAN.replace("Lee I", "Lee E").replace("Bo B", "Bo S").replace("B-LOC", "S-LOC"),
    "BILOU": CLEAN.replace("Lee I", "Lee L").replace("Bo B", "Bo U"),
    "tabs": CLEAN.replace(" ", "\t").replace("\n\n", "\n\t\n"),
    "aligned": CLEAN.replace(" ", "    ").replace("\n", " \r\n"),
    "chunks before": CLEAN.replace(" ", " NNP B-NP "),
    "scores after": CLEAN.replace("PER", "PER 0.5").replace("LOC", "LOC 0.5").replace(" O", " O 0.5"),
    "marks before": "-DOCSTART- -X- -X- O\n\n" + CLEAN,
    "marks after": CLEAN + "\n-DOCSTART- O\n",
    "comments": "# written by a program\n" + CLEAN.replace("-DOCSTART- O\n", "# newdoc id = 2\n# text = Oslo"),
    "numbered": "1 Ann B-PER O\n2 Lee I-PER O\n3 Bo B-PER O\n4 left O O\n\n1 # O O\n2 Oslo B-LOC B-X\n\n"
    "# newdoc\n1 Oslo B-LOC O\n",
    "ranges and implied words": "1-2 AnnLee _\n1 Ann B-PER\n2 Lee I-PER\n2.1 and _\n3-4 Boleft\n3 Bo B-PER\n"
    "4 left O\n\n0.1 it _\n1 # O\n2 Oslo B-LOC\n\n# newdoc\n1 Oslo B-LOC\n",
    "gaps in the ids": "1 Ann B-PER\n2 Lee I-PER\n4 Bo B-PER\n4a left O\n\n1 # O\n2 Oslo B-LOC\n\n"
    "# newdoc\n1 Oslo B-LOC\n",
    "sentence and token ids": "1-1 Ann B-PER\n1-2 Lee I-PER\n1-3 Bo B-PER\n1-4 left O\n\n2-1 # O\n2-2 Oslo B-LOC\n\n"
    "# newdoc\n3-1 Oslo B-LOC\n",
    "lists that agree": CLEAN.replace(" O", " O,O,O").replace("B-LOC", "B-LOC|S-LOC"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_as_the_clean_file(read, layout):
    assert read(LAYOUTS[layout]) == ROWS


@pytest.mark.parametrize("text", ["a I-PER\nb I-PER\nc I-LOC\nd O\n\ne I-LOC\n", "a PER\nb PER\nc LOC\nd O\n\ne LOC\n"])
def test_io_tags_gain_beginnings(read, text):
    assert read(text, "truth") == ["B-PER", "I-PER", "B-LOC", "O", "B-LOC"]


@pytest.mark.parametrize("cell", ["B-a,B-b", "B-b, B-a", "O,B-a", "B-a|B-b", "B-a;O", "B-a/B-b", "B-a+B-b", "B-b,a"])
def test_different_tags_in_one_cell_are_no_label(read, cell):
    with pytest.warns(UserWarning, match=r"line 2: .* list of different tags .*\(2 in all\)"):
        assert read(f"We\tO\nBlue\t{cell}\nRiver\tI-a\nor\tO\nRed\t{cell}\n", "truth") == ["O", None, "I-a", "O", None]


@pytest.mark.filterwarnings("error")
def test_a_type_with_a_slash_and_tokens_that_look_like_ids(read):
    rows = [("2-3", "B-score/final"), ("1", "O"), ("2.1", "O")]
    assert read("".join(f"{word} {tag}\n" for word, tag in rows), "string, truth") == rows


def test_the_tag_of_a_contraction_is_not_dropped_silently(read):
    with pytest.warns(UserWarning, match="line 2: .* skipped with its tag"):
        assert read("1 in O\n2-3 du B-LOC\n2 de _\n3 le _\n", "string") == ["in", "de", "le"]


def test_no_tags_and_no_marks(read):
    assert read("#\nO\n\n#tag\n", "doc_id, sent_id, string, truth") == [
        (1, 1, "#", None),
        (1, 1, "O", None),
        (1, 2, "#tag", None),
    ]
    with pytest.warns(UserWarning, match="no column holds tags"):
        assert read("Ann NNP\nleft VBD\n", "truth") == [None, None]


def test_some_tokens_unlabelled_and_tokens_with_spaces(read):
    assert read("New York\tB-LOC\nis\t_\n", "string, truth") == [("New York", "B-LOC"), ("is", None)]


@pytest.mark.parametrize(("line", "message"), [("oops", "expected 2 columns"), ("oops PER", "'PER' is not a tag")])
def test_a_bad_line_is_named_and_nothing_is_written(tmp_path, line, message):
    (tmp_path / "bad").write_text(CLEAN + line)
    db = apsw.Connection("")
    with pytest.raises(Error, match=f"line 12: {message}"):
        import_conll(db, TextFile(tmp_path / "bad"))
    assert db.execute("SELECT name FROM sqlite_schema").fetchall() == []


def test_wikigold(data):
    db = load(data / "wikigold" / "wikigold.conll.txt")
    assert db.execute("SELECT count(*), max(doc_id), count(DISTINCT truth) FROM token").get == (39_007, 145, 9)


def test_wnut(data):
    db = load(data / "wnut17" / "wnut17train.conll")
    assert db.execute("SELECT count(*), max(sent_id), max(doc_id) FROM token").get == (62_730, 3394, 1)


@pytest.mark.parametrize(
    ("text", "kind"),
    [(CLEAN, "conll"), ("a\tb\n1\t2\n", "csv"), ("MARKOV\n1\n", "uai"), ("network n {\n}\n", "bif")],
)
def test_content_shows_the_format_when_the_name_does_not(tmp_path, text, kind):
    (tmp_path / "sample.txt").write_text(text)
    assert detect_format(TextFile(tmp_path / "sample.txt")) == kind
