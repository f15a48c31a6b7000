"""Recognises kinds of file that no reader takes, so that an error can say what the file is and what to do."""

import re

_UNPACK, _EXPORT = "unpack it first", "export its rows as CSV"
_JSON = f"JSON or JSON Lines; import one object to a line as jsonl, or {_EXPORT}"
_SIGNATURES = {
    rb"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    rb"SQLite format 3\0": "an SQLite database; the database comes first on the command line, then the file",
    rb"\x1f\x8b": f"compressed with gzip; {_UNPACK}",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ\0": f"compressed with xz; {_UNPACK}",
    rb"\]\0\0[\x01-\xff]\0|\]\0\0\0[\x01-\x04]": f"compressed with lzma; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7z archive; {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive; {_UNPACK}",
    rb"(?s).{257}ustar( *\0)": f"a tar archive; {_UNPACK}",
    rb"PAR1\x15": f"a Parquet file; import it as that, or {_EXPORT}",
    rb"ARROW1\0\0": f"an Arrow or Feather file; {_EXPORT}",
    rb"Obj\x01": f"an Avro file; {_EXPORT}",
    rb"\x89HDF\r\n": f"an HDF5 file; {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array; {_EXPORT}",
    rb"\x80[\x04\x05]\x95": f"a Python pickle; {_EXPORT}",
    rb"<stata_dta>": f"a Stata file; {_EXPORT}",
    rb"%PDF-\d": "a PDF document; save its table as CSV",
}
_OPENINGS = {
    r'[\[\s]*\{\s*"[^"\n]*"\s*:': _JSON,
    r'\[\s*(\[\s*)?("[^"\n]*"|-?[0-9.]+)\s*,': _JSON,
    r"(?i)<!doctype html|<html[^>]*>\s*<": "a web page; download the file that it shows, or save its table as CSV",
    r"<\?xml\s+version|<BIF\s": f"XML; {_EXPORT}, or save a network as BIF or UAI",
    r"version https://git-lfs": "a Git LFS pointer; fetch the file itself with git lfs pull",
}
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")


def kind_of_bytes(start: bytes) -> str | None:
    """What a file that starts so is, with the cure."""
    return next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, start)), None)


def kind_of_text(start: str) -> str | None:
    start = start.lstrip("\ufeff \t\r\n")
    return next((kind for opening, kind in _OPENINGS.items() if re.match(opening, start)), None)


def is_json_lines(start: str) -> bool:
    return bool(re.match(r'[\ufeff\s]*\{[ \t]*("[^\n]*"[ \t]*:|\}[ \t]*$)', start, re.MULTILINE))


def is_binary(start: bytes) -> bool:
    """No code page would make text of it."""
    return bool(_CONTROL_BYTE.search(start))
