"""Messages and progress bars. Both go to stderr, and bars only when it is a terminal."""

import sys
from typing import Self

from tqdm import tqdm

import pdbsqlite
from pdbsqlite._result import display

_WITH_FRACTION = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_WITHOUT_FRACTION = "{desc} {elapsed}{postfix}"


def report(level: str, message: str) -> None:
    line = " ".join(part.strip() for part in message.splitlines())
    tqdm.write(f"pdbsqlite: {level}: {display(line)}", file=sys.stderr)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class ProgressBar:
    """A line that shows the work under way, and is erased when it ends."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar = tqdm(
            desc=title, total=1.0, bar_format=_WITHOUT_FRACTION, leave=False, disable=None, miniters=0, file=sys.stderr
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def __call__(self, progress: "pdbsqlite.Progress") -> None:
        """Serves as the `progress` argument of the Python calls."""
        details = [f"{progress.samples:,} samples"] if progress.samples else []
        if progress.stderr is not None:
            details.append(f"stderr {progress.stderr:.4f}")
        self._bar.set_description_str(f"{self._title}: {progress.stage}", refresh=False)
        self._bar.set_postfix_str(", ".join(details), refresh=False)
        self.show(progress.fraction)

    def show(self, fraction: float | None) -> None:
        self._bar.bar_format = _WITHOUT_FRACTION if fraction is None else _WITH_FRACTION
        self._bar.n = min(fraction or 0.0, 1.0)
        self._bar.last_print_n = 0
        self._bar.update(0)
