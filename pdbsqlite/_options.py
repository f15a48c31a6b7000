"""The options of questions and of training, checked in one place for SQL and Python alike."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from random import Random
from typing import Any, Literal, Self, TypedDict

import numpy as np

from pdbsqlite._control import Progress
from pdbsqlite._errors import Error
from pdbsqlite._sql.bindings import plain

Check = Callable[[str, Any], Any]
PYTHON_ONLY = ("progress", "executor", "proposal", "factors")


def _whole(least: int, most: int = 2**62) -> Check:
    def check(name: str, value: Any) -> int:
        is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not is_whole or not least <= value <= most:
            bound = f"from {least} to {most}" if least < 0 or most < 2**62 else f"of at least {least}"
            raise Error(f"option {name} must be a whole number {bound}, not {value!r}")
        return int(value)

    return check


def _positive(zero_too: bool = False) -> Check:
    def check(name: str, value: Any) -> float:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
        if not (0 <= number < math.inf if zero_too else number > 0):
            raise Error(
                f"option {name} must be a {'number of at least 0' if zero_too else 'positive number'}, not {value!r}"
            )
        return number

    return check


def _share(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise Error(f"option {name} must be a number between 0 and 1, not {value!r}")
    return float(value)


def _one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise Error(f"option {name} must be one of {', '.join(choices)}, not {value!r}")
        return value

    return check


def _having(attribute: str, description: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not hasattr(value, attribute):
            raise Error(f"option {name} must be {description}, not {value!r}")
        return value

    return check


def _params(name: str, value: Any) -> Any:
    value = list(value) if isinstance(value, np.ndarray) and value.ndim else value
    if isinstance(value, str | bytes) or not isinstance(value, Sequence | Mapping):
        raise Error(f"option {name} must be an array or an object, not {value!r}")
    if isinstance(value, Mapping):
        return {key: sql_value(item, f"option {name}") for key, item in value.items()}
    return [sql_value(item, f"option {name}") for item in value]


def _functions(name: str, value: Any) -> Any:
    def is_pair(item: Any) -> bool:
        return isinstance(item, Sequence) and len(item) == 2 and isinstance(item[0], list | tuple) and callable(item[1])

    if not isinstance(value, Sequence) or not all(is_pair(item) and item[0] for item in value):
        raise Error(f"option {name} must be a list of (variables, function) pairs")
    return tuple(value)


def sql_value(value: Any, what: str) -> Any:
    """The value as SQLite would store it."""
    value = plain(value)
    if value is None or isinstance(value, str | bytes):
        return value
    if isinstance(value, Integral) and -(2**63) <= int(value) < 2**63:
        return int(value)
    if isinstance(value, Real) and not isinstance(value, Integral):
        return None if math.isnan(value) else float(value)
    raise Error(f"{what} holds {value!r}, which is not an SQL value")


def _option(default: Any, check: Check) -> Any:
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Common:
    seed: int = _option(0, _whole(-(2**63), 2**64 - 1))
    max_domain: int = _option(100_000, _whole(1))
    max_table: int = _option(2**24, _whole(1, 2**30))
    max_matches: int | None = _option(None, _whole(1, 2**31 - 3))
    progress: Callable[[Progress], object] | None = _option(None, _having("__call__", "a Python function"))

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """None, or JSON's null, leaves an option at its default."""
        checks = {item.name: item.metadata["check"] for item in fields(cls) if item.metadata}
        for name in given.keys() - checks.keys():
            (nearest,) = get_close_matches(name.lower(), checks, 1, 0)
            raise Error(f"unknown option {name!r}; did you mean {nearest!r}?")
        return cls(**{name: checks[name](name, value) for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class Options(Common):
    tolerance: float | None = _option(None, _positive())
    samples: int | None = _option(None, _whole(1))
    seconds: float | None = _option(None, _positive())
    chains: int = _option(4, _whole(1, 1024))
    threads: int | None = _option(None, _whole(1, 1024))
    thin: int | None = _option(None, _whole(1))
    burn_in: int | None = _option(None, _whole(0))
    given: str | None = _option(None, _having("isidentifier", "a SELECT"))
    params: Any = _option(None, _params)
    sampler: str = _option("auto", _one_of("auto", "block", "gibbs", "metropolis"))
    evaluator: str = _option("auto", _one_of("auto", "compiled", "delta", "naive"))
    max_rows: int = _option(10_000_000, _whole(1, 2**31 - 3))
    executor: Any = _option(None, _having("submit", "a concurrent.futures.Executor or a Dask client"))
    proposal: Callable[..., Any] | None = _option(None, _having("__call__", "a Python function"))
    factors: Sequence[Any] = _option((), _functions)
    measures: int = 0  # these two are options of some questions only
    level: float = 0.95

    def __post_init__(self) -> None:
        if self.tolerance is not None and self.samples is not None:
            raise Error("options tolerance and samples each say when to stop; give one of them")
        if self.proposal is not None and self.sampler not in ("auto", "metropolis"):
            raise Error(f"a proposal is for the Metropolis sampler, so it cannot go with sampler {self.sampler}")

    @property
    def goal(self) -> float:
        return self.tolerance or 0.01

    @property
    def moves(self) -> str:
        """The sampler for whatever is not answered exactly."""
        return "block" if self.sampler == "auto" else self.sampler

    @property
    def may_draw_worlds(self) -> bool:
        """Whether no option asks for a chain."""
        return self.sampler == "auto" and self.burn_in is None and self.thin is None

    @property
    def time_limit(self) -> float:
        return self.seconds or (60 if self.samples is None else math.inf)

    @property
    def thread_count(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.threads or cores or 1


@dataclass(frozen=True)
class ExpectationOptions(Options):
    measures: int = _option(1, _whole(1))
    level: float = _option(0.95, _share)


@dataclass(frozen=True)
class InfluenceOptions(Options):
    measures: int = _option(0, _whole(1))
    top: int = _option(10, _whole(1))


@dataclass(frozen=True)
class LikeliestOptions(Options):
    n: int = _option(1, _whole(1, 1000))


@dataclass(frozen=True)
class TrainingOptions(Common):
    method: str = _option("likelihood", _one_of("likelihood", "samplerank"))
    steps: int | None = _option(None, _whole(1))
    l2: float | None = _option(None, _positive(zero_too=True))


class _CommonKeywords(TypedDict, total=False):
    seed: int | None
    max_domain: int | None
    max_table: int | None
    max_matches: int | None
    progress: Callable[[Progress], object] | None


class Keywords(_CommonKeywords, total=False):
    """`Options`, for type checkers."""

    tolerance: float | None
    samples: int | None
    seconds: float | None
    chains: int | None
    threads: int | None
    thin: int | None
    burn_in: int | None
    given: str | None
    params: Sequence[Any] | Mapping[str, Any] | None
    sampler: Literal["auto", "block", "gibbs", "metropolis"] | None
    evaluator: Literal["auto", "compiled", "delta", "naive"] | None
    max_rows: int | None
    executor: Any
    proposal: Callable[[Any, Random], tuple[Mapping[tuple[str, Any], Any], float] | None] | None
    factors: Sequence[tuple[Sequence[tuple[str, Any]], Callable[..., float]]] | None


class ExpectationKeywords(Keywords, total=False):
    measures: int | None
    level: float | None


class InfluenceKeywords(Keywords, total=False):
    measures: int | None
    top: int | None


class LikeliestKeywords(Keywords, total=False):
    n: int | None


class TrainingKeywords(_CommonKeywords, total=False):
    method: Literal["likelihood", "samplerank"] | None
    steps: int | None
    l2: float | None
