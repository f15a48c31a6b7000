"""Reads CoNLL text: a token a line, a blank line after each sentence."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

import apsw

from pdbsqlite._files.tables import append_rows, create_table, stored_columns
from pdbsqlite._files.text import TextFile, excerpt
from pdbsqlite._sql.quoting import quote_name

_LINES_SAMPLED = 5000  # chosen: some hundreds of sentences, to tell the layout by
_DOCUMENT_MARK = re.compile(r"-DOCSTART-|#\s*(newdoc(\s+id\b|\s*$)|(begin|end) document)")
_METADATA = re.compile(r"#\s*\w[\w. -]* = ")
# BIOES, and BILOU's other letters for the last and the only token of a name.
_PREFIXED_TAG = re.compile(r"([BIESLU])(?:[-_](\S+))?")
_BARE_TAG = re.compile(r"[^\W\d_][\w-]+(?<![-_][BI])")
_TAG_LIST = re.compile(r"\s*[,;|]\s*")
_LOOSE_TAG_LIST = re.compile(r"[/+\s]+")  # these may also stand within one type, as in B-person/artist
# CoNLL-U numbers a contraction by the range of its words, and a word that is only implied with a decimal.
_TOKEN_ID = re.compile(r"(?:[0-9]{1,9}[-._])?([0-9]{1,9})")
_NOT_A_WORD = re.compile(r"[0-9]+[-.][0-9]+")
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
    has_ranges: bool  # whether ids such as 2-3 and 2.1 mark lines that are not words


def import_conll(db: apsw.Connection, file: TextFile, table: str = "token", append: bool = False) -> int:
    """Load the tokens into a new table, or after those of an earlier import, and return their count."""
    append = append and bool(stored_columns(db, table))
    lasts = f"SELECT coalesce(max(doc_id), 0), coalesce(max(sent_id), 0) FROM main.{quote_name(table)}"
    document, sentence = db.execute(lasts).get if append else (0, 0)
    rows = (
        (None, document + own.document, sentence + own.sentence, own.string, "O", own.tag) for own in read_conll(file)
    )
    return (append_rows if append else create_table)(db, table, _COLUMNS, rows)


def read_conll(file: TextFile) -> Iterator[Token]:
    """Each token with its tag as BIO. Documents and sentences count from 1, through the whole file."""
    layout = _find_layout(file)
    if layout.tag is None and layout.width > layout.string + 1:
        file.warn("no column holds tags such as O and B-PER, so every token is unlabelled")
    document = sentence = 0
    new_document = new_sentence = True
    open_types: set[str] = set()
    disputed: list[int] = []
    tagged_ranges: list[int] = []
    for number, line in enumerate(file.lines(), 1):
        fields = _split(line)
        if not fields or _DOCUMENT_MARK.match(line.lstrip()):
            new_document |= bool(fields)
            new_sentence, open_types = True, set()
            continue
        if new_sentence and _is_comment(line, fields, layout):
            continue
        cell = "_" if layout.tag is None or len(fields) != layout.width else fields[layout.tag]
        if layout.has_ranges and _NOT_A_WORD.fullmatch(fields[0]):
            if cell not in ("O", *_UNLABELLED):
                tagged_ranges.append(number)
            continue
        if len(fields) != layout.width:
            raise file.error(f"expected {layout.width} columns, found {len(fields)}: {excerpt(line.strip())}", number)
        document += new_document
        sentence += new_sentence
        new_document = new_sentence = False
        try:
            tags, kinds = zip(*(_as_bio(tag, open_types, layout.bare_tags) for tag in _listed_tags(cell)))
        except ValueError as error:
            raise file.error(str(error), number) from None
        open_types, agree = set(kinds) - {None}, len(set(tags)) == 1
        if not agree:
            disputed.append(number)
        yield Token(document, sentence, fields[layout.string], tags[0] if agree else None)
    if disputed:
        message = "a token with a list of different tags is left unlabelled; keep one tag for each token"
        file.warn(f"{message} ({len(disputed):,} in all)", disputed[0])
    if tagged_ranges:
        message = "a line with an id such as 2-3 or 2.1 is skipped with its tag; tag the words themselves"
        file.warn(f"{message} ({len(tagged_ranges):,} in all)", tagged_ranges[0])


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
    return not (tag in _UNLABELLED or _is_tag(_listed_tags(tag)[0]) or (layout.bare_tags and tag.isupper()))


def _find_layout(file: TextFile) -> _Layout:
    lines = (line for line in file.lines() if not _DOCUMENT_MARK.match(line.lstrip()))
    rows = list(islice(filter(None, map(_split, lines)), _LINES_SAMPLED))
    if not rows:
        raise file.error("the file has no tokens")
    rows = [row for row in rows if not row[0].startswith("#")] or rows
    widths = [len(row) for row in rows]
    width = max(dict.fromkeys(widths), key=widths.count)
    rows = [row for row in rows if len(row) == width]
    words = [row for row in rows if not _NOT_A_WORD.fullmatch(row[0])]
    # Where every id has two parts, they are the sentence's number and the token's.
    has_ranges = 2 * len(words) >= len(rows) and _are_numbered(words)
    string = int(has_ranges or _are_numbered(rows))
    columns = list(zip(*(words if has_ranges else rows)))
    tagged = [index for index in range(string + 1, width) if _holds_tags(columns[index])]
    if not tagged:
        return _Layout(width=width, string=string, tag=None, bare_tags=False, has_ranges=has_ranges)
    # CoNLL-2003 puts chunk tags before the names. Formats that number their tokens put nested names after them.
    tag = tagged[0] if string else tagged[-1]
    is_prefixed = any(_PREFIXED_TAG.fullmatch(own) for cell in columns[tag] for own in _listed_tags(cell))
    return _Layout(width=width, string=string, tag=tag, bare_tags=not is_prefixed, has_ranges=has_ranges)


def _are_numbered(rows: list[list[str]]) -> bool:
    """By a majority, so that a gap or an odd id does not make words of all the ids."""
    ids = [_TOKEN_ID.fullmatch(row[0]) for row in rows]
    numbers = [int(match[1]) for match in ids if match]
    if len(rows[0]) == 1 or 4 * len(numbers) < 3 * len(rows) or _holds_tags(tuple(row[1] for row in rows)):
        return False
    counting = sum(after in (before + 1, 0, 1) for before, after in pairwise([0, *numbers]))
    return 2 * counting > len(numbers)


def _holds_tags(column: tuple[str, ...]) -> bool:
    """By a majority, so that a mistyped tag is an error on its line and does not hide the column."""
    labelled = [cell for cell in column if cell not in _UNLABELLED]
    tags = sum(_is_tag(_listed_tags(cell)[0]) for cell in labelled)
    return 2 * tags > len(labelled) or ("O" in labelled and all(cell.isupper() for cell in labelled))


def _is_tag(text: str) -> bool:
    return text == "O" or bool(_PREFIXED_TAG.fullmatch(text))


@lru_cache(maxsize=1024)
def _listed_tags(cell: str) -> tuple[str, ...]:
    """Several annotators' tags, or those of nested names, may share a cell."""
    loose = _LOOSE_TAG_LIST.split(cell)
    tags = [tag for part in (loose if all(map(_is_tag, loose)) else [cell]) for tag in _TAG_LIST.split(part) if tag]
    # In B-PER,LOC the types share a prefix.
    prefix = cell[:2] if tags and _PREFIXED_TAG.fullmatch(tags[0]) and cell[1:2] in ("-", "_") else ""
    return tuple(tag if _is_tag(tag) or tag in _UNLABELLED else prefix + tag for tag in tags) or (cell,)


def _as_bio(tag: str, open_types: set[str], bare_tags: bool) -> tuple[str | None, str | None]:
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
    position = "I" if prefix in "IEL" and kind in open_types else "B"
    return f"{position}-{kind}" if kind else position, kind if prefix in "BI" else None
