"""A warehouse shaped like TPC-H, whose rows exist independently."""

import itertools
import math
import random
import time
from collections import defaultdict
from datetime import date, timedelta
from functools import partial

import pdbsqlite
from benchmarks.workloads.registry import add, by_sql, table

REGIONS = ["AFRICA", "AMERICA", "ASIA", "EUROPE", "MIDDLE EAST"]
ALL_SIX = ("lineitem", "orders", "customer", "part", "partsupp", "supplier")


def warehouse(db, scale, uncertain):
    rng = random.Random(1)
    pick, between = rng.choice, rng.randint
    days = [str(date(1992, 1, 1) + timedelta(k)) for k in range(2600)]
    suppliers, customers, parts, orders = (int(n * scale) for n in (10_000, 150_000, 200_000, 1_500_000))
    colours = ["green", "forest"] + [f"hue{k}" for k in range(90)]

    def chance():
        return rng.uniform(0.05, 0.95)

    def money(low, high):
        return round(rng.uniform(low, high), 2)

    def supplier_of(part, k):
        return (part + k * (suppliers // 4)) % suppliers + 1

    def price(part):
        return 900 + part % 1000 + part % 97 / 100

    def part_row(k):
        kind = f"{pick(['PROMO', 'ECONOMY', 'MEDIUM', 'S', 'L', 'STD'])} F{between(1, 5)} M{between(1, 5)}"
        box = f"{pick(['SM', 'MED', 'LG', 'JUMBO', 'WRAP'])} {between(1, 8)}"
        return k, " ".join(rng.sample(colours, 5)), f"B{between(1, 25)}", kind, between(1, 50), box, chance()

    order_rows, line_rows = [], []
    buyers = [k for k in range(1, customers + 1) if k % 3]
    for order in range(1, orders + 1):
        day, states = between(0, 2405), set()
        for _ in range(between(1, 7)):
            part, quantity, ship = between(1, parts), between(1, 50), day + between(1, 121)
            receipt, state = ship + between(1, 30), "O" if ship > 1263 else "F"
            states.add(state)
            line_rows.append(
                (
                    order,
                    part,
                    supplier_of(part, between(0, 3)),
                    quantity,
                    round(quantity * price(part), 2),
                    between(0, 10) / 100,
                    pick("RA") if receipt <= 1263 else "N",
                    state,
                    days[ship],
                    days[day + between(30, 90)],
                    days[receipt],
                    between(1, 4),
                    pick(["AIR", "MAIL", "SHIP", "RAIL", "TRUCK", "FOB", "POST"]),
                    chance(),
                )
            )
        status, note = states.pop() if len(states) == 1 else "P", "special requests" * (rng.random() < 0.01)
        order_rows.append((order, pick(buyers), status, days[day], between(1, 5), note, chance()))
    key = "INTEGER PRIMARY KEY"
    table(db, f"region(r_id {key}, r_name TEXT)", enumerate(REGIONS))
    table(db, f"nation(n_id {key}, n_name TEXT, n_region INT)", ((k, f"N{k}", k % 5) for k in range(25)))
    table(
        db,
        f"supplier(s_id {key}, s_name TEXT, s_nation INT, s_note TEXT, p REAL)",
        ((k, f"S{k}", between(0, 24), "complaints" * (k % 97 == 0), chance()) for k in range(1, suppliers + 1)),
    )
    table(
        db,
        f"customer(c_id {key}, c_nation INT, c_phone TEXT, c_balance REAL, c_segment INT, p REAL)",
        (
            (k, (nation := between(0, 24)), f"{nation + 10}-{k}", money(-999, 9999), between(1, 5), chance())
            for k in range(1, customers + 1)
        ),
    )
    table(
        db,
        f"part(p_id {key}, p_name TEXT, p_brand TEXT, p_type TEXT, p_size INT, p_box TEXT, p REAL)",
        map(part_row, range(1, parts + 1)),
    )
    table(
        db,
        "partsupp(ps_part INT, ps_supp INT, ps_stock INT, ps_cost REAL, p REAL, PRIMARY KEY(ps_part, ps_supp))",
        (
            (part, supplier_of(part, k), between(1, 9999), money(1, 1000), chance())
            for part in range(1, parts + 1)
            for k in range(4)
        ),
    )
    table(
        db, f"orders(o_id {key}, o_cust INT, o_status TEXT, o_date TEXT, o_rank INT, o_note TEXT, p REAL)", order_rows
    )
    table(
        db,
        "lineitem(l_order INT, l_part INT, l_supp INT, l_qty INT, l_price REAL, l_disc REAL, l_flag TEXT,"
        " l_status TEXT, l_ship TEXT, l_commit TEXT, l_receipt TEXT, l_instruct INT, l_mode TEXT, p REAL)",
        line_rows,
    )
    for number, columns in enumerate(["lineitem(l_order)", "lineitem(l_part, l_supp)", "orders(o_cust)"]):
        db.execute(f"CREATE INDEX index{number} ON {columns}")
    db.execute("ANALYZE")
    for name in uncertain:
        pdbsqlite.uncertain_rows(db, name, "p")
    return uncertain


def chance_of_any(clauses, chance, deadline):
    """P(some clause has all its rows): splits independent parts, and otherwise branches on the commonest row."""
    if len(clauses) < 2 or frozenset() in clauses:
        return math.prod(chance[row] for row in min(clauses, key=len)) if clauses else 0.0
    if time.process_time() > deadline:
        raise TimeoutError
    holding = defaultdict(list)
    for clause in clauses:
        for row in clause:
            holding[row].append(clause)
    commonest, left, parts = max(holding, key=lambda row: len(holding[row])), set(clauses), []
    while left:
        part = [left.pop()]
        for clause in part:
            for other in itertools.chain.from_iterable(holding.pop(row, ()) for row in clause):
                if other in left:
                    left.remove(other)
                    part.append(other)
        parts.append(part)
    if len(parts) > 1:
        return 1 - math.prod(1 - chance_of_any(set(part), chance, deadline) for part in parts)
    there = chance_of_any({clause - {commonest} for clause in clauses}, chance, deadline)
    gone = chance_of_any({clause for clause in clauses if commonest not in clause}, chance, deadline)
    return chance[commonest] * there + (1 - chance[commonest]) * gone


def by_lineage(columns, source, tables):
    """The marginals of a join over independent rows, or None after two seconds. `tables` maps aliases to tables."""

    def truth(db, uncertain):
        own = {alias: name for alias, name in tables.items() if name in uncertain}
        rows = ", ".join(f"{alias}.rowid, {alias}.p" for alias in own)
        lineage, chance = defaultdict(set), {}
        for row in db.execute(f"SELECT {columns}, {rows} FROM {source}"):
            tail = row[-2 * len(own) :]
            clause = list(zip(own.values(), tail[::2]))
            chance.update(zip(clause, tail[1::2]))
            lineage[row[: -len(tail)]].add(frozenset(clause))
        deadline = time.process_time() + 2
        try:
            return {key: chance_of_any(clauses, chance, deadline) for key, clauses in lineage.items()}
        except (TimeoutError, RecursionError):
            return None

    return truth


def by_linearity(groups, amount, source, tables):
    def truth(db, uncertain):
        weight = " * ".join(f"{name}.p" for name in tables if name in uncertain)
        return by_sql(grouped(groups, f"sum(({amount}) * {weight})", source))(db, None)

    return truth


def grouped(groups, aggregate, source):
    if not groups:
        return f"SELECT {aggregate} FROM {source}"
    return f"SELECT {groups}, {aggregate} FROM {source} GROUP BY {groups} ORDER BY {groups}"


REVENUE = "l_price * (1 - l_disc)"
LINE_ORDER = "lineitem JOIN orders ON o_id = l_order"
LINE_BUYER = f"{LINE_ORDER} JOIN customer ON c_id = o_cust"
LINE_PART = "lineitem JOIN part ON p_id = l_part"
SELLER = "JOIN supplier ON s_id = l_supp"
QUARTER = "l_ship >= '1996-01-01' AND l_ship < '1996-04-01'"
STOCK = "partsupp JOIN supplier ON s_id = ps_supp JOIN nation ON n_id = s_nation"
EUROPE = f"{STOCK} JOIN region ON r_id = n_region WHERE r_name = 'EUROPE'"
CODES = "substr(c_phone, 1, 2) IN ('13', '31', '23', '29', '30', '18', '17')"

# number: (groups, amount to sum, source, aggregate if it is not that sum)
JOINS = {
    1: ("l_flag, l_status", REVENUE, "lineitem WHERE l_ship <= '1998-09-02'", None),
    3: ("l_order, o_date", REVENUE,
        f"{LINE_BUYER} WHERE c_segment = 1 AND o_date < '1995-03-15' AND l_ship > '1995-03-15'", None),
    5: ("n_name", REVENUE,
        f"{LINE_BUYER} {SELLER} AND s_nation = c_nation JOIN nation ON n_id = s_nation JOIN region ON r_id = n_region"
        " WHERE r_name = 'ASIA' AND o_date BETWEEN '1994-01-01' AND '1994-12-31'", None),
    6: ("", "l_price * l_disc",
        "lineitem WHERE l_ship BETWEEN '1994-01-01' AND '1994-12-31' AND l_disc BETWEEN 0.05 AND 0.07 AND l_qty < 24",
        None),
    7: ("a.n_name, b.n_name, substr(l_ship, 1, 4)", REVENUE,
        f"{LINE_BUYER} {SELLER} JOIN nation a ON a.n_id = s_nation JOIN nation b ON b.n_id = c_nation"
        " WHERE (a.n_name = 'N6' AND b.n_name = 'N7' OR a.n_name = 'N7' AND b.n_name = 'N6')"
        " AND l_ship BETWEEN '1995-01-01' AND '1996-12-31'", None),
    8: ("substr(o_date, 1, 4)", None,
        f"{LINE_BUYER} {SELLER} JOIN part ON p_id = l_part JOIN nation a ON a.n_id = c_nation"
        " JOIN region ON r_id = a.n_region JOIN nation b ON b.n_id = s_nation"
        " WHERE r_name = 'AMERICA' AND o_date BETWEEN '1995-01-01' AND '1996-12-31' AND p_type = 'ECONOMY F1 M1'",
        f"sum(CASE WHEN b.n_name = 'N2' THEN {REVENUE} ELSE 0 END) / sum({REVENUE})"),
    9: ("n_name, substr(o_date, 1, 4)", f"{REVENUE} - ps_cost * l_qty",
        f"{LINE_ORDER} {SELLER} JOIN part ON p_id = l_part JOIN partsupp ON ps_part = l_part AND ps_supp = l_supp"
        " JOIN nation ON n_id = s_nation WHERE p_name LIKE '%green%'", None),
    10: ("c_id, n_name", REVENUE,
         f"{LINE_BUYER} JOIN nation ON n_id = c_nation WHERE o_date BETWEEN '1993-10-01' AND '1993-12-31'"
         " AND l_flag = 'R'", None),
    12: ("l_mode", "CASE WHEN o_rank <= 2 THEN 1 ELSE 0 END",
         f"{LINE_ORDER} WHERE l_mode IN ('MAIL', 'SHIP') AND l_commit < l_receipt AND l_ship < l_commit"
         " AND l_receipt BETWEEN '1994-01-01' AND '1994-12-31'", None),
    14: ("", None, f"{LINE_PART} WHERE l_ship BETWEEN '1995-09-01' AND '1995-09-30'",
         f"100.0 * sum(CASE WHEN p_type LIKE 'PROMO%' THEN {REVENUE} ELSE 0 END) / sum({REVENUE})"),
    19: ("", REVENUE,
         f"{LINE_PART} WHERE l_mode IN ('AIR', 'POST') AND l_instruct = 1 AND ("
         "p_brand = 'B2' AND p_box LIKE 'SM%' AND l_qty BETWEEN 1 AND 11 AND p_size <= 5"
         " OR p_brand = 'B8' AND p_box LIKE 'MED%' AND l_qty BETWEEN 10 AND 20 AND p_size <= 10"
         " OR p_brand = 'B14' AND p_box LIKE 'LG%' AND l_qty BETWEEN 20 AND 30 AND p_size <= 15)", None),
}  # fmt: skip
# number: (groups, aggregate or None, source with subqueries)
NESTED = {
    2: ("s_name, p_id", None,
        f"part JOIN {EUROPE} AND p_id = ps_part AND p_size = 15 AND p_type LIKE '%M2'"
        f" AND ps_cost = (SELECT min(ps_cost) FROM {EUROPE} AND ps_part = p_id)"),
    4: ("o_rank", "count(*)",
        "orders WHERE o_date BETWEEN '1993-07-01' AND '1993-09-30'"
        " AND EXISTS (SELECT 1 FROM lineitem WHERE l_order = o_id AND l_commit < l_receipt)"),
    11: ("ps_part", "sum(worth)",
         f"(SELECT ps_part, sum(ps_cost * ps_stock) AS worth FROM {STOCK} WHERE n_name = 'N7' GROUP BY ps_part"
         f" HAVING worth > (SELECT sum(ps_cost * ps_stock) * 0.0001 / {{scale}} FROM {STOCK} WHERE n_name = 'N7'))"),
    13: ("placed", "count(*)",
         "(SELECT c_id, count(o_id) AS placed FROM customer LEFT JOIN orders ON o_cust = c_id"
         " AND o_note NOT LIKE '%special%requests%' GROUP BY c_id)"),
    15: ("s_id", "sum(total)",
         "supplier JOIN revenue ON s_id = seller WHERE total = (SELECT max(total) FROM revenue)"),
    16: ("p_brand, p_type, p_size", "count(DISTINCT ps_supp)",
         "partsupp JOIN part ON p_id = ps_part WHERE p_brand <> 'B20' AND p_type NOT LIKE 'MEDIUM F4%'"
         " AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)"
         " AND ps_supp NOT IN (SELECT s_id FROM supplier WHERE s_note LIKE '%complaints%')"),
    17: ("", "sum(l_price) / 7.0",
         f"{LINE_PART} WHERE p_brand = 'B8' AND p_box = 'MED 2'"
         " AND l_qty < (SELECT 0.2 * avg(l_qty) FROM lineitem WHERE l_part = p_id)"),
    18: ("c_id, o_id", "sum(l_qty)",
         f"{LINE_BUYER} WHERE o_id IN (SELECT l_order FROM lineitem GROUP BY l_order HAVING sum(l_qty) > 280)"),
    20: ("s_name", None,
         "supplier JOIN nation ON n_id = s_nation WHERE n_name = 'N3' AND s_id IN (SELECT ps_supp FROM partsupp"
         " WHERE ps_part IN (SELECT p_id FROM part WHERE p_name LIKE 'forest%') AND ps_stock > (SELECT 0.5 * sum(l_qty)"
         " FROM lineitem WHERE l_part = ps_part AND l_supp = ps_supp"
         " AND l_ship BETWEEN '1994-01-01' AND '1994-12-31'))"),
    21: ("s_name", "count(*)",
         "supplier JOIN lineitem a ON s_id = a.l_supp JOIN orders ON o_id = a.l_order JOIN nation ON n_id = s_nation"
         " WHERE n_name = 'N20' AND o_status = 'F' AND a.l_receipt > a.l_commit"
         " AND EXISTS (SELECT 1 FROM lineitem b WHERE b.l_order = a.l_order AND b.l_supp <> a.l_supp)"
         " AND NOT EXISTS (SELECT 1 FROM lineitem c WHERE c.l_order = a.l_order AND c.l_supp <> a.l_supp"
         " AND c.l_receipt > c.l_commit)"),
    22: ("substr(c_phone, 1, 2)", "sum(c_balance)",
         f"customer WHERE {CODES} AND c_balance > (SELECT avg(c_balance) FROM customer WHERE c_balance > 0 AND {CODES})"
         " AND NOT EXISTS (SELECT 1 FROM orders WHERE o_cust = c_id)"),
}  # fmt: skip


def add_tpch(scale, variant, uncertain):
    """Names are tpch{scale}_{li or all}_q{number}{m for marginals or e for expectations}."""
    setup, prefix = partial(warehouse, scale=scale, uncertain=uncertain), f"tpch{scale}_{variant}_q"
    for number in range(1, 23):
        if number in JOINS:
            groups, amount, source, aggregate = JOINS[number]
            tables = {name: name for name in ALL_SIX if name in source.split()}
            rows, sums = (
                by_lineage(groups or "1", source, tables),
                amount and by_linearity(groups, amount, source, tables),
            )
            aggregate = aggregate or f"sum({amount})"
        else:
            (groups, aggregate, source), rows, sums = NESTED[number], None, None
        source, head = source.format(scale=scale), ""
        if number == 15:
            head = (f"WITH revenue AS (SELECT l_supp AS seller, sum({REVENUE}) AS total FROM lineitem"
                    f" WHERE {QUARTER} GROUP BY l_supp) ")  # fmt: skip
        if variant == "li" and "lineitem" not in head + source:
            continue
        add(f"{prefix}{number}m", setup, "marginals", f"{head}SELECT {groups or 1} FROM {source}", rows)
        if aggregate:
            add(f"{prefix}{number}e", setup, "expectations", head + grouped(groups, aggregate, source), sums)
    top = f"SELECT l_order FROM {JOINS[3][2]} GROUP BY l_order ORDER BY sum({REVENUE}) DESC LIMIT 10"
    add(f"{prefix}3top", setup, "marginals", top)


for size in (0.01, 0.1):
    add_tpch(size, "li", ("lineitem",))
    add_tpch(size, "all", ALL_SIX)
