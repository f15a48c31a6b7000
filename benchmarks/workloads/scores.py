"""A classifier's scores."""

import math
from functools import partial

import numpy as np

import pdbsqlite
from benchmarks.workloads.registry import add, table


def scores(db, n=100_000, form="column", zeros=False):
    """`form` is the tutorial's uncertain column and factor, alternative rows, or one column for each class."""
    rng = np.random.default_rng(2)
    logits = rng.normal(size=(n, 10)) * 2
    p = np.exp(logits) * (logits >= np.sort(logits)[:, [-3]] if zeros else 1)
    p /= p.sum(1, keepdims=True)
    day, customer, amount = rng.integers(365, size=n), rng.integers(n // 10, size=n), rng.lognormal(3, 1, n).round(2)
    table(
        db,
        "item(id INTEGER PRIMARY KEY, day INT, customer INT, amount REAL, label TEXT)",
        zip(range(n), day.tolist(), customer.tolist(), amount.tolist(), (f"c{k}" for k in p.argmax(1))),
    )
    if form == "wide":
        columns = ", ".join(f"c{k} REAL" for k in range(10))
        table(db, f"proba(id INTEGER PRIMARY KEY, {columns})", ((i, *row) for i, row in enumerate(p.tolist())))
        pdbsqlite.uncertain_column(db, "item", "label", [f"c{k}" for k in range(10)])
        cases = " ".join(f"WHEN 'c{k}' THEN c{k}" for k in range(10))
        pdbsqlite.factor(db, "classifier", f"SELECT ln(CASE label {cases} END) FROM item JOIN proba USING (id)")
        return p, day, customer, amount
    table(
        db,
        "score(item INT, label TEXT, p REAL, PRIMARY KEY(item, label))",
        ((i, f"c{k}", chance) for i, row in enumerate(p.tolist()) for k, chance in enumerate(row)),
    )
    if form == "rows":
        pdbsqlite.uncertain_rows(db, "score", "p", "item")
    else:
        pdbsqlite.uncertain_column(db, "item", "label", "SELECT item, label FROM score")
        pdbsqlite.factor(
            db, "classifier", "SELECT ln(p) FROM item JOIN score ON item = id AND score.label = item.label"
        )
    return p, day, customer, amount


def class_totals(_, data, weighted=False):
    p, _, _, amount = data
    return {(f"c{k}",): total for k, total in enumerate(amount @ p if weighted else p.sum(0))}


def day_totals(_, data):
    return {(d, f"c{k}"): total for k in range(10) for d, total in enumerate(np.bincount(data[1], data[0][:, k]))}


def customers_with_class(_, data):
    return {(c,): -math.expm1(total) for c, total in enumerate(np.bincount(data[2], np.log1p(-data[0][:, 0]))) if total}


def top_ten(_, data):
    ahead, found = np.eye(10)[0], {}  # the chances that 0 to 9 larger amounts have the class
    for i in np.argsort(-data[3], kind="stable")[:2000].tolist():
        p = data[0][i, 0]
        found[i,] = p * ahead.sum()
        ahead = ahead * (1 - p) + np.append(0, ahead[:-1]) * p
    return found


def largest(_, data):
    order = np.argsort(-data[3])
    p = data[0][order, 0]
    return {(): data[3][order] @ (p * np.append(1, np.cumprod(1 - p)[:-1]))}


def running_count(_, data):
    return {(d,): total for d, total in enumerate(np.bincount(data[1], data[0][:, 0]).cumsum())}


PER_CLASS = "SELECT label, count(*) FROM item GROUP BY label"
IN_CLASS = "FROM item WHERE label = 'c0'"
add("scores_customers", scores, "marginals", f"SELECT customer {IN_CLASS}", customers_with_class)
add("scores_count", scores, "expectations", PER_CLASS, class_totals)
add("scores_count_1k", partial(scores, n=1000), "expectations", PER_CLASS, class_totals)
add("scores_count_rows", partial(scores, form="rows"), "expectations", PER_CLASS.replace("item", "score"), class_totals)
add("scores_count_one", scores, "expectations", f"SELECT count(*) {IN_CLASS}", lambda _, d: {(): d[0][:, 0].sum()})
add("scores_days", scores, "expectations", "SELECT day, label, count(*) FROM item GROUP BY day, label", day_totals)
add("scores_sum", scores, "expectations", "SELECT label, sum(amount) FROM item GROUP BY label",
    partial(class_totals, weighted=True))  # fmt: skip
add("scores_share", scores, "expectations", "SELECT avg(label = 'c0') FROM item", lambda _, d: {(): d[0][:, 0].mean()})
add("scores_top", scores, "marginals", f"SELECT id {IN_CLASS} ORDER BY amount DESC LIMIT 10", top_ten)
add(
    "scores_top_pruned",
    scores,
    "marginals",
    f"SELECT id {IN_CLASS} AND amount > 250 ORDER BY amount DESC LIMIT 10",
    top_ten,
)
add("scores_max", scores, "expectations", f"SELECT max(amount) {IN_CLASS}", largest)
add("scores_window", scores, "expectations",
    "SELECT day, sum(sum(label = 'c0')) OVER (ORDER BY day) FROM item GROUP BY day", running_count)  # fmt: skip
add("scores_distinct", scores, "expectations", f"SELECT count(DISTINCT customer) {IN_CLASS}",
    lambda db, data: {(): sum(customers_with_class(db, data).values())})  # fmt: skip
add("scores_wide", partial(scores, form="wide"), "marginals", f"SELECT customer {IN_CLASS}", customers_with_class)
for form in ("column", "wide", "rows"):
    add(f"scores_zeros_{form}", partial(scores, n=1000, form=form, zeros=True), "expectations",
        PER_CLASS.replace("item", "score" if form == "rows" else "item"), class_totals)  # fmt: skip
