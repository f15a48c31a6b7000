"""Draws a result on matplotlib axes that the caller supplies."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdbsqlite._errors import Error

Floats = NDArray[np.float64]

_MOST_BARS = 25
_MOST_BINS = 60
_LONGEST_LABEL = 40


def draw(
    ax: Any,
    names: Sequence[str],
    values: Sequence[tuple[Any, ...]],
    statistics: Mapping[str, Floats],
    display: Callable[[Any], str],
    level: float,
) -> None:
    """A histogram for the distribution of one number; otherwise a bar or an interval for each of the first rows."""
    top = slice(_MOST_BARS)
    if "world" in statistics:
        raise Error("sampled worlds have no plot of their own; marginals and expectations sum them up")
    if is_one_world := "probability" not in statistics:
        first = [value for value, rank in zip(values, statistics.get("rank", [1] * len(values))) if rank == 1]
        names, values, lengths, title = _of_one_world(names, first)
    positions = np.arange(len(values[top]))
    probability, stderr = (np.nan_to_num(statistics.get(name, 0.0)) for name in ("probability", "stderr"))
    if is_one_world:
        ax.barh(positions, lengths[top])
        ax.set_xlabel(_shorten(title), parse_math=False)
    elif "mean" in statistics:
        ax.hlines(positions, statistics["low"][top], statistics["high"][top])
        ax.plot(statistics["mean"][top], positions, "o")
        ax.set_xlabel(f"mean and central {100 * level:g}%")
    elif _is_distribution(values, probability, stderr):
        _histogram(ax, np.array([number for (number,) in values], dtype=float), probability, stderr)
        ax.set_xlabel(names[0], parse_math=False)
        return
    else:
        ax.barh(positions, probability[top], xerr=2 * stderr[top], capsize=2)
        ax.set_xlim(0, 1)
        ax.set_xlabel("probability, with two standard errors")
    # Without parse_math=False, matplotlib reads text between dollar signs as a formula.
    labels = [_shorten(", ".join(map(display, value))) for value in values[top]]
    ax.set_yticks(positions, labels, parse_math=False)
    ax.set_ylabel(_shorten(", ".join(names)), parse_math=False)
    ax.invert_yaxis()
    if len(values) > _MOST_BARS:
        ax.set_title(f"first {_MOST_BARS} of {len(values):,} rows")


def draw_gains(
    ax: Any, rows: list[str], variables: list[str], statistics: Mapping[str, Any], display: Callable[[Any], str]
) -> None:
    """A tornado: for the pairs of row and variable with most gain, how far down and up a check could take the row."""
    runs = [list(run) for _, run in groupby(range(len(rows)), lambda at: (rows[at], variables[at]))]
    runs = sorted(runs, key=lambda run: -statistics["gain"][run[0]])[:_MOST_BARS]
    if "conditional" not in statistics:
        ax.barh(range(len(runs)), [statistics["gain"][run[0]] for run in runs])
    for place, run in enumerate(runs if "conditional" in statistics else ()):
        conditional = statistics["conditional"][run]
        mean = conditional @ statistics["chance"][run]
        for at, side, colour in ((run[conditional.argmin()], "right", "C1"), (run[conditional.argmax()], "left", "C0")):
            end = statistics["conditional"][at]
            ax.barh(place, end - mean, left=mean, color=colour, xerr=2 * statistics["stderr"][at] or None)
            label = f" {_shorten(display(statistics['setting'][at]), _LONGEST_LABEL // 2)} "
            ax.text(end, place, label, ha=side, va="center", fontsize="small", parse_math=False)
    is_one_row = len({rows[run[0]] for run in runs}) == 1
    labels = [
        f"{_shorten(rows[at])}: " * (not is_one_row) + _shorten(variables[at], 2 * _LONGEST_LABEL) for at, *_ in runs
    ]
    ax.set_yticks(range(len(runs)), labels, parse_math=False, fontsize="small")
    ax.set_title(_shorten(rows[runs[0][0]]) if is_one_row else "", parse_math=False)
    ax.set_xlabel("the answer, given each setting" if "conditional" in statistics else "gain")
    ax.use_sticky_edges = "conditional" not in statistics
    ax.margins(x=0.2)
    ax.invert_yaxis()


def _of_one_world(
    names: Sequence[str], values: Sequence[tuple[Any, ...]]
) -> tuple[Sequence[str], list[tuple[Any, ...]], list[float], str]:
    """A bar for each row if its last column is a number, and otherwise for each value of that column."""
    if all(isinstance(row[-1], int | float) and math.isfinite(row[-1]) for row in values):
        return names[:-1], [row[:-1] for row in values], [row[-1] for row in values], names[-1]
    counts = Counter(row[-1:] for row in values).most_common()
    return names[-1:], [value for value, _ in counts], [count for _, count in counts], "rows in the likeliest answer"


def _is_distribution(values: Sequence[tuple[Any, ...]], probability: Floats, stderr: Floats) -> bool:
    """An aggregate has one row in every world, so its probabilities add up to 1. SUM of nothing is NULL."""
    numbers = [value[0] for value in values if len(value) == 1 and value[0] is not None]
    if len(numbers) < 2 or not all(isinstance(n, int | float) and math.isfinite(n) for n in numbers):
        return False
    return bool(abs(probability.sum() - 1) <= 1e-6 + min(0.02, float(np.linalg.norm(stderr))))


def _histogram(ax: Any, numbers: Floats, probability: Floats, stderr: Floats) -> None:
    known = ~np.isnan(numbers)
    if not known.all():
        ax.set_title(f"NULL with probability {probability[~known].sum():.3g}")
    numbers, probability, stderr = numbers[known], probability[known], stderr[known]
    low, span = numbers.min(), np.ptp(numbers)
    if (numbers == numbers.round()).all():
        # Each bin spans the same count of whole numbers; otherwise the bars would alternate in height.
        width = float(math.ceil((span + 1) / _MOST_BINS))
        start = low - 0.5
        ax.locator_params(axis="x", integer=True)
    else:
        width = span / (_MOST_BINS - 1)
        start = low - width / 2
    bins = ((numbers - start) // width).astype(int)
    heights = np.bincount(bins, probability)
    # Treating the values in a bin as independent is approximate, and exact for a bin of one value.
    errors = np.sqrt(np.bincount(bins, stderr**2))
    filled = np.unique(bins)
    ax.bar(start + (filled + 0.5) * width, heights[filled], width=0.9 * width, yerr=2 * errors[filled])
    ax.set_ylim(bottom=0)
    ax.set_ylabel("probability, with two standard errors")


def _shorten(label: str, longest: int = _LONGEST_LABEL) -> str:
    return label if len(label) <= longest else label[: longest - 3] + "..."
