"""Results as Python sees them."""

import math
import pickle
import sys

import numpy as np
import pytest
from matplotlib.container import BarContainer
from matplotlib.figure import Figure

from pdbsqlite import Error, Result


def marginals(names, values, probability, stderr=0.01):
    statistics = {"probability": probability, "stderr": stderr, "rhat": math.nan, "ess": 400}
    arrays = {name: np.full(len(values), column, dtype=float) for name, column in statistics.items()}
    return Result(names, values, arrays)


def plotted(result):
    figure = Figure()
    ax = result.plot(figure.subplots())
    figure.draw_without_rendering()
    return ax


def bars(ax):
    return next(container for container in ax.containers if isinstance(container, BarContainer))


PEOPLE = marginals(["name", "age"], [("Ada", 36), ("Bo", None)], [0.75, 0.25])


def test_rows_are_flat_tuples_with_attributes():
    assert PEOPLE.columns == ("name", "age", "probability", "stderr")
    assert list(PEOPLE) == [("Ada", 36, 0.75, 0.01), ("Bo", None, 0.25, 0.01)]
    row = PEOPLE[0]
    assert (row.value, row.probability, row.stderr, row.rhat, row.ess) == (("Ada", 36), 0.75, 0.01, None, 400)
    assert not hasattr(row, "mean")
    assert pickle.loads(pickle.dumps(row)).probability == 0.75


def test_one_column_gives_a_scalar_value():
    assert marginals(["n"], [(3,)], [1])[0].value == 3


def test_indexing_and_slicing():
    assert PEOPLE[-1].value == ("Bo", None)
    assert list(PEOPLE[1:]) == [("Bo", None, 0.25, 0.01)]
    with pytest.raises(IndexError):
        PEOPLE[2]


def test_repr_is_an_aligned_table():
    assert repr(PEOPLE).splitlines() == [
        "name   age  probability  stderr",
        "----  ----  -----------  ------",
        "Ada     36       0.7500  0.0100",
        "Bo    NULL       0.2500  0.0100",
    ]


def test_repr_of_long_empty_and_unlikely_answers():
    assert repr(marginals(["n"], [(n,) for n in range(50)], 0.5)).endswith("(20 of 50 rows)")
    assert repr(marginals(["n"], [], 0.5)).endswith("(no rows)")
    assert "1.0e-09" in repr(marginals(["n"], [(1,)], 1e-9))


def test_text_cannot_drive_a_terminal_or_a_notebook():
    result = marginals(["<i>"], [("\x1b[2J<script>$a$\n",), (b"\x01",)], 0.5)
    assert r"\x1b[2J<script>$a$\n" in repr(result)
    assert "x'01'" in repr(result)
    page = result._repr_html_()
    assert "<th>&lt;i&gt;</th>" in page
    assert "&lt;script&gt;<span>$</span>a<span>$</span>" in page


def test_numpy_keeps_types_and_large_integers():
    array = marginals(["n", "x", "mixed"], [(2**62 + 1, 0.5, 1), (2, 1.5, "a")], [0.75, 0.25]).to_numpy()
    assert [array.dtype[name].kind for name in array.dtype.names] == ["i", "f", "O", "f", "f"]
    assert array.tolist() == [(2**62 + 1, 0.5, 1, 0.75, 0.01), (2, 1.5, "a", 0.25, 0.01)]


def test_pandas_numbers_repeated_names():
    frame = marginals(["a", "a", "probability"], [(1, 2, 3)], 0.5).to_pandas()
    assert frame.to_dict("records") == [{"a": 1, "a:1": 2, "probability:1": 3, "probability": 0.5, "stderr": 0.01}]


@pytest.mark.parametrize(
    ("module", "method", "extra"), [("pandas", "to_pandas", "pandas"), ("matplotlib.pyplot", "plot", "plot")]
)
def test_a_missing_extra_is_named(monkeypatch, module, method, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(Error, match=rf"pdbsqlite\[{extra}\]"):
        getattr(PEOPLE, method)()


def test_rows_plot_as_bars_with_their_text_unparsed():
    ax = plotted(marginals(["name"], [(r"$\nonsense{$",), ("Bo",)], [0.75, 0.5]))
    assert [bar.get_width() for bar in bars(ax)] == [0.75, 0.5]
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"$\nonsense{$", "Bo"]
    ends = bars(ax).errorbar.lines[2][0].get_segments()[0][:, 0]
    assert ends == pytest.approx([0.73, 0.77])


def test_an_aggregate_plots_as_a_histogram():
    ax = plotted(marginals(["sum(x)"], [(3,), (1,), (None,)], [0.5, 0.3, 0.2]))
    drawn = [(bar.get_center()[0], bar.get_height()) for bar in bars(ax)]
    assert np.array(drawn) == pytest.approx(np.array([(1, 0.3), (3, 0.5)]))
    assert ax.get_title() == "NULL with probability 0.2"


def test_a_wide_histogram_is_binned_and_keeps_its_mass():
    heights = [bar.get_height() for bar in bars(plotted(marginals(["x"], [(n / 7,) for n in range(1000)], 0.001)))]
    assert len(heights) == 60
    assert sum(heights) == pytest.approx(1)


def test_expectations_plot_as_intervals():
    numbers = {"probability": 1, "mean": 2, "stddev": 1, "stderr": 0.1, "low": 0, "high": 5}
    result = Result(["city"], [("Oslo",)], {name: np.array([float(n)]) for name, n in numbers.items()})
    assert result[0].mean == 2
    assert plotted(result).collections[0].get_segments()[0].tolist() == [[0, 0], [5, 0]]


def test_one_world_plots_its_numbers_or_counts_its_rows():
    for names, rows, lengths in (
        (["bird", "n"], [("owl", 3), ("tit", 1.5)], [3, 1.5]),
        (["id", "bird"], [(1, "tit"), (2, "owl"), (3, "owl")], [2, 1]),
    ):
        ax = plotted(Result(names, rows, {}))
        assert [bar.get_width() for bar in bars(ax)] == lengths
        assert [label.get_text() for label in ax.get_yticklabels()] == ["owl", "tit"]
