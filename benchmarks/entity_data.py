"""The public sets of records, shuffled and split by entity, and how pair probabilities are scored on them."""

import csv
import random
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from pdbsqlite._recipes.dedupe.blocking import normalised

# The file, its truth column, and the columns that are only ids.
SETS = {
    "cora": ("cora/cora.csv", None, {"id"}),
    "restaurants": ("restaurants/restaurant.csv", "class", {"id"}),
    "people": ("people/fake_1000.csv", "cluster", {"unique_id"}),
}


@dataclass
class Records:
    columns: list[list[str]]
    truth: list[str]

    def halves(self, seed: int = 0) -> tuple["Records", "Records"]:
        """Each has half the entities, in shuffled order."""
        rng, entities = random.Random(seed), sorted(set(self.truth))
        first = set(rng.sample(entities, len(entities) // 2))
        order = rng.sample(range(len(self.truth)), len(self.truth))
        one, other = ([row for row in order if (self.truth[row] in first) == wanted] for wanted in (True, False))
        return self._take(one), self._take(other)

    def _take(self, rows: list[int]) -> "Records":
        return Records([[column[row] for row in rows] for column in self.columns], [self.truth[row] for row in rows])

    def quality(self, probabilities: dict[tuple[int, int], float]) -> tuple[float, float]:
        """Pairwise F1 at even odds, and the Brier score over all pairs. A pair that is left out has probability 0."""
        true_pairs = sum(size * (size - 1) // 2 for size in Counter(self.truth).values())
        scored = [(p, self.truth[a] == self.truth[b]) for (a, b), p in probabilities.items()]
        chosen = [is_true for p, is_true in scored if p > 0.5]
        errors = sum((p - is_true) ** 2 - is_true for p, is_true in scored) + true_pairs
        return 2 * sum(chosen) / (len(chosen) + true_pairs), errors / (len(self.truth) * (len(self.truth) - 1) / 2)


def load(data: Path, name: str) -> Records:
    file, truth_column, ids = SETS[name]
    with (data / file).open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    if truth_column is None:
        # Every true pair is listed, so a record's least partner names its entity.
        least = {int(row["id"]): int(row["id"]) for row in rows}
        for line in (data / "cora/cora_gold.csv").read_text().splitlines()[1:]:
            low, high = sorted(map(int, line.split(";")))
            least[high] = min(least[high], low)
        truth = [str(least[int(row["id"])]) for row in rows]
    else:
        truth = [row[truth_column] for row in rows]
    fields = [field for field in rows[0] if field not in {*ids, truth_column}]
    return Records([[normalised(row[field]) for row in rows] for field in fields], truth)
