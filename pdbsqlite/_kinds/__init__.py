"""The kinds of variable, a folder for each. The engine knows them only through `KINDS` and their base classes."""

from pdbsqlite._kinds.clusters.declaration import UncertainClusters
from pdbsqlite._kinds.columns.declaration import UncertainColumn
from pdbsqlite._kinds.numbers.declaration import UncertainNumber
from pdbsqlite._kinds.rows.declaration import UncertainRows
from pdbsqlite._variables.declared import Kinds

KINDS: Kinds = {
    "column": UncertainColumn,
    "rows": UncertainRows,
    "clusters": UncertainClusters,
    "number": UncertainNumber,
}
