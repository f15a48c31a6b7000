"""Arguments as SQL passes them."""

from typing import Any

import apsw

from pdbsqlite._errors import Error
from pdbsqlite._options import PYTHON_ONLY, Options
from pdbsqlite._sql.statement import checked_text
from pdbsqlite._sql.transactions import parse_json


def keywords(db: apsw.Connection, options: object) -> dict[str, Any]:
    if options is None or options == "":
        return {}
    parsed = parse_json(db, checked_text(options, "options"), "options")
    if not isinstance(parsed, dict):
        raise Error("options must be a JSON object, such as '{samples: 1000, seed: 7}'")
    for name in PYTHON_ONLY:
        if name in parsed:
            raise Error(f"option {name} can only be given from Python")
    # These would be taken for a Python twin's other arguments.
    Options.of({name: 1 for name in parsed if name in ("db", "query", "name", "table", "column", "truth_column")})
    return parsed
