"""Where the loadable extension is, such that it can find this interpreter with no help from its host."""

import hashlib
import os
import sys
import sysconfig
import tempfile
from pathlib import Path

from pdbsqlite._errors import Error

LIBRARY = Path(__file__).with_name(f"loadable{sysconfig.get_config_var('EXT_SUFFIX')}")


def loadable_path() -> str:
    """The file for `.load` in the sqlite3 shell, or for any host that loads extensions."""
    if os.name != "posix":
        raise Error("the loadable extension is built only on Linux, macOS and other POSIX systems")
    if not LIBRARY.is_file():
        raise Error(
            "the loadable extension was not built, since sqlite3ext.h of SQLite 3.34 or later was missing; install "
            "SQLite's headers (libsqlite3-dev or sqlite-devel), then pdbsqlite again "
            "with --force-reinstall --no-cache-dir"
        )
    root = LIBRARY.resolve().parents[3]
    # Where csrc/clients/worker.c looks by itself: from prefix/lib/python3.X/site-packages to prefix/bin/python3.X.
    prefix = root.parent.parent.parent
    if prefix == Path(sys.prefix).resolve() and (prefix / "bin" / root.parent.name).is_file():
        return str(LIBRARY)
    return str(_copy_beside(os.fsencode(sys.executable) + b"\0" + os.fsencode(root)))


def _copy_beside(note: bytes) -> Path:
    """In the user's cache, since an editable, user or system installation may be shared or read-only."""
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        folder = cache / "pdbsqlite" / hashlib.sha256(note).hexdigest()[:16]
        folder.mkdir(0o700, parents=True, exist_ok=True)
        for path, content in ((folder / "interpreter", note), (folder / "pdbsqlite.so", LIBRARY.read_bytes())):
            if not path.is_file() or path.read_bytes() != content:
                with tempfile.NamedTemporaryFile(dir=folder, delete=False) as new:  # a host may have the old one loaded
                    new.write(content)
                os.replace(new.name, path)
    except (OSError, RuntimeError) as error:
        raise Error(
            f"the loadable extension needs a folder ({error}); set XDG_CACHE_HOME to one that can be written"
        ) from None
    return folder / "pdbsqlite.so"
