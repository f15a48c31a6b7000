"""A table's records, and the pairs of them that a table or file in Splink's layout names."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import apsw
import numpy as np

from pdbsqlite._errors import Error
from pdbsqlite._recipes.dedupe.values import Numbers, Pairs, Reals
from pdbsqlite._sql.quoting import fold, quote_name

SOURCE, DECISION = "source_dataset", "clerical_match_score"
_ID_NAMES = ("unique_id", "id")
_LEAST_CHANCE = 1e-15  # a probability of 0 or 1 has only been rounded
_SHARED_BY_CHANCE = 7  # ids that one source's file would share with another's, of which none has a chance of 0.001
Picker = Callable[[Sequence[str]], Iterable[Sequence[Any]]]  # the rows, with just these columns


def id_among(names: Sequence[str]) -> str | None:
    return next((name for name in _ID_NAMES if name in map(fold, names)), None)


class Records:
    """Without `id_column`, a column named unique_id or id names them, or else their numbers from 1."""

    def __init__(self, db: apsw.Connection, table: str, id_column: str | None, hidden: Sequence[str]) -> None:
        self.db, self.table = db, table
        self.names: list[str] = [
            name for (name,) in db.execute("SELECT name FROM pragma_table_info(?, 'main')", (table,))
        ]
        if not self.names:
            raise Error(f"no such table: {table}")
        self.rowid = next((own for own in ("rowid", "_rowid_", "oid") if own not in map(fold, self.names)), "")
        if (
            not self.rowid
            or db.execute("SELECT wr OR type <> 'table' FROM pragma_table_list(?) WHERE schema = 'main'", (table,)).get
        ):
            raise Error(f"{table} must be an ordinary table with rowids")
        self._all_names = self.names
        self.names = [name for name in self.names if fold(name) not in map(fold, hidden)]
        self.rowids = np.array(self._listed(self.rowid), np.int64)
        id_column = id_column or id_among(self.names)
        self.id_name = None if id_column is None else self.name(id_column)
        self.ids = list(range(1, len(self) + 1)) if id_column is None else self.values(id_column)
        self.source_name = next((name for name in self.names if fold(name) == SOURCE), None)
        self.sources = [None] * len(self) if self.source_name is None else self.values(SOURCE)
        (source, commonest), count = max(
            Counter(zip(self.sources, self.ids)).items(), key=lambda own: own[1], default=((0, 0), 1)
        )
        if count > 1 or None in self.ids:
            fault = "is empty in a row" if None in self.ids else f"holds {commonest!r} {count} times"
            fault += f" in {source!r}" * (None not in self.ids and source is not None)
            raise Error(f"column {self.id_name!r} {fault}, so it cannot name the records; choose one with --id")

    def __len__(self) -> int:
        return len(self.rowids)

    def has(self, column: str) -> bool:
        return fold(column) in map(fold, self._all_names)

    def _listed(self, sql: str) -> list[Any]:
        rows = self.db.execute(f"SELECT {sql} FROM main.{quote_name(self.table)} ORDER BY {self.rowid}")
        return [value for (value,) in rows]

    def name(self, name: str) -> str:
        """As the table spells it."""
        for own in self.names:
            if own.lower() == name.strip().lower():
                return own
        raise Error(f"there is no column {name!r}; the columns are {', '.join(map(repr, self.names))}")

    def values(self, name: str) -> list[Any]:
        return self._listed(quote_name(self.name(name)))

    def numbered(self, name: str | None) -> Numbers:
        """-1 where it is empty, or where there is no such column."""
        numbers: dict[Any, int] = {None: -1, "": -1}
        values = [None] * len(self) if name is None else self.values(name)
        return np.array([numbers.setdefault(value, len(numbers) - 2) for value in values], np.int64)

    def describe(self, record: int) -> str:
        return repr(self.ids[record]) + (f" of {self.sources[record]!r}" if self.source_name else "")


def _spellings(value: Any) -> list[Any]:
    """One file may hold as text what another holds as a number, or may guard it from spreadsheets."""
    text = str(value)
    return [text, f"'{text}", *([f"{value}.0"] if isinstance(value, int) else [])]


class PairReader:
    def __init__(
        self,
        records: Records,
        names: Sequence[str],
        pick: Picker,
        error: Callable[[str], Error],
        to_number: Callable[[Any], float] = float,
    ) -> None:
        self._records, self._pick, self._error, self._to_number = records, pick, error, to_number
        self._names = {name.lower() for name in names}

    def scores(self) -> tuple[Pairs, Reals]:
        """Log odds. The weight is preferred, since probabilities near 1 lose their digits."""
        if self._records.id_name is None:
            raise Error("no column is named unique_id or id; say with --id which one the scores refer to")
        if "match_weight" in self._names:
            pairs, weights = self._read("match_weight")
            return pairs, weights * math.log(2)
        if "match_probability" not in self._names:
            raise self._error("there is no column match_weight or match_probability")
        pairs, chance = self._read("match_probability", is_chance=True)
        return pairs, np.log(np.maximum(chance, _LEAST_CHANCE) / np.maximum(1 - chance, _LEAST_CHANCE))

    def decisions(self) -> tuple[Pairs, Numbers]:
        """1 for a match. A row without a score has not been decided."""
        pairs, chance = self._read(DECISION, is_chance=True)
        return pairs, (chance >= 0.5).astype(np.int64)

    def _read(self, score: str, is_chance: bool = False) -> tuple[Pairs, Reals]:
        records, stem = self._records, (self._records.id_name or "row").lower()
        stem = stem if f"{stem}_l" in self._names else "unique_id"
        has_sources = f"{SOURCE}_l" in self._names
        wanted = [f"{stem}_l", f"{stem}_r", score, *[f"{SOURCE}_l", f"{SOURCE}_r"] * has_sources]
        if missing := [name for name in wanted if name not in self._names]:
            raise self._error(f"there is no column {missing[0]}")
        find, found = self._finder(has_sources), dict[tuple[int, int], float]()
        for left, right, value, *sources in self._told_apart(self._pick(wanted)):
            if score == DECISION and value in (None, ""):
                continue
            one, other = find(left, *sources[:1]), find(right, *sources[1:])
            if one == other:
                raise self._error(f"the record {records.describe(one)} is paired with itself")
            try:
                number = self._to_number(value)
            except (TypeError, ValueError):
                number = math.nan
            if not (0 <= number <= 1 if is_chance else number == number):
                kind = "probability from 0 to 1" if is_chance else "number"
                raise self._error(f"the {score} of {left!r} and {right!r} is {value!r}, which is not a {kind}")
            if found.setdefault((one, other) if one < other else (other, one), number) != number:
                raise self._error(f"the pair of {left!r} and {right!r} has two different scores")
        return np.array(list(found), np.int64).reshape(-1, 2), np.array(list(found.values()))

    def _told_apart(self, rows: Iterable[Sequence[Any]]) -> Iterable[Sequence[Any]]:
        """Records without a source may be several stacked, if the pairs show that those have no ids in common."""
        if self._records.source_name is not None:
            return rows
        rows, ids = list(rows), defaultdict[Any, set[str]](set)
        for left, right, _, *sources in rows:
            for source, own in zip(sources, (left, right)):
                ids[source].add(str(own))
        sizes = np.array(list(map(len, ids.values())), float)
        by_chance = (sizes.sum() ** 2 - sizes @ sizes) / 2 / max(len(self._records), 1)
        if len(ids) > 1 and (by_chance < _SHARED_BY_CHANCE or len(set().union(*ids.values())) < sizes.sum()):
            raise self._error(f"it names several sources; give each one's file, or a column {SOURCE}")
        return rows

    def _finder(self, has_sources: bool) -> Callable[..., int]:
        records, numbers = self._records, dict[tuple[Any, str], int]()
        by_source = has_sources and records.source_name is not None
        if not by_source and len(set(records.ids)) < len(records):
            raise self._error(f"it needs {SOURCE}_l and {SOURCE}_r, since the sources have ids in common")
        for number, (source, own) in enumerate(zip(records.sources, records.ids)):
            first, *others = ((source if by_source else None, text) for text in _spellings(own))
            numbers[first] = number
            numbers.update((key, number) for key in others if key not in numbers)
        sources = {text: own for own in set(records.sources) for text in _spellings(own)}
        for place, own in enumerate(dict.fromkeys(records.sources)):  # Splink's names for tables that were given none
            sources.setdefault(f"__splink__input_table_{place}", own)

        def find(name: Any, source: Any = None) -> int:
            own, text = sources.get(str(source), source) if by_source else None, str(name)
            if (own, text) not in numbers:
                with suppress(TypeError, ValueError):
                    text = str(number if (number := self._to_number(name)) % 1 else int(number))
                if (own, text) not in numbers or len(text) > 15:  # a longer one may have been rounded
                    raise self._error(
                        f"no record{f' of {source!r}' * by_source} has the {records.id_name or 'row'} {name!r}"
                    )
            return numbers[own, text]

        return find
