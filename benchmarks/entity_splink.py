"""Splink, configured as its tutorial does: `python entity_splink.py RECORDS PREDICTIONS RULE...`."""

import logging
import sys

import pandas as pd
from splink import DuckDBAPI, Linker, SettingsCreator, block_on
from splink import comparison_library as library


def predict(records: str, predictions: str, rules: list[list[str]]) -> None:
    frame = pd.read_csv(records, dtype="string").astype({"unique_id": int})
    fields = [name for name in frame if name not in ("unique_id", "source_dataset", "label")]
    for name in fields:
        frame[name] = frame[name].str.lower().str.replace(r"\W+", " ", regex=True).str.strip().replace("", pd.NA)
    comparisons = [
        library.LevenshteinAtThresholds(name, [1, 2])
        if frame[name].dropna().str.fullmatch(r"[\d ]+").sum() > frame[name].count() / 2
        else library.JaroWinklerAtThresholds(name, [0.95, 0.88, 0.7])
        for name in fields
    ]
    settings = SettingsCreator(
        "link_only" if "source_dataset" in frame else "dedupe_only",
        [own.configure(term_frequency_adjustments=True) for own in comparisons],
        [block_on(*rule) for rule in rules],
    )
    linker = Linker(DuckDBAPI().register(frame), settings, log_level=logging.ERROR, validate_settings=False)
    strict = [block_on(*dict.fromkeys(one + other)) for k, one in enumerate(rules) for other in rules[:k]]
    linker.training.estimate_probability_two_random_records_match(strict, recall=0.7)
    linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=0)
    if "label" in frame:
        linker.training.estimate_m_from_label_column("label")
    for rule in rules[:2]:
        linker.training.estimate_parameters_using_expectation_maximisation(block_on(*rule))
    found = linker.inference.predict(threshold_match_probability=1e-4).as_pandas_dataframe()
    found.to_csv(predictions, index=False)


if __name__ == "__main__":
    predict(*sys.argv[1:3], [rule.split(",") for rule in sys.argv[3:]])
