"""A probabilistic database inside SQLite."""

from pdbsqlite._errors import ConvergenceWarning, Error
from pdbsqlite._result import Result

__all__ = ["ConvergenceWarning", "Error", "Result"]
