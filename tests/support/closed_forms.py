"""Models of middle size whose answers have closed forms, worked out here without the engine."""

import itertools
import math
from functools import partial, reduce

import numpy as np
from scipy import stats

import pdbsqlite


def table(db, definition, rows):
    rows = list(rows)
    with db:
        db.execute(f"CREATE TABLE {definition}")
        db.executemany(f"INSERT INTO {definition.split('(')[0]} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def lit_counts(size, base, pull):
    """The distribution of how many of a room's lamps are lit, if each costs `base` and each lit pair gains `pull`."""
    logs = np.array([math.log(math.comb(size, k)) + base * k + pull * k * (k - 1) / 2 for k in range(size + 1)])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def all_lit(counts, lamps):
    """The chance that so many given lamps of a room are lit."""
    size = len(counts) - 1
    return sum(chance * math.perm(k, lamps) / math.perm(size, lamps) for k, chance in enumerate(counts))


def rooms(db, count, size, base, pull, by_count=False):
    """Independent rooms of lamps, with the pull written for pairs or for a room's count."""
    lamps = itertools.product(range(count), range(size))
    table(db, "lamp(id INTEGER PRIMARY KEY, room, place, lit)", ((None, room, place, 0) for room, place in lamps))
    db.execute("CREATE INDEX by_room ON lamp(room, place)")
    pdbsqlite.uncertain_column(db, "lamp", "lit", [0, 1])
    pdbsqlite.factor(db, "cost", f"SELECT {base} FROM lamp WHERE lit")
    pairs = f"SELECT {pull} FROM lamp a JOIN lamp b USING (room) WHERE a.id < b.id AND a.lit AND b.lit"
    counted = f"SELECT {pull} * count(*) * (count(*) - 1) / 2 FROM lamp WHERE lit GROUP BY room"
    pdbsqlite.factor(db, "pull", counted if by_count else pairs)
    return lit_counts(size, base, pull)


FIRST_TWO = "FROM lamp a JOIN lamp b USING (room) WHERE a.place = 0 AND b.place = 1 AND a.lit AND b.lit"
FIRST = "FROM lamp WHERE place = 0 AND lit"


def any_room(db, count, lamps=2, **model):
    return {1: 1 - (1 - all_lit(rooms(db, count, **model), lamps)) ** count}


def each_room(db, count, **model):
    return dict.fromkeys(range(count), all_lit(rooms(db, count, **model), 2))


def any_count(db, count, **model):
    chances = 1 - (1 - rooms(db, count, **model)) ** count
    return {k: chance for k, chance in enumerate(chances) if k and 0.02 < chance < 0.98}


def mean_lit(db, count, size, **model):
    return {(): count * size * all_lit(rooms(db, count, size, **model), 1)}


def spin_chain(db, length=200, pull=3.0):
    """The first spin leans one way, and its influence falls by tanh(pull / 2) at each step."""
    table(db, "spin(id INTEGER PRIMARY KEY, up)", ((k, 0) for k in range(length)))
    pdbsqlite.uncertain_column(db, "spin", "up", [0, 1])
    pdbsqlite.factor(db, "lean", "SELECT 2 FROM spin WHERE id = 0 AND up")
    pdbsqlite.factor(db, "pull", f"SELECT {pull} FROM spin a JOIN spin b ON b.id = a.id + 1 AND a.up = b.up")
    return {k: (1 + math.tanh(1) * math.tanh(pull / 2) ** k) / 2 for k in range(0, length, 20)}


def subsets(amounts, weights, total):
    """For each item, its chance of being in a subset whose amounts add up to the total."""

    def weight_of(items, wanted):
        ways = np.zeros(sum(amounts) + 1)
        ways[0] = 1
        for k in items:
            ways[amounts[k] :] += weights[k] * ways[: -amounts[k]]
        return ways[wanted] if wanted >= 0 else 0

    items = range(len(amounts))
    whole = weight_of(items, total)
    return {k: weights[k] * weight_of([j for j in items if j != k], total - amounts[k]) / whole for k in items}


def fixed_sum(db, count, largest, total):
    rng = np.random.default_rng(1)
    amounts, scores = rng.integers(1, largest + 1, count).tolist(), rng.normal(0, 0.7, count)
    table(
        db,
        "item(id INTEGER PRIMARY KEY, amount, score, taken)",
        zip(range(count), amounts, scores.tolist(), [0] * count),
    )
    pdbsqlite.uncertain_column(db, "item", "taken", [0, 1])
    pdbsqlite.factor(db, "score", "SELECT score FROM item WHERE taken")
    pdbsqlite.constraint(db, "total", f"SELECT sum(amount * taken) AS n FROM item HAVING n <> {total}")
    return subsets(amounts, np.exp(scores), total)


def seatings(db, tables=10, seats=5):
    """At each table, every guest has a seat and no two the same."""
    scores = np.random.default_rng(2).normal(0, 0.5, (tables, seats, seats))
    guests = itertools.product(range(tables), range(seats))
    table(db, "guest(id INTEGER PRIMARY KEY, board, seat)", ((board * seats + k, board, k) for board, k in guests))
    table(db, "liking(guest, seat, score)", ((b * seats + k, s, float(x)) for (b, k, s), x in np.ndenumerate(scores)))
    pdbsqlite.uncertain_column(db, "guest", "seat", list(range(seats)))
    pdbsqlite.factor(db, "liking", "SELECT score FROM guest g JOIN liking l ON l.guest = g.id AND l.seat = g.seat")
    pdbsqlite.constraint(db, "once", "SELECT 1 FROM guest a JOIN guest b USING (board, seat) WHERE a.id < b.id")
    orders = np.array(list(itertools.permutations(range(seats))))
    weights = np.exp(scores[:, np.arange(seats), orders].sum(2))
    chances = weights @ (orders == 0) / weights.sum(1, keepdims=True)
    return dict(enumerate(chances.ravel().tolist()))


def own_partners(db, count=30, weight=12):
    """A record's own partner has that weight and the others 1, so n weigh the sum of C(n, k) (w - 1)^k (n - k)!."""
    table(db, "link(a INTEGER PRIMARY KEY, b INT)", ((k, k) for k in range(count)))
    pdbsqlite.uncertain_column(db, "link", "b", list(range(count)))
    pdbsqlite.factor(db, "own", f"SELECT ln({weight}) FROM link WHERE a = b")
    pdbsqlite.constraint(db, "once", "SELECT 1 FROM link x JOIN link y ON x.b = y.b AND x.a < y.a")
    fewer, total = (
        sum(math.comb(n, k) * (weight - 1) ** k * math.factorial(n - k) for k in range(n + 1))
        for n in (count - 1, count)
    )
    return dict.fromkeys(range(count), weight * fewer / total)


def dependent_rows(db, count=24, liking=0.05):
    """Two zip codes and two cities. Either all rows have one zip code, or each zip code has some rows and one city."""
    table(db, "address(id INTEGER PRIMARY KEY, zip, city)", ((k, 0, 0) for k in range(count)))
    for column in ("zip", "city"):
        pdbsqlite.uncertain_column(db, "address", column, [0, 1])
    pdbsqlite.factor(db, "liking", f"SELECT {liking} FROM address WHERE city = 0")
    pdbsqlite.constraint(db, "rule", "SELECT 1 FROM address a JOIN address b USING (zip) WHERE a.city <> b.city")
    w = math.exp(liking)
    mixed = (1 + w) ** count - 1 - w**count
    total = 2**count * (1 + w**count) + 2 * mixed
    return dict.fromkeys(range(4), ((2 * w) ** count + 2 * (w * (1 + w) ** (count - 1) - w**count)) / total)


def mostly_rare_pairs(db, count=600):
    """The pull only makes one unit of them. The rare rows are just about settled by the fewest samples."""
    chance = [0.3 if k // 2 % 10 == 0 else 0.012 for k in range(count)]
    table(db, "lamp(id INTEGER PRIMARY KEY, p, lit)", ((k, p, 0) for k, p in enumerate(chance)))
    pdbsqlite.uncertain_column(db, "lamp", "lit", "SELECT id, 1, p FROM lamp UNION ALL SELECT id, 0, 1 - p FROM lamp")
    pdbsqlite.factor(db, "pull", "SELECT 1e-9 FROM lamp a JOIN lamp b ON b.id = a.id + 1 WHERE a.lit = b.lit")
    return {k: 1 - (1 - p) ** 2 for k, p in enumerate(chance[::2])}


def any_lamp(db, count, **model):
    return dict.fromkeys(range(count), 1 - rooms(db, count, **model)[0])


def tracks(db, count=14, steps=12, pull=1.5):
    """Tracks tend to keep their value from step to step, and at each step overlapping threes have even sums.

    The truth is from a pass each way over the settings of a step.
    """
    bias = np.random.default_rng(3).normal(0, 0.3, (steps, count))
    cells = ((t * count + k, t, k, float(own), 0) for (t, k), own in np.ndenumerate(bias))
    table(db, "cell(id INTEGER PRIMARY KEY, t, k, bias, x)", cells)
    pdbsqlite.uncertain_column(db, "cell", "x", [0, 1])
    pdbsqlite.factor(db, "bias", "SELECT bias * x FROM cell")
    pdbsqlite.factor(db, "pull", f"SELECT {pull} FROM cell a JOIN cell b ON b.id = a.id + {count} WHERE a.x = b.x")
    three = "cell a JOIN cell b ON b.id = a.id + 1 JOIN cell c ON c.id = a.id + 2 AND c.t = a.t"
    pdbsqlite.constraint(db, "even", f"SELECT 1 FROM {three} WHERE a.k % 2 = 0 AND (a.x + b.x + c.x) % 2")
    x = np.array(list(itertools.product((0, 1), repeat=count)))
    x = x[~((x[:, :-2] + x[:, 1:-1] + x[:, 2:])[:, ::2] % 2).any(1)]
    move, own = np.exp(pull * ((x[:, None] == x).sum(2) - count)), np.exp(bias @ x.T)
    before, after = np.ones((2, steps, len(x)))
    for t in range(1, steps):
        before[t], after[-1 - t] = (before[t - 1] * own[t - 1]) @ move, (after[-t] * own[-t]) @ move
    weights = before * own * after
    return dict(enumerate((weights @ x / weights.sum(1, keepdims=True)).ravel().tolist()))


def twins(db, pairs=60):
    """Only the two records of a pair can plausibly be one entity."""
    odds = np.linspace(-2, 2, pairs)
    table(db, "record(id INTEGER PRIMARY KEY, entity)", ((k, None) for k in range(2 * pairs)))
    table(db, "pair(a, b, odds)", ((2 * k, 2 * k + 1, own) for k, own in enumerate(odds.tolist())))
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    pdbsqlite.factor(db, "strangers", "SELECT -40 FROM record x JOIN record y USING (entity) WHERE x.id < y.id")
    listed = "pair JOIN record x ON x.id = a JOIN record y ON y.id = b"
    pdbsqlite.factor(db, "twins", f"SELECT odds + 40 FROM {listed} WHERE x.entity = y.entity")
    return {2 * k + 1: 1 / (1 + math.exp(-own)) for k, own in enumerate(odds)}


def ewens(db, rows=40, theta=3.0):
    """A cluster of n rows weighs theta (n - 1)!, so row i starts a new one with the chance theta / (theta + i)."""
    table(db, "record(id INTEGER PRIMARY KEY, entity)", ((k, None) for k in range(rows)))
    table(db, "weight(n INTEGER PRIMARY KEY, w)", ((n, math.log(theta) + math.lgamma(n)) for n in range(1, rows + 1)))
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    sizes = "(SELECT count(*) AS size FROM record GROUP BY entity)"
    pdbsqlite.factor(db, "sizes", f"SELECT (SELECT w FROM weight WHERE n = size) FROM {sizes}")
    return {(): sum(theta / (theta + i) for i in range(rows))}


def crowds(db, size=16, pull=0.22):
    """Two crowds among separate pairs. At this pull, a crowd is as often gathered as scattered."""
    table(
        db,
        "record(id INTEGER PRIMARY KEY, block, entity)",
        ((k, k // size if k < 2 * size else k // 2, None) for k in range(200)),
    )
    pdbsqlite.uncertain_clusters(db, "record", "entity")
    together = "FROM record x JOIN record y ON x.entity = y.entity AND x.id < y.id"
    pdbsqlite.factor(db, "strangers", f"SELECT -50 {together}")
    pdbsqlite.factor(db, "blocks", f"SELECT 50 + {pull} {together} AND x.block = y.block")

    def weight(rows, held):
        """Of the groupings in which so many given rows are together."""
        sizes = range(held, rows + 1)
        return sum(
            math.comb(rows - held, k - held) * math.exp(pull * k * (k - 1) / 2) * totals[rows - k] for k in sizes
        )

    totals = [1]
    for rows in range(1, size + 1):
        totals.append(weight(rows, 1))
    return {k: weight(size, 2) / totals[size] for k in range(0, 2 * size, 2)}


def crowds_counted(db, size=16, pull=0.22):
    """The likelier numbers of entities in that model."""
    crowds(db, size, pull)
    by_count = [np.eye(size + 1)[0]]  # for each number of rows, the weights of their groupings by clusters
    for rows in range(1, size + 1):
        ways = ((math.comb(rows - 1, k - 1) * math.exp(pull * k * (k - 1) / 2), k) for k in range(1, rows + 1))
        by_count.append(sum(weight * np.roll(by_count[rows - k], 1) for weight, k in ways))
    crowd, pair = by_count[size] / by_count[size].sum(), np.array([0, math.exp(pull), 1]) / (1 + math.exp(pull))
    chances = reduce(np.convolve, [crowd, crowd, *[pair] * (100 - size)])
    return {count: chance for count, chance in enumerate(chances) if chance > 0.01}


def policies(db, losses, chances):
    table(db, "policy(loss, p)", zip(np.asarray(losses).tolist(), np.asarray(chances).tolist()))
    pdbsqlite.uncertain_rows(db, "policy", "p")
    return {(): float(np.dot(losses, chances))}


def rare_losses(db):
    return policies(db, np.linspace(5e5, 2e6, 100).round(-5), [1e-5] * 100)


def one_great_loss(db):
    return policies(db, [*np.arange(200) % 7 + 1, 20_000], [*np.linspace(0.01, 0.2, 200), 5e-5])


def power_law(db):
    """Each size of loss is four times the last and a fifth as likely, so the rarest hold most of the variance."""
    return policies(db, np.repeat(4 ** np.arange(8), 10), np.repeat(0.2 ** np.arange(1, 9), 10))


def worst_loss(db):
    losses, chances = np.array([3000, *range(30, 0, -1)]), np.array([2e-4, *[0.1] * 29, 1])
    policies(db, losses, chances)
    return {(): float(losses @ (chances * np.append(1, np.cumprod(1 - chances)[:-1])))}


def loss_times_count(db, build):
    """E[S N] = Cov(S, N) + E[S] E[N]. The product is not linear, so its mean is sampled."""
    build(db)
    db.execute("UPDATE policy SET loss = loss + 0.3")  # whole losses would be convolved
    return {(): db.execute("SELECT sum(loss * p * (1 - p)) + sum(loss * p) * sum(p) FROM policy").get}


REACHED = "WITH RECURSIVE r(n) AS (SELECT 0 UNION SELECT b FROM r JOIN edge ON a = n) SELECT n FROM r"


def ladder(db, rungs=60):
    """Two edges lead from each node to the next, and one back."""
    table(db, "edge(a INT, b INT)", (pair for k in range(rungs) for pair in ((k, k + 1), (k, k + 1), (k + 1, k))))
    pdbsqlite.uncertain_rows(db, "edge", 0.9)
    return {k: 0.99**k for k in range(1, rungs + 1)}


RARE = partial(any_room, count=400, size=30, base=-3.2, pull=0.02)
SMALL_AND_RARE = partial(any_room, count=400, size=4, base=-3.3, pull=0.1)
BURSTS = partial(any_room, count=100, size=4, base=-5.5, pull=2.75)
RARE_MODE = {"count": 1, "size": 12, "base": -4.7, "pull": 0.8}


def readings(db, distribution, count):
    table(db, "reading(id INTEGER PRIMARY KEY, x, faulty)", ((k, None, 0) for k in range(count)))
    pdbsqlite.uncertain_number(db, "reading", "x", distribution)


def longest_wait(db, count=40):
    """Of the rows that exist, k of them, the mean of the longest is 1 + 1/2 + ... + 1/k."""
    readings(db, "exponential(1)", count)
    pdbsqlite.uncertain_rows(db, "reading", 0.25)
    sizes = np.arange(1, count + 1)
    return {(): stats.binom.pmf(sizes, count, 0.25) @ np.cumsum(1 / sizes)}


def faulty_sensors(db, count=8):
    """All measure one level, and a faulty one has five times the error. Returns each one's chance of being so."""
    seen = np.linspace(-1, 1.5, count) ** 3
    table(db, "sensor(id INTEGER PRIMARY KEY, seen, faulty)", ((k, x, 0) for k, x in enumerate(seen.tolist())))
    readings(db, "normal(0, 3)", 1)
    pdbsqlite.uncertain_column(db, "sensor", "faulty", [0, 1], probabilities=[[0.8, 0.2]] * count)
    noise = "SELECT pdb_log_density('normal', seen, x, 0.5 + 2 * s.faulty) FROM sensor s, reading"
    pdbsqlite.factor(db, "noise", noise)
    level = np.linspace(-12, 12, 4801)[:, None]
    sound, faulty = 0.8 * stats.norm.pdf(seen, level, 0.5), 0.2 * stats.norm.pdf(seen, level, 2.5)
    weight = stats.norm.pdf(level[:, 0], 0, 3) * (sound + faulty).prod(1)
    return dict(enumerate(weight @ (faulty / (sound + faulty)) / weight.sum()))


def rates(db, count=6):
    """A gamma prior and a Poisson count give a gamma again."""
    readings(db, "gamma(0.8, 2)", count)
    pdbsqlite.factor(db, "counted", "SELECT pdb_log_density('poisson', id, 3 * x) FROM reading")
    return {k: (0.8 + k) / 5 for k in range(count)}


def arrivals(db):
    """A count whose rate is uncertain too is negative binomial."""
    readings(db, "gamma(3, 1)", 1)
    table(db, "day(n)", [(0,)])
    pdbsqlite.uncertain_number(db, "day", "n", "poisson(3)")
    ratio = "pdb_log_density('poisson', n, x) - pdb_log_density('poisson', n, 3)"
    pdbsqlite.factor(db, "rate", f"SELECT {ratio} FROM day, reading")
    return {k: stats.nbinom.pmf(k, 3, 0.5) for k in range(7)}
