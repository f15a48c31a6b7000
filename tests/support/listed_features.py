"""The objective of training, from listing the worlds of a table `t` whose column `y` has the labels `truth`."""

import numpy as np
from worlds import Model

L2 = 0.25


class Listed:
    """Every world's features, and from them the objective and its derivatives."""

    def __init__(self, model):
        db = model.connect()
        features = {f"f{k}": select for k, (kind, select) in enumerate(model.factors) if kind == "feature"}
        where = model.columns[0][3] or 1
        self.labels = db.execute(f"SELECT id, truth FROM t WHERE truth NOT NULL AND {where}").fetchall()
        queries = [self._totals(db, name, select) for name, select in features.items()]
        # A row that is absent still has a label, so the labels are logged as they are written.
        log = """CREATE TABLE log(id PRIMARY KEY, y);
                 CREATE TRIGGER logged AFTER UPDATE OF y ON t BEGIN REPLACE INTO log VALUES (new.id, new.y); END"""
        logging = Model(f"{model.setup}; {log}", model.columns, model.rows, model.factors, numbers=model.numbers)
        worlds = logging.worlds(["SELECT * FROM log", *queries])
        totals = [{row[:2]: row[2] for rows in answers[1:] for row in rows} for _, answers in worlds]
        self.keys = sorted({key for world in totals for key in world})
        self.features = np.array([[world.get(key, 0) for key in self.keys] for world in totals])
        self.fixed = np.log([probability for probability, _ in worlds])
        self.agrees = np.array([set(self.labels) <= set(answers[0]) for _, answers in worlds])

    @staticmethod
    def _totals(db, name, select):
        columns = [f"c{k}" for k in range(len(next(db.execute(select))))]
        key, value = (columns[:-1], columns[-1]) if "pdb_value" in select else (columns, 1)
        return f"""WITH f({", ".join(columns)}) AS ({select})
                   SELECT '{name}', json_array({", ".join(key)}), total({value}) FROM f GROUP BY 2"""

    def stored(self, db):
        weights = {(feature, key): weight for feature, key, weight in db.execute("SELECT * FROM pdb_weights")}
        assert set(weights) <= set(self.keys)
        return np.array([weights.get(key, 0) for key in self.keys])

    def moments(self, weights, kept=slice(None)):
        features = self.features[kept]
        scores = self.fixed[kept] + features @ weights
        log_total = np.logaddexp.reduce(scores)
        chances = np.exp(scores - log_total)
        mean = chances @ features
        return log_total, mean, (features - mean).T * chances @ (features - mean)

    def derivatives(self, weights):
        """The negative log-likelihood, and the gradient and Hessian with the penalty."""
        loss, gradient, hessian = (a - b for a, b in zip(self.moments(weights), self.moments(weights, self.agrees)))
        return loss, gradient + 2 * L2 * weights, hessian + 2 * L2 * np.eye(len(weights))

    def optimum_near(self, weights):
        for _ in range(20):
            _, gradient, hessian = self.derivatives(weights)
            weights = weights - np.linalg.solve(hessian, gradient)
        assert abs(gradient).max() < 1e-9
        assert np.linalg.eigvalsh(hessian).min() > 0
        return weights
