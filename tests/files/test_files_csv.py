"""CSV and TSV files as people save them."""

import warnings

import apsw
import pytest

from pdbsqlite import Error
from pdbsqlite._files.csv_file import CsvFile, default_table_name
from pdbsqlite._files.tables import create_table
from pdbsqlite._files.text import TextFile

pytestmark = pytest.mark.filterwarnings("error")


def load(db, table, source):
    return create_table(db, table, {column.name: column.type for column in source.columns}, source.rows())


CLEAN = "id,name,amount,p\n007,Zoë Ek,1234.5,0.073\n12,Bo,-3,1\n"
ROWS = [("007", "Zoë Ek", 1234.5, 0.073), ("12", "Bo", -3.0, 1.0)]
COLUMNS = [("id", "TEXT"), ("name", "TEXT"), ("amount", "REAL"), ("p", "REAL")]


@pytest.fixture
def read(tmp_path):
    def read(content, encoding=None, decimal=None):
        path = tmp_path / "sample.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return CsvFile(TextFile(path, encoding), decimal)

    return read


def assert_clean(source):
    assert [(column.name, column.type) for column in source.columns] == COLUMNS
    assert repr(list(source.rows())) == repr(ROWS)


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    "no-break space": CLEAN.replace(" ", "\u00a0"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": CLEAN.replace("1234", "1\u202f234"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "percentages": CLEAN.replace("0.073", "7.3%").replace(",1\n", ",100 %\n"),
    "padding": CLEAN.replace(",", " , "),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "directive": "sep=;\n" + CLEAN.replace(",", ";"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_as_the_clean_file(read, spelling):
    assert_clean(read(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    "above",
    [
        "Report\n",
        "Report,,,\n,,,\n",
        "Report, second half\n\n",
        "# Exported: May 2, 2020\n# Source: x\n",
        "Exported:,2020\nBy:,someone\n",
        "Who,,How much,How sure\n",
    ],
)
def test_what_is_above_the_header_is_skipped_with_a_warning(read, above):
    with pytest.warns(UserWarning, match=f"line {above.count(chr(10)) + 1}: .* column names"):
        assert_clean(read(above + CLEAN))


def test_a_row_of_totals_is_skipped_only_if_it_adds_up(read):
    with pytest.warns(UserWarning, match="line 4: this row of totals"):
        assert_clean(read(CLEAN + "Total,,1231.5,\n"))
    with pytest.warns(UserWarning, match="kept as data"):
        assert list(read("firm,p\nShell,0.5\nTotal,0.25\n").rows())[-1] == ("Total", 0.25)


def test_a_code_page_must_be_named(read):
    with pytest.raises(Error, match=r"line 2: '007,Zo\? Ek.*--encoding cp1252"):
        read(CLEAN.encode("cp1252"))
    assert_clean(read(CLEAN.encode("cp1252"), encoding="cp1252"))
    with pytest.raises(Error, match="unknown encoding 'klingon'"):
        read(CLEAN, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ('a,b\n"x, ""y""\nz",1\n', [('x, "y"\nz', 1)]),
        ('a\tb\n"x\t1\n"y" z\t2\n', [('"x', 1), ('"y" z', 2)]),
        ('a\tb\n"x"\t1\n', [("x", 1)]),
        ("a\tb\n\t1\nx\t\n", [(None, 1), ("x", None)]),
        ("name\nAnn Lee\nBo\n", [("Ann Lee",), ("Bo",)]),
        ("a,b\n+4420794600,12345678901234567890\n", [("+4420794600", "12345678901234567890")]),
        ("country,n\nNA,1\nNO,\n", [("NA", 1), ("NO", None)]),
        ("user_id,x\n1.0,1.0\n,2.0\n", [(1, 1.0), (None, 2.0)]),
        ("a,b\n1.234,5\n", [(1.234, 5)]),
        ("a;b\n1.234;0,5\n", [(1234, 0.5)]),
        ('a,b\n"1,234",0.5\n', [(1234, 0.5)]),
        ("a;b\n0,125;x\n", [(0.125, "x")]),
        ("a,,c\nx,y,z\nu,v,w\n", [("x", "y", "z"), ("u", "v", "w")]),
    ],
)
def test_values(read, content, rows):
    assert repr(list(read(content).rows())) == repr(rows)


def test_an_unnamed_column_with_values_gets_a_name(read):
    assert [column.name for column in read(",a\n0,x\n1,y\n").columns] == ["column_1", "a"]


def test_the_last_row_can_still_decide_a_type(read):
    assert read("zip\n" + "12345\n" * 1000 + "01234\n").columns[0].type == "TEXT"


@pytest.mark.parametrize(("decimal", "number"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_needs_the_decimal_mark(read, decimal, number):
    with pytest.raises(Error, match=r"line 3: '1,234' in column 'b'.*--decimal"):
        read("a;b\nx;5\ny;1,234\n")
    assert list(read("a;b\nx;5\ny;1,234\n", decimal=decimal).rows())[1] == ("y", number)


@pytest.mark.parametrize(
    ("cells", "warning", "values"),
    [
        (["1", "#DIV/0!"], "line 3: '#DIV/0!' .* NULL", [1, None]),
        (["1", "about 2"], "line 3: 'about 2' .* text", ["1", "about 2"]),
        (["$1", "$2"], r"line 2: '\$1' .* text", ["$1", "$2"]),
        (["5%", "1"], "line 3: '1' .* spelled unlike", ["5%", "1"]),
        (["0.5", '"0,5"'], "line 3: '0,5' .* spelled unlike", ["0.5", "0,5"]),
        (['"1,2"', "3"], "line 2: '1,2' .* decimal comma", [1.2, 3.0]),
        (["01/02/2024", "03/04/2024"], "YYYY-MM-DD", ["01/02/2024", "03/04/2024"]),
    ],
)
def test_a_surprising_column_gets_a_warning(read, cells, warning, values):
    with pytest.warns(UserWarning, match=warning):
        source = read("k,v\n" + "".join(f"x,{cell}\n" for cell in cells))
    assert [value for _, value in source.rows()] == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3\n", "line 3: expected 2 fields"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "line 4: expected 2 fields"),
        ("a,b\nrow,1,2\nrow,3,4\n", "line 2: expected 2 fields"),
        ('a,b\n1,2\n3,"x\n4,y\n', "line 3: a quoted field"),
        ("a,A\n1,2\n", "line 1: two columns"),
        ("x,0.5\ny,0.25\n", "line 1: .* looks like data"),
        (b"PK\x03\x04rest", "workbook"),
    ],
)
def test_errors_name_the_cause(read, content, message):
    with pytest.raises(Error, match=message):
        read(content)


@pytest.mark.parametrize(("cell", "message"), [("25", "% sign"), ("", "not a probability"), ("high", "'high'")])
def test_a_bad_probability_names_its_line(read, cell, message):
    with warnings.catch_warnings(action="ignore"):
        source = read(f"k,p\nx,0.5\ny,{cell}\n")
    with pytest.raises(Error, match=f"line 3: .*{message}"):
        source.check_probabilities(source.column("P"))


def test_names_stay_names_and_an_existing_table_is_kept(read):
    db = apsw.Connection("")
    source = read('"a""); DROP TABLE t; --",order\n1,x\n')
    assert load(db, 'my "t"', source) == 1
    with pytest.raises(Error, match="already exists"):
        load(db, 'MY "T"', source)
    assert db.execute('SELECT "a""); DROP TABLE t; --", "order" FROM "my ""t"""').fetchall() == [(1, "x")]


@pytest.mark.parametrize(("name", "table"), [("my scores (2).csv", "my_scores_2"), ("order.csv", "t_order")])
def test_the_default_table_needs_no_quotes(tmp_path, name, table):
    (tmp_path / name).touch()
    assert default_table_name(TextFile(tmp_path / name)) == table
