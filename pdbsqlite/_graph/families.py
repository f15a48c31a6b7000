"""The families of distributions that an uncertain number may have. Formulas take arrays, with parameters last.

A log density is written once, over any `Mathematics`, and so serves NumPy and gates alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

Formula = Callable[..., Any]
NEGLIGIBLE = 69  # the log of 1e30, the odds against a value beyond a family's `span`
_DEVIATIONS = math.sqrt(2 * NEGLIGIBLE)


class Mathematics(Protocol):
    def log(self, x: Any) -> Any: ...

    def times_log(self, factor: Any, x: Any) -> Any:
        """0 if the factor is."""

    def log_gamma(self, x: Any) -> Any: ...

    def is_whole(self, x: Any) -> Any: ...

    def choose(self, holds: Any, one: Any, other: Any) -> Any: ...


@cache
def special() -> Any:
    import scipy.special

    return scipy.special


class _OnArrays:
    def log(self, x: Any) -> Any:
        return np.log(x)

    def times_log(self, factor: Any, x: Any) -> Any:
        return special().xlogy(factor, x)

    def log_gamma(self, x: Any) -> Any:
        return special().gammaln(x)

    def is_whole(self, x: Any) -> Any:
        return np.floor(x) == x

    def choose(self, holds: Any, one: Any, other: Any) -> Any:
        return np.where(holds, one, other)


ON_ARRAYS = _OnArrays()


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    name: str
    parameters: tuple[str, ...]
    rule: str  # `is_valid` in words
    is_valid: Formula  # takes a Mathematics first, as the next two do
    log_inside: Formula  # the log density where `holds`
    holds: Formula | None = None  # whether x is in the support, unless every x is
    support: Formula = lambda *_: (-math.inf, math.inf)
    span: Formula | None = None  # bounds that hold all but what is negligible, if they are within the support
    below: Formula  # P(X <= x), for x in the support
    above: Formula  # P(X > x)
    quantile: Formula | None = None  # with the chance below; a family of whole numbers has none
    upper_quantile: Formula | None = None  # with the chance above
    draw: Formula  # takes a Generator and a shape first
    mean: Formula  # infinite if there is none
    variance: Formula
    excess: Formula  # E[X - mean; X > x], for x in the support, if there is a mean
    mode: Formula

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.parameters)})"

    @property
    def is_whole(self) -> bool:
        return self.quantile is None

    def is_inside(self, m: Mathematics, x: Any, *parameters: Any) -> Any:
        is_valid = self.is_valid(m, *parameters)
        return is_valid if self.holds is None else is_valid & self.holds(m, x, *parameters)

    def log_density(self, x: Any, *parameters: Any) -> Any:
        """-inf outside the support, and for parameters out of range."""
        with np.errstate(all="ignore"):
            inside = self.log_inside(ON_ARRAYS, x, *parameters)
            return np.where(self.is_inside(ON_ARRAYS, x, *parameters) & ~np.isnan(inside), inside, -np.inf)


def _square(x: Any) -> Any:
    return x * x


def _log_bell(m: Mathematics, x: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * _square((x - mean) / sd) - (m.log(sd) + math.log(2 * math.pi) / 2)


def _log_student(m: Mathematics, x: Any, df: Any, location: Any, scale: Any) -> Any:
    constant = m.log_gamma((df + 1) / 2) - m.log_gamma(df / 2) - m.log(df * math.pi) / 2 - m.log(scale)
    return constant - (df + 1) / 2 * m.log(1 + _square((x - location) / scale) / df)


def _log_triangle(m: Mathematics, x: Any, low: Any, mode: Any, high: Any) -> Any:
    rising, falling = (x - low) / (mode - low), (high - x) / (high - mode)
    return m.log(2 * m.choose(x < mode, rising, m.choose(mode < high, falling, rising)) / (high - low))


def _triangle_below(x: Any, low: Any, mode: Any, high: Any) -> Any:
    rising, falling = (x - low) ** 2 / (mode - low), high - low - (high - x) ** 2 / (high - mode)
    return np.where((x < mode) | (mode == high), rising, falling) / (high - low)


def _triangle_quantile(q: Any, low: Any, mode: Any, high: Any) -> Any:
    rising, falling = np.sqrt(q * (high - low) * (mode - low)), np.sqrt((1 - q) * (high - low) * (high - mode))
    return np.where(q * (high - low) < mode - low, low + rising, high - falling)


def _triangle_excess(x: Any, low: Any, mode: Any, high: Any) -> Any:
    rising, falling = (
        _triangle_below(sign * x, *ends) * (sum(ends) - ends[0] - 2 * sign * x) / 3
        for sign, ends in ((1, (low, mode, high)), (-1, (-high, -mode, -low)))
    )
    return np.where(x < mode, rising, falling)


def _binomial_above(x: Any, n: Any, p: Any) -> Any:
    return np.where(x < 0, 1, np.where(x < n, special().betainc(np.floor(x) + 1, n - np.floor(x), p), 0))


def _bernstein(mean: Any, variance: Any) -> tuple[Any, Any]:
    """For a sum of terms from 0 to 1."""
    reach = _DEVIATIONS * np.sqrt(variance) + 2 * NEGLIGIBLE / 3
    return np.floor(mean - reach), np.ceil(mean + reach)


NORMAL = Family(
    name="normal",
    parameters=("mean", "sd"),
    rule="sd > 0",
    is_valid=lambda _, mean, sd: sd > 0,
    log_inside=_log_bell,
    span=lambda mean, sd: (mean - _DEVIATIONS * sd, mean + _DEVIATIONS * sd),
    below=lambda x, mean, sd: special().ndtr((x - mean) / sd),
    above=lambda x, mean, sd: special().ndtr((mean - x) / sd),
    quantile=lambda q, mean, sd: mean + sd * special().ndtri(q),
    upper_quantile=lambda q, mean, sd: mean - sd * special().ndtri(q),
    draw=lambda random, shape, mean, sd: random.standard_normal(shape) * sd + mean,
    mean=lambda mean, sd: mean,
    variance=lambda mean, sd: sd**2,
    excess=lambda x, mean, sd: sd * np.exp(_log_bell(ON_ARRAYS, (x - mean) / sd, 0, 1)),
    mode=lambda mean, sd: mean,
)
UNIFORM = Family(
    name="uniform",
    parameters=("low", "high"),
    rule="low < high",
    is_valid=lambda _, low, high: low < high,
    log_inside=lambda m, x, low, high: 0 - m.log(high - low),
    holds=lambda _, x, low, high: (x >= low) & (x <= high),
    support=lambda low, high: (low, high),
    below=lambda x, low, high: (x - low) / (high - low),
    above=lambda x, low, high: (high - x) / (high - low),
    quantile=lambda q, low, high: low + q * (high - low),
    upper_quantile=lambda q, low, high: high - q * (high - low),
    draw=lambda random, shape, low, high: random.random(shape) * (high - low) + low,
    mean=lambda low, high: (low + high) / 2,
    variance=lambda low, high: (high - low) ** 2 / 12,
    excess=lambda x, low, high: (x - low) * (high - x) / (high - low) / 2,
    mode=lambda low, high: (low + high) / 2,
)
POISSON = Family(
    name="poisson",
    parameters=("rate",),
    rule="rate from 0 to 1e12",
    is_valid=lambda _, rate: (rate >= 0) & (rate <= 1e12),
    log_inside=lambda m, x, rate: m.times_log(x, rate) - rate - m.log_gamma(x + 1),
    holds=lambda m, x, rate: (x >= 0) & m.is_whole(x),
    support=lambda rate: (0, math.inf),
    span=lambda rate: _bernstein(rate, rate),
    below=lambda x, rate: special().gammaincc(np.floor(x) + 1, rate),
    above=lambda x, rate: special().gammainc(np.floor(x) + 1, rate),
    draw=lambda random, shape, rate: random.poisson(rate, shape),
    mean=lambda rate: rate,
    variance=lambda rate: rate,
    excess=lambda x, rate: rate * (np.where(x < 1, 1, special().gammainc(x, rate)) - special().gammainc(x + 1, rate)),
    mode=np.floor,
)
FAMILIES = [
    NORMAL,
    Family(
        name="lognormal",
        parameters=("mu", "sigma"),
        rule="sigma > 0",
        is_valid=lambda _, mu, sigma: sigma > 0,
        log_inside=lambda m, x, mu, sigma: _log_bell(m, m.log(x), mu, sigma) - m.log(x),
        holds=lambda _, x, mu, sigma: x > 0,
        support=lambda mu, sigma: (0, math.inf),
        span=lambda mu, sigma: (0, np.exp(mu + _DEVIATIONS * sigma)),
        below=lambda x, mu, sigma: NORMAL.below(np.log(x), mu, sigma),
        above=lambda x, mu, sigma: NORMAL.above(np.log(x), mu, sigma),
        quantile=lambda q, mu, sigma: np.exp(mu + sigma * special().ndtri(q)),
        upper_quantile=lambda q, mu, sigma: np.exp(mu - sigma * special().ndtri(q)),
        draw=lambda random, shape, mu, sigma: np.exp(NORMAL.draw(random, shape, mu, sigma)),
        mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2),
        variance=lambda mu, sigma: np.expm1(sigma**2) * np.exp(2 * mu + sigma**2),
        excess=lambda x, mu, sigma: (
            np.exp(mu + sigma**2 / 2)
            * (NORMAL.below(np.log(x), mu, sigma) - NORMAL.below(np.log(x), mu + sigma**2, sigma))
        ),
        mode=lambda mu, sigma: np.exp(mu - sigma**2),
    ),
    UNIFORM,
    Family(
        name="triangular",
        parameters=("low", "mode", "high"),
        rule="low <= mode <= high, and low < high",
        is_valid=lambda _, low, mode, high: (low <= mode) & (mode <= high) & (low < high),
        log_inside=_log_triangle,
        holds=lambda _, x, low, mode, high: (x >= low) & (x <= high),
        support=lambda low, mode, high: (low, high),
        below=_triangle_below,
        above=lambda x, low, mode, high: _triangle_below(-x, -high, -mode, -low),
        quantile=_triangle_quantile,
        upper_quantile=lambda q, low, mode, high: -_triangle_quantile(q, -high, -mode, -low),
        draw=lambda random, shape, *parameters: random.triangular(*parameters, shape),
        mean=lambda low, mode, high: (low + mode + high) / 3,
        variance=lambda low, mode, high: ((mode - low) ** 2 + (high - mode) ** 2 + (high - low) ** 2) / 36,
        excess=_triangle_excess,
        mode=lambda low, mode, high: mode,
    ),
    Family(
        name="exponential",
        parameters=("rate",),
        rule="rate > 0",
        is_valid=lambda _, rate: rate > 0,
        log_inside=lambda m, x, rate: m.log(rate) - rate * x,
        holds=lambda _, x, rate: x >= 0,
        support=lambda rate: (0, math.inf),
        span=lambda rate: (0, NEGLIGIBLE / rate),
        below=lambda x, rate: -np.expm1(-rate * x),
        above=lambda x, rate: np.exp(-rate * x),
        quantile=lambda q, rate: -np.log1p(-q) / rate,
        upper_quantile=lambda q, rate: -np.log(q) / rate,
        draw=lambda random, shape, rate: random.standard_exponential(shape) / rate,
        mean=lambda rate: 1 / rate,
        variance=lambda rate: 1 / rate**2,
        excess=lambda x, rate: x * np.exp(-rate * x),
        mode=lambda rate: 0 * rate,
    ),
    Family(
        name="gamma",
        parameters=("shape", "rate"),
        rule="shape > 0 and rate > 0",
        is_valid=lambda _, k, rate: (k > 0) & (rate > 0),
        log_inside=lambda m, x, k, rate: m.times_log(k - 1, x) - rate * x + (k * m.log(rate) - m.log_gamma(k)),
        holds=lambda _, x, k, rate: x >= 0,
        support=lambda k, rate: (0, math.inf),
        span=lambda k, rate: ((k - _DEVIATIONS * k**0.5) / rate, (k + _DEVIATIONS * k**0.5 + NEGLIGIBLE) / rate),
        below=lambda x, k, rate: special().gammainc(k, rate * x),
        above=lambda x, k, rate: special().gammaincc(k, rate * x),
        quantile=lambda q, k, rate: special().gammaincinv(k, q) / rate,
        upper_quantile=lambda q, k, rate: special().gammainccinv(k, q) / rate,
        draw=lambda random, shape, k, rate: random.standard_gamma(k, shape) / rate,
        mean=lambda k, rate: k / rate,
        variance=lambda k, rate: k / rate**2,
        excess=lambda x, k, rate: k / rate * (special().gammainc(k, rate * x) - special().gammainc(k + 1, rate * x)),
        mode=lambda k, rate: np.maximum(k - 1, 0) / rate,
    ),
    Family(
        name="beta",
        parameters=("a", "b"),
        rule="a > 0 and b > 0",
        is_valid=lambda _, a, b: (a > 0) & (b > 0),
        log_inside=lambda m, x, a, b: (
            m.times_log(a - 1, x) + m.times_log(b - 1, 1 - x) + (m.log_gamma(a + b) - m.log_gamma(a) - m.log_gamma(b))
        ),
        holds=lambda _, x, a, b: (x >= 0) & (x <= 1),
        support=lambda a, b: (0, 1),
        below=lambda x, a, b: special().betainc(a, b, x),
        above=lambda x, a, b: special().betaincc(a, b, x),
        quantile=lambda q, a, b: special().betaincinv(a, b, q),
        upper_quantile=lambda q, a, b: special().betainccinv(a, b, q),
        draw=lambda random, shape, a, b: random.beta(a, b, shape),
        mean=lambda a, b: a / (a + b),
        variance=lambda a, b: a * b / (a + b) ** 2 / (a + b + 1),
        excess=lambda x, a, b: a / (a + b) * (special().betainc(a, b, x) - special().betainc(a + 1, b, x)),
        mode=lambda a, b: np.where(
            (a > 1) & (b > 1), (a - 1) / (a + b - 2), np.where((a == 1) & (b == 1), 0.5, 1.0 * (a > b))
        ),
    ),
    Family(
        name="student_t",
        parameters=("df", "location", "scale"),
        rule="df > 0 and scale > 0",
        is_valid=lambda _, df, location, scale: (df > 0) & (scale > 0),
        log_inside=_log_student,
        below=lambda x, df, location, scale: special().stdtr(df, (x - location) / scale),
        above=lambda x, df, location, scale: special().stdtr(df, (location - x) / scale),
        quantile=lambda q, df, location, scale: location + scale * special().stdtrit(df, q),
        upper_quantile=lambda q, df, location, scale: location - scale * special().stdtrit(df, q),
        draw=lambda random, shape, df, location, scale: random.standard_t(df, shape) * scale + location,
        mean=lambda df, location, scale: np.where(df > 1, location, np.inf),
        variance=lambda df, location, scale: np.where(df > 2, scale**2 * df / (df - 2), np.inf),
        excess=lambda x, df, location, scale: (
            (df * scale**2 + _square(x - location)) / (df - 1) * np.exp(_log_student(ON_ARRAYS, x, df, location, scale))
        ),
        mode=lambda df, location, scale: location,
    ),
    Family(
        name="cauchy",
        parameters=("location", "scale"),
        rule="scale > 0",
        is_valid=lambda _, location, scale: scale > 0,
        log_inside=lambda m, x, location, scale: (
            0 - m.log(math.pi * scale) - m.log(1 + _square((x - location) / scale))
        ),
        below=lambda x, location, scale: np.arctan2(scale, location - x) / math.pi,
        above=lambda x, location, scale: np.arctan2(scale, x - location) / math.pi,
        quantile=lambda q, location, scale: location - scale / np.tan(math.pi * q),
        upper_quantile=lambda q, location, scale: location + scale / np.tan(math.pi * q),
        draw=lambda random, shape, location, scale: random.standard_cauchy(shape) * scale + location,
        mean=lambda location, scale: np.inf * scale,
        variance=lambda location, scale: np.inf * scale,
        excess=lambda x, location, scale: np.nan * scale,
        mode=lambda location, scale: location,
    ),
    POISSON,
    Family(
        name="binomial",
        parameters=("n", "p"),
        rule="a whole n from 0 to 1e12, and p from 0 to 1",
        is_valid=lambda m, n, p: (n >= 0) & (n <= 1e12) & m.is_whole(n) & (p >= 0) & (p <= 1),
        log_inside=lambda m, x, n, p: (
            m.times_log(x, p)
            + m.times_log(n - x, 1 - p)
            + (m.log_gamma(n + 1) - m.log_gamma(x + 1) - m.log_gamma(n - x + 1))
        ),
        holds=lambda m, x, n, p: (x >= 0) & (x <= n) & m.is_whole(x),
        support=lambda n, p: (0, n),
        span=lambda n, p: _bernstein(n * p, n * p * (1 - p)),
        below=lambda x, n, p: np.where(x < n, special().betaincc(np.floor(x) + 1, n - np.floor(x), p), 1),
        above=_binomial_above,
        draw=lambda random, shape, n, p: random.binomial(n.astype(np.int64), p, shape),
        mean=lambda n, p: n * p,
        variance=lambda n, p: n * p * (1 - p),
        excess=lambda x, n, p: n * p * (_binomial_above(x - 1, n - 1, p) - _binomial_above(x, n, p)),
        mode=lambda n, p: np.minimum(np.floor((n + 1) * p), n),
    ),
]


def family_named(name: object, arguments: int) -> Family:
    """Raises `ValueError`."""
    found = next((own for own in FAMILIES if isinstance(name, str) and own.name == name.lower()), None)
    if found is None:
        raise ValueError(f"there is no distribution {name!r}; there are {', '.join(map(str, FAMILIES))}")
    if len(found.parameters) != arguments:
        raise ValueError(
            f"{found} takes {len(found.parameters)} parameter{'s' * (len(found.parameters) > 1)}, not {arguments}"
        )
    return found
