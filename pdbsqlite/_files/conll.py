"""Reads CoNLL text: a token a line, a blank line after each sentence."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

import apsw

from pdbsqlite._files.tables import create_table
from pdbsqlite._files.text import TextFile, excerpt

_LINES_SAMPLED = 5000
_DOCUMENT_MARK = re.compile(r"-DOCSTART-|#\s*(newdoc(\s+id\b|\s*$)|(begin|end) document)")
_METADATA = re.compile(r"#\s*\w[\w. -]* = ")
# BIOES, and BILOU's other letters for the last and the only token of a name.
_PREFIXED_TAG = re.compile(r"([BIESLU])(?:[-_](\S+))?")
_BARE_TAG = re.compile(r"[^\W\d_][\w-]+(?<![-_][BI])")
_UNLABELLED = ("_", "-", "?")
_COLUMNS = {
    "tok_id": "INTEGER PRIMARY KEY",
    "doc_id": "INTEGER NOT NULL",
    "sent_id": "INTEGER NOT NULL",
    "string": "TEXT NOT NULL",
    "label": "TEXT",
    "truth": "TEXT",
}


class Token(NamedTuple):
    document: int
    sentence: int
    string: str
    tag: str | None


@dataclass(frozen=True)
class _Layout:
    width: int
    string: int
    tag: int | None
    bare_tags: bool  # PERSON, with no B- or I- before it


def import_conll(db: apsw.Connection, file: TextFile, table: str = "token") -> int:
    """Load the tokens into a new table and return their count."""
    rows = ((None, token.document, token.sentence, token.string, "O", token.tag) for token in read_conll(file))
    return create_table(db, table, _COLUMNS, rows)


def read_conll(file: TextFile) -> Iterator[Token]:
    """Each token with its tag as BIO. Documents and sentences count from 1, through the whole file."""
    layout = _find_layout(file)
    if layout.tag is None and layout.width > layout.string + 1:
        file.warn("no column holds tags such as O and B-PER, so every token is unlabelled")
    document = sentence = 0
    new_document = new_sentence = True
    open_type: str | None = None
    for number, line in enumerate(file.lines(), 1):
        fields = _split(line)
        if not fields or _DOCUMENT_MARK.match(line.lstrip()):
            new_document |= bool(fields)
            new_sentence, open_type = True, None
            continue
        if new_sentence and _is_comment(line, fields, layout):
            continue
        if len(fields) != layout.width:
            raise file.error(f"expected {layout.width} columns, found {len(fields)}: {excerpt(line.strip())}", number)
        document += new_document
        sentence += new_sentence
        new_document = new_sentence = False
        try:
            tag, open_type = _as_bio("_" if layout.tag is None else fields[layout.tag], open_type, layout.bare_tags)
        except ValueError as error:
            raise file.error(str(error), number) from None
        yield Token(document, sentence, fields[layout.string], tag)


def looks_like_conll(file: TextFile) -> bool:
    layout = _find_layout(file)
    return layout.tag is not None or any(line.startswith("-DOCSTART-") for line in islice(file.lines(), _LINES_SAMPLED))


def _split(line: str) -> list[str]:
    """Between tabs a token may hold spaces. Other white space, such as a no-break space, can be a token."""
    line = line.strip(" \t\n\x1a")
    fields = (field.strip(" ") for field in line.split("\t" if "\t" in line else " "))
    return [field for field in fields if field]


def _is_comment(line: str, fields: list[str], layout: _Layout) -> bool:
    """A line that starts with # is a token if it has the shape of one."""
    if not line.startswith("#"):
        return False
    if len(fields) != layout.width or layout.string > 0 or _METADATA.match(line):
        return True
    if layout.tag is None:
        return False
    tag = fields[layout.tag]
    return not (tag in ("O", *_UNLABELLED) or _PREFIXED_TAG.fullmatch(tag) or (layout.bare_tags and tag.isupper()))


def _find_layout(file: TextFile) -> _Layout:
    lines = (line for line in file.lines() if not _DOCUMENT_MARK.match(line.lstrip()))
    rows = list(islice(filter(None, map(_split, lines)), _LINES_SAMPLED))
    if not rows:
        raise file.error("the file has no tokens")
    rows = [row for row in rows if not row[0].startswith("#")] or rows
    widths = [len(row) for row in rows]
    width = max(dict.fromkeys(widths), key=widths.count)
    columns = list(zip(*(row for row in rows if len(row) == width)))
    string = int(width > 1 and _counts_tokens(columns[0]) and not _holds_tags(columns[1]))
    tagged = [index for index in range(string + 1, width) if _holds_tags(columns[index])]
    if not tagged:
        return _Layout(width, string, None, False)
    # CoNLL-2003 puts chunk tags before the names. Formats that number their tokens put nested names after them.
    tag = tagged[0] if string else tagged[-1]
    return _Layout(width, string, tag, not any(map(_PREFIXED_TAG.fullmatch, columns[tag])))


def _counts_tokens(column: tuple[str, ...]) -> bool:
    if not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in column):
        return False
    numbers = list(map(int, column))
    return numbers[0] <= 1 and all(after in (before + 1, numbers[0]) for before, after in pairwise(numbers))


def _holds_tags(column: tuple[str, ...]) -> bool:
    """By a majority, so that a mistyped tag is an error on its line and does not hide the column."""
    labelled = [cell for cell in column if cell not in _UNLABELLED]
    tags = sum(cell == "O" or bool(_PREFIXED_TAG.fullmatch(cell)) for cell in labelled)
    return 2 * tags > len(labelled) or ("O" in labelled and all(cell.isupper() for cell in labelled))


def _as_bio(tag: str, open_type: str | None, bare_tags: bool) -> tuple[str | None, str | None]:
    """The tag as BIO, and the type of name that the next token may continue."""
    if tag == "O":
        return tag, None
    if tag in _UNLABELLED:
        return None, None
    if match := _PREFIXED_TAG.fullmatch(tag):
        prefix, kind = match[1], match[2] or ""
    elif bare_tags and _BARE_TAG.fullmatch(tag):
        prefix, kind = "I", tag
    else:
        raise ValueError(f"{excerpt(tag)} is not a tag; expected O, or a form such as B-PER or I-PER")
    position = "I" if prefix in "IEL" and kind == open_type else "B"
    return f"{position}-{kind}" if kind else position, kind if prefix in "BI" else None
