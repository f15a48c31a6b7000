"""The questions that calibrate the error bars: each with its model and its options."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from closed_forms import (
    BURSTS,
    FIRST,
    FIRST_TWO,
    RARE,
    RARE_MODE,
    REACHED,
    SMALL_AND_RARE,
    any_count,
    any_lamp,
    any_room,
    arrivals,
    crowds,
    crowds_counted,
    dependent_rows,
    each_room,
    ewens,
    faulty_sensors,
    fixed_sum,
    ladder,
    longest_wait,
    loss_times_count,
    mean_lit,
    mostly_rare_pairs,
    one_great_loss,
    own_partners,
    power_law,
    rare_losses,
    rates,
    rooms,
    seatings,
    spin_chain,
    tracks,
    twins,
    worst_loss,
)


@dataclass
class Family:
    what: str
    build: Callable  # fills a database, and returns {row or group: probability or mean}
    query: str
    call: str = "marginals"  # or expectations; or view, grown or tightened, which are three ways to maintain a view
    options: dict = field(default_factory=dict)
    patches: dict = field(default_factory=dict)  # what makes a model of this size take the path of a larger one


BLOCK, GIBBS = {"sampler": "block"}, {"sampler": "gibbs"}
LOOSE = {"tolerance": 0.03}
ANY, TAKEN, LIT = f"SELECT 1 {FIRST_TWO}", "SELECT id FROM item WHERE taken", "SELECT sum(lit) FROM lamp"
LOSS, PRODUCT = "SELECT total(loss) FROM policy", "SELECT total(loss) * count(*) FROM policy"

BY_MOVES = {"pdbsqlite._sampling.kernel._DIAGRAM_EDGES": 0}
AS_TALLIES = {"pdbsqlite._grounding.factors.as_counts": lambda tallies, *_: [tallies]}
UNSOLVED = {"pdbsqlite._questions.approach.ORDERING_COST": math.inf}
FAMILIES = {
    "chain": Family(
        "One slowly mixing chain of 200", spin_chain, "SELECT id FROM spin WHERE up AND id % 20 = 0", options=GIBBS
    ),
    "metropolis": Family(
        "10 units, common rows, `metropolis`",
        partial(each_room, count=10, size=4, base=-1, pull=0.7),
        f"SELECT room {FIRST_TWO}",
        options={"sampler": "metropolis", **LOOSE},
    ),
    "own rows": Family(
        "300 units, a row each",
        partial(each_room, count=300, size=4, base=-1.5, pull=0.5),
        f"SELECT room {FIRST_TWO}",
        options=BLOCK,
    ),
    "rare": Family("400 units of 30, each rarely yields one row", RARE, ANY, options={"tolerance": 0.02}),
    "many": Family(
        "20,000 units, each very rarely",
        partial(any_room, count=20_000, size=2, base=-5.5, pull=0.5),
        ANY,
        options=BLOCK | LOOSE,
    ),
    "bursts": Family("100 units that yield one row in rare bursts", BURSTS, ANY, options=GIBBS | LOOSE),
    "counts": Family(
        "100 units whose counts are the rows",
        partial(any_count, count=100, size=8, base=-2.5, pull=0.2),
        "SELECT count(*) FROM lamp WHERE lit GROUP BY room",
        options=BLOCK,
    ),
    "rare mode": Family(
        "A second mode, seldom entered and slowly left", partial(any_room, **RARE_MODE), ANY, options=GIBBS
    ),
    "modes": Family(
        "40 units with two distant modes each",
        partial(any_room, count=40, lamps=1, size=30, base=-6, pull=0.4),
        f"SELECT 1 {FIRST}",
        options={"tolerance": 0.02},
    ),
    "fixed count": Family(
        "Exactly 12 of 60",
        partial(fixed_sum, count=60, largest=1, total=12),
        TAKEN,
        options=BLOCK | LOOSE,
        patches=BY_MOVES,
    ),
    "fixed sum": Family(
        "24 amounts with a fixed sum",
        partial(fixed_sum, count=24, largest=6, total=30),
        TAKEN,
        options=BLOCK | LOOSE,
        patches=BY_MOVES,
    ),
    "diagram": Family(
        "The same, drawn from a diagram",
        partial(fixed_sum, count=24, largest=6, total=30),
        TAKEN,
        options=BLOCK | LOOSE,
    ),
    "tally": Family(
        "The same, as a tally",
        partial(fixed_sum, count=24, largest=6, total=30),
        TAKEN,
        options=LOOSE,
        patches=AS_TALLIES,
    ),
    "worms": Family(
        "One matching of 30, along alternating paths",
        own_partners,
        "SELECT a FROM link WHERE a = b",
        options=BLOCK | LOOSE,
    ),
    "dependency": Family(
        "A dependency on an uncertain key",
        dependent_rows,
        "SELECT id FROM address WHERE city = 0",
        options=BLOCK | LOOSE,
        patches=BY_MOVES,
    ),
    "stages": Family(
        "300 rows, most settled in a first stage",
        mostly_rare_pairs,
        "SELECT id / 2 FROM lamp WHERE lit",
        patches=UNSOLVED,
    ),
    "any lamp": Family(
        "30 rows, each from any of 8 correlated variables",
        partial(any_lamp, count=30, size=8, base=-2.8, pull=0.5),
        "SELECT room FROM lamp WHERE lit",
        options=BLOCK,
    ),
    "any rare lamp": Family(
        "One row from any of 2,400 variables, in bursts",
        lambda db: {1: 1 - rooms(db, 400, 6, -8.5, 3.0)[0] ** 400},
        "SELECT 1 FROM lamp WHERE lit",
        options=BLOCK | LOOSE,
    ),
    "tracks": Family(
        "14 tracks under constraints at each step", tracks, "SELECT id FROM cell WHERE x", options=BLOCK | LOOSE
    ),
    "seatings": Family(
        "10 one-to-one matchings", seatings, "SELECT id FROM guest WHERE seat = 0", options=BLOCK | LOOSE
    ),
    "twins": Family(
        "Clusters: 60 candidate pairs",
        twins,
        "SELECT id FROM record WHERE entity <> id",
        options=BLOCK | {"tolerance": 0.05, "thin": 1000},
    ),
    "crowds": Family(
        "Clusters: two dense components among small ones",
        crowds,
        "SELECT x.id FROM record x JOIN record y ON y.id = x.id + 1 WHERE x.id % 2 = 0 AND x.entity = y.entity",
        options=LOOSE,
    ),
    "counted crowds": Family(
        "The same, with the chance of each number of clusters",
        crowds_counted,
        "SELECT count(DISTINCT entity) FROM record",
        options=LOOSE,
    ),
    "entities": Family(
        "Clusters: their number among 40 rows",
        ewens,
        "SELECT count(DISTINCT entity) FROM record",
        "expectations",
        {"tolerance": 0.05, "thin": 400},
    ),
    "count": Family(
        "A count over 100 correlated units",
        partial(mean_lit, count=100, size=10, base=-2, pull=0.3),
        LIT,
        "expectations",
        BLOCK | LOOSE,
    ),
    "count with a mode": Family(
        "A count with a rare second mode", partial(mean_lit, **RARE_MODE), LIT, "expectations", GIBBS | LOOSE
    ),
    "rare losses": Family("A sum of 100 rare losses", rare_losses, LOSS, "expectations", BLOCK),
    "great loss": Family("One great rare loss among common ones", one_great_loss, LOSS, "expectations", BLOCK),
    "power law": Family("A sum with a power-law tail", power_law, LOSS, "expectations", BLOCK),
    "worst loss": Family(
        "A maximum with a rare outlier",
        worst_loss,
        "SELECT max(loss) FROM policy",
        "expectations",
        BLOCK | {"tolerance": 0.05},
    ),
    "reach": Family("Independent worlds: paths along 60 nodes", ladder, REACHED),
    "product": Family(
        "Independent worlds: a product with one great rare loss",
        partial(loss_times_count, build=one_great_loss),
        PRODUCT,
        "expectations",
    ),
    "product with a tail": Family(
        "Independent worlds: a product with a power-law tail",
        partial(loss_times_count, build=power_law),
        PRODUCT,
        "expectations",
    ),
    "longest": Family(
        "Numbers: a maximum over uncertain rows",
        longest_wait,
        "SELECT coalesce(max(x), 0) FROM reading",
        "expectations",
    ),
    "rates": Family("Numbers: six skewed rates", rates, "SELECT id, x FROM reading", "expectations", LOOSE),
    "faults": Family(
        "Numbers: a level and eight sensors' faults",
        faulty_sensors,
        "SELECT id FROM sensor WHERE faulty",
        options=LOOSE,
    ),
    "arrivals": Family("Numbers: a count with an uncertain rate", arrivals, "SELECT n FROM day", options=LOOSE),
    "view": Family("A view of 400 rare units", SMALL_AND_RARE, ANY, "view", BLOCK),
    "view of bursts": Family("A view of 100 units with bursts", BURSTS, ANY, "view", GIBBS | LOOSE),
    "grown view": Family("The same 400, added in ten refreshes", SMALL_AND_RARE, ANY, "grown", BLOCK),
    "tightened view": Family("The same 400, tightened from 0.03", SMALL_AND_RARE, ANY, "tightened", BLOCK),
}
