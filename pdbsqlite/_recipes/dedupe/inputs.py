"""Reads the records, and the pair scores that may come with them."""

from collections import Counter
from typing import Any

from pdbsqlite._files.csv_file import CsvFile
from pdbsqlite._files.text import TextFile
from pdbsqlite._recipes.dedupe.blocking import normalised
from pdbsqlite._recipes.dedupe.given_scores import log_odds_of_probability, log_odds_of_weight

_ID_NAMES = ("unique_id", "id")


class Records:
    """Without `id_column`, a column named unique_id or id names the records, or else their numbers from 1."""

    def __init__(self, file: TextFile, decimal: str | None, id_column: str | None) -> None:
        self.file, self._source = file, CsvFile(file, decimal)
        self.names = [column.name for column in self._source.columns]
        self.rows = list(self._source.rows())
        id_column = id_column or next((name for name in _ID_NAMES if name in map(str.lower, self.names)), None)
        self.id_name = None if id_column is None else self.name(id_column)
        self.ids = list(range(1, len(self.rows) + 1)) if id_column is None else self.values(id_column)
        ((commonest, count),) = Counter(self.ids).most_common(1)
        if count > 1 or None in self.ids:
            fault = "is empty in a row" if None in self.ids else f"holds {commonest!r} {count} times"
            raise file.error(f"column {self.id_name!r} {fault}, so it cannot name the records; choose one with --id")

    def name(self, name: str) -> str:
        """As the file spells it."""
        return self._source.column(name).name

    def values(self, name: str) -> list[Any]:
        place = self.names.index(self.name(name))
        return [row[place] for row in self.rows]

    def texts(self, name: str) -> list[str]:
        return [normalised(value) for value in self.values(name)]


def read_log_odds(file: TextFile, decimal: str | None, records: Records) -> dict[tuple[int, int], float]:
    """Splink's predictions. The weight is preferred, since probabilities near 1 lose their digits."""
    if records.id_name is None:
        raise records.file.error("no column is named unique_id or id; say with --id which one the scores refer to")
    source = CsvFile(file, decimal)
    names = {column.name.lower() for column in source.columns}
    stem = records.id_name if f"{records.id_name.lower()}_l" in names else "unique_id"
    is_weight = "match_weight" in names
    if not is_weight and "match_probability" not in names:
        raise file.error("there is no column match_weight or match_probability")
    score = source.column("match_weight" if is_weight else "match_probability")
    if not is_weight:
        source.check_probabilities(score)
    places = [source.columns.index(own) for own in (source.column(f"{stem}_l"), source.column(f"{stem}_r"), score)]
    # One file may hold as text the ids that the other holds as numbers.
    numbers: dict[Any, int] = {key: number for number, own in enumerate(records.ids) for key in (own, str(own))}
    found: dict[tuple[int, int], float] = {}
    for row in source.rows():
        left, right, value = (row[place] for place in places)
        pair = [numbers.get(own, numbers.get(str(own), -1)) for own in (left, right)]
        if -1 in pair:
            unknown = (left, right)[pair.index(-1)]
            raise file.error(f"no record of {records.file.path.name} has the {records.id_name} {unknown!r}")
        if pair[0] == pair[1]:
            raise file.error(f"the record {left!r} is paired with itself")
        log_odds = _log_odds(value, is_weight)
        if log_odds is None:
            raise file.error(f"the {score.name} of {left!r} and {right!r} is {value!r}, which is not a number")
        if found.setdefault((min(pair), max(pair)), log_odds) != log_odds:
            raise file.error(f"the pair of {left!r} and {right!r} has two different scores")
    return found


def _log_odds(value: Any, is_weight: bool) -> float | None:
    try:
        number = float(value)  # a column with inf in it is read as text
    except (TypeError, ValueError):
        return None
    if number != number:
        return None
    return log_odds_of_weight(number) if is_weight else log_odds_of_probability(number)
