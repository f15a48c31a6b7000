"""Splink's pair probabilities, from the same fields, candidate pairs and labels."""

import logging
from collections import Counter

import pandas as pd
from splink import DuckDBAPI, Linker, SettingsCreator, block_on
from splink import comparison_library as library

from benchmarks.entity_data import Records
from pdbsqlite._recipes.dedupe.blocking import Pairs

COMPARISONS = {
    "Jaro-Winkler": lambda name: library.JaroWinklerAtThresholds(name, [0.95, 0.88, 0.7]),
    "Levenshtein": lambda name: library.LevenshteinAtThresholds(name, [1, 2, 5]),
}


def _linker(records: Records, pairs: Pairs | None, settings: SettingsCreator | dict) -> Linker:
    frame = pd.DataFrame({f"f{k}": [text or None for text in column] for k, column in enumerate(records.columns)})
    frame = frame.astype("string").assign(unique_id=range(len(frame)), truth=records.truth)
    if pairs is not None:  # a block for each candidate pair makes Splink compare just those
        blocks: list[list[int]] = [[] for _ in records.truth]
        for number, pair in enumerate(pairs.tolist()):
            for record in pair:
                blocks[record].append(number)
        frame["blocks"] = blocks
    return Linker(DuckDBAPI().register(frame), settings, log_level=logging.ERROR, validate_settings=False)


def probabilities(train: Records, test: Records, pairs: Pairs, comparison: str) -> dict[tuple[int, int], float]:
    rows = len(train.truth)
    settings = SettingsCreator(
        "dedupe_only",
        [
            COMPARISONS[comparison](f"f{k}").configure(term_frequency_adjustments=True)
            for k in range(len(train.columns))
        ],
        [block_on("blocks", arrays_to_explode=["blocks"])],
        sum(size * (size - 1) for size in Counter(train.truth).values()) / (rows * (rows - 1)),
    )
    trained = _linker(train, None, settings)
    trained.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0, min_count_per_level=None)
    trained.training.estimate_m_from_label_column("truth")
    predicted = _linker(test, pairs, trained.misc.save_model_to_json()).inference.predict().as_pandas_dataframe()
    assert len(predicted) == len(pairs)
    ends = zip(predicted.unique_id_l.tolist(), predicted.unique_id_r.tolist())
    return dict(zip(ends, predicted.match_probability.tolist()))
