"""Sets of records with their true entities, public and generated, and how answers are scored on them."""

import csv
import random
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

# The file, its truth column, the columns that are only ids, and Splink's blocking rules.
PUBLIC = {
    "cora": ("cora/cora.csv", None, {"id"}, ["title", "authors", "pages", "volume,year"]),
    "restaurants": ("restaurants/restaurant.csv", "class", {"id"}, ["name", "phone", "addr", "city,type"]),
    "people": ("people/fake_1000.csv", "cluster", {"unique_id"}, ["first_name", "surname", "dob", "email"]),
}


@dataclass
class Records:
    fields: list[str]
    rows: list[list[str]]
    truth: list[str]
    blocks: list[str]
    sources: list[str] | None = None

    def halves(self, seed: int = 0) -> tuple["Records", "Records"]:
        """Each has half the entities, in shuffled order."""
        rng, entities = random.Random(seed), sorted(set(self.truth))
        first = set(rng.sample(entities, len(entities) // 2))
        order = rng.sample(range(len(self.truth)), len(self.truth))
        one, other = ([row for row in order if (self.truth[row] in first) == wanted] for wanted in (True, False))
        return self._take(one), self._take(other)

    def _take(self, rows: list[int]) -> "Records":
        return replace(self, rows=[self.rows[row] for row in rows], truth=[self.truth[row] for row in rows])

    def labelled(self, records: int) -> set[str]:
        """Whole entities, chosen at random, with about so many records."""
        sizes, chosen = Counter(self.truth), set()
        for entity in random.Random(1).sample(sorted(sizes), len(sizes)):
            if sizes[entity] <= records:
                chosen.add(entity)
                records -= sizes[entity]
        return chosen

    def write(self, path: Path, labels: int = 0) -> None:
        known, source = self.labelled(labels), ["source_dataset"] * bool(self.sources)
        with path.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream)
            writer.writerow(["unique_id", *source, *self.fields, *["label"] * bool(labels)])
            for number, (row, entity) in enumerate(zip(self.rows, self.truth)):
                label = [f"e{entity}" if entity in known else ""] * bool(labels)
                writer.writerow([number, *(self.sources or [])[number : number + 1], *row, *label])

    def quality(self, probabilities: dict[tuple[int, int], float]) -> tuple[float, float]:
        """Pairwise F1 at even odds, and the squared error over all pairs for each true one. One left out has 0."""
        true_pairs = _pairs(self.truth)
        scored = [(p, self.truth[a] == self.truth[b]) for (a, b), p in probabilities.items()]
        chosen = [is_true for p, is_true in scored if p > 0.5]
        errors = sum((p - is_true) ** 2 - is_true for p, is_true in scored) + true_pairs
        return 2 * sum(chosen) / (len(chosen) + true_pairs), errors / true_pairs

    def f1(self, grouping: list) -> float:
        return 2 * _pairs(zip(grouping, self.truth)) / (_pairs(grouping) + _pairs(self.truth))


def _pairs(keys) -> int:
    return sum(size * (size - 1) // 2 for size in Counter(keys).values())


def load(data: Path, name: str) -> Records:
    file, truth_column, ids, blocks = PUBLIC[name]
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
    return Records(fields, [[row[field] for field in fields] for row in rows], truth, blocks)


class _Maker:
    """Made-up words, of which the first are the commonest, and mistakes in copying them."""

    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)

    def word(self) -> str:
        syllables = range(self.rng.randint(2, 4))
        return "".join(self.rng.choice("bdfghjklmnprstvw") + self.rng.choice("aeiou") for _ in syllables)

    def draws(self, words: int, count: int) -> list[str]:
        return self.rng.choices([self.word() for _ in range(words)], [1 / (3 + k) for k in range(words)], k=count)

    def spoilt(self, text: str, noise: float, other: str) -> str:
        rng = self.rng
        if rng.random() >= noise:
            return text
        kind, at = rng.random(), rng.randrange(len(text))
        if kind < 0.3:
            return other if kind < 0.15 else ""
        if kind < 0.45 and " " in text:
            return " ".join(word for word in text.split() if rng.random() < 0.75)
        letter = rng.choice("0123456789" if text[at].isdigit() else "abcdefghijklmnopqrstuvwxyz")
        return text[:at] + rng.choice([letter, "", letter + text[at]]) + text[at + 1 :]

    def copied(self, originals: list[list[str]], owners: list[int], noise: float) -> list[list[str]]:
        return [
            [self.spoilt(text, noise, other) for text, other in zip(originals[owner], self.rng.choice(originals))]
            for owner in owners
        ]


def persons(count: int, noise: float = 0.12, seed: int = 0, are_common: bool = False) -> Records:
    """With `are_common`, few names and few fields. Otherwise a postcode determines the town."""
    maker, entities = _Maker(seed), count * 4 // 5
    rng, names = maker.rng, 150 if are_common else 3000
    columns = {"first": maker.draws(names, entities), "last": maker.draws(names * (1 if are_common else 5), entities)}
    days = [(rng.randint(1930, 2009), rng.randint(1, 12), rng.randint(1, 28)) for _ in range(entities)]
    columns["born"] = ["{}-{:02}-{:02}".format(*day) for day in days]
    towns, codes = maker.draws(60, 900), [rng.randrange(900) for _ in range(entities)]
    columns["town"] = [towns[code] for code in codes]
    if not are_common:
        columns["postcode"] = [f"p{10_007 * code % 90_000 + 10_000}" for code in codes]
        columns["street"] = [f"{rng.randint(1, 200)} {name} road" for name in maker.draws(2000, entities)]
    owners = [*range(entities), *(int(entities * rng.random() ** 2) for _ in range(count - entities))]
    rng.shuffle(owners)
    rows = maker.copied(list(map(list, zip(*columns.values()))), owners, noise)
    blocks = (
        ["first,last", "born", "last,town", "first,town"]
        if are_common
        else ["first,last", "born", "street", "last,postcode"]
    )
    return Records(list(columns), rows, list(map(str, owners)), blocks)


def papers(count: int, noise: float = 0.3, seed: int = 0) -> Records:
    """Two bibliographies, each without duplicates, that share most of their entries."""
    maker, entities = _Maker(seed), count * 3 // 5
    rng, words, names = maker.rng, iter(maker.draws(3000, 9 * entities)), iter(maker.draws(4000, 4 * entities))
    originals = [
        [
            " ".join(next(words) for _ in range(rng.randint(3, 9))),
            ", ".join(next(names) for _ in range(rng.randint(1, 4))),
            venue,
            str(rng.randint(1994, 2003)),
        ]
        for venue in maker.draws(6, entities)
    ]
    for entity in range(0, entities - 1, 12):  # a later version of a paper
        originals[entity + 1][:2] = f"{originals[entity][0]} {maker.word()}", originals[entity][1]
    owners = [*range(count // 2), *range(entities - count // 2, entities)]
    sources = ["a"] * (count // 2) + ["b"] * (count // 2)
    fields, blocks = ["title", "authors", "venue", "year"], ["title", "authors"]
    return Records(fields, maker.copied(originals, owners, noise), list(map(str, owners)), blocks, sources)
