"""What the package raises and warns."""

import apsw


class Error(apsw.Error):
    """Bad input, or a model or query that cannot be answered. The message names the cause."""

    __module__ = "pdbsqlite"


class ConvergenceWarning(UserWarning):
    """An estimate was returned, but there is reason to doubt it."""

    __module__ = "pdbsqlite"


class Declined(Exception):
    """A fast path does not serve this statement. The message says why; a slower path takes over."""
