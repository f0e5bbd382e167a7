"""Text and CSV, as people and programs save them."""

import gzip

import numpy as np
import pytest

from spacetime.readers import InputFile

pytestmark = pytest.mark.filterwarnings("error")

VECTOR = np.array([0.5, -1.25, 1e-3, 2, 1234.5, 0, 7.75])
SERIES = np.outer([1, -2, 0.5], VECTOR)
MATRIX = np.array([[2, -0.5, 0], [-1.5, 2.25, 1e-3], [0, -1, 4]])
TIMES = np.array([0, 0.25, 0.5, 1])

KINDS = {
    "column": (VECTOR[:, None], lambda file: file.vector(7)[:, None]),
    "row": (VECTOR[None], lambda file: file.vector(7)[None]),
    "constant": (VECTOR[:, None], lambda file: series(file)[:, None]),
    "series": (SERIES, lambda file: series(file)),
    "matrix": (MATRIX, lambda file: file.matrix((3, 3))),
    "mass": (MATRIX, lambda file: file.mass_matrix()),
    "times": (TIMES[:, None], lambda file: file.times()[:, None]),
}


def series(file):
    return file.series(7, 3, lambda: TIMES)


def text(table, between=",", form="{!r}", before="", end="\n"):
    rows = (between.join(form.format(float(value)) for value in row) for row in table)
    return "".join(before.format(k, k + 1) + row + end for k, row in enumerate(rows))


def names(table, between=",", form="u{1}"):
    return between.join(form.format(k, k + 1) for k in range(table.shape[1])) + "\n"


def german(table, between=";", **style):
    return text(table, between, **style).replace(".", ",")


WAYS = {
    "commas": text,
    "commas and blanks": lambda a: text(a, ", "),
    "savetxt": lambda a: "# t in s, u in K\n" + text(a, " ", "{:.18e}"),
    "tabs": lambda a: text(a, "\t"),
    "aligned": lambda a: text(a, " \t", "{:12g}"),
    "bars": lambda a: text(a, " | "),
    "semicolons": lambda a: text(a, ";"),
    "decimal commas": german,
    "short decimal commas": lambda a: german(a, form="{:g}"),
    "tabs and decimal commas": lambda a: german(a, "\t"),
    "blanks and decimal commas": lambda a: german(a, " "),
    "quoted decimal commas": lambda a: german(a, ",", form='"{!r}"'),
    "thousands": lambda a: text(a, form='"{:,.4f}"'),
    "German thousands": lambda a: text(a, ";", "{:,.4f}").translate(str.maketrans(".,", ",.")),
    "French thousands": lambda a: german(a, form="{:_.4f}").replace("_", "\u202f"),
    "byte-order mark": lambda a: text(a).encode("utf-8-sig"),
    "UTF-16": lambda a: (names(a, "\t") + text(a, "\t", end="\r\n")).encode("utf-16"),
    "UTF-16 without a mark": lambda a: text(a).encode("utf-16-be"),
    "UTF-32": lambda a: text(a).encode("utf-32"),
    "code page": lambda a: (names(a, ";", "Wärme {1} in °C") + german(a)).encode("cp1252"),
    "CRLF": lambda a: text(a, end="\r\n") + "\x1a",
    "CR": lambda a: text(a, end="\r"),
    "no last line break": lambda a: text(a, " ", "{:.8e}").rstrip(),
    "empty rows": lambda a: "\n \n" + text(a, end="\n,,,\n\n"),
    "trailing delimiters": lambda a: text(a, end=",,\n"),
    "empty first column": lambda a: ";" + names(a, ";") + german(a, before=";"),
    "header": lambda a: names(a) + text(a),
    "title, units and a note": lambda a: (
        f"Run 5\n2024-01-05\n\n{names(a)}{names(a, form='[K]')}---\n{text(a)}From probe 2, lab\n"
    ),
    "column of notes": lambda a: names(a)[:-1] + ",note\n" + text(a, end=",checked\n"),
    "full-width digits": lambda a: text(a).translate(str.maketrans("25.", "２５．")),
    "remarks": lambda a: "% from MATLAB\n! or Fortran\n" + text(a, " ", end="  # checked\n"),
    "typeset minus": lambda a: text(a).replace("-", "\u2212"),
    "gzip": lambda a: gzip.compress(text(a).encode()),
    "Excel's sep": lambda a: "sep=;\r\n" + german(a, form="{:.6E}", end="\r\n"),
    "pandas": lambda a: "," + names(a, form="{0}") + text(a, before="{0},"),
    "pandas with tabs": lambda a: "\t" + names(a, "\t", "{0}") + text(a, "\t", before="{0}\t"),
    "pandas with names": lambda a: "," + names(a) + text(a, before="{0},"),
    "pandas, saved twice": lambda a: ",Unnamed: 0," + names(a) + text(a, before="{0},{0},"),
    "R's write.csv": lambda a: '"",' + names(a, form='"V{1}"') + text(a, before='"{1}",'),
    "R's write.csv2": lambda a: '"";' + names(a, ";", '"V{1}"') + german(a, before='"{1}";'),
    "R's write.table": lambda a: names(a, " ", '"V{1}"') + text(a, " ", before='"{1}" '),
    "MATLAB's save -ascii": lambda a: text(a, "", "{:16.7e}"),
    "Fortran's D": lambda a: text(a, "", "{:16.7E}").replace("E", "D"),
    "Fortran's long exponent": lambda a: text(a, "", "{:16.7E}").replace("E-", "-0"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, mark=None):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return InputFile("target", path, mark)

    return save


@pytest.mark.parametrize("way", WAYS)
def test_each_reader_takes_each_way_of_saving(saved, way):
    for kind, (table, read) in KINDS.items():
        assert np.array_equal(read(saved(WAYS[way](table))), table), kind


def wrapped(values, width, form="{:24.15E}"):
    return text([values[k : k + width] for k in range(0, len(values), width)], "", form)


@pytest.mark.parametrize(
    "content",
    [
        names(SERIES, form="{0}") + text(SERIES),  # pandas without its index
        text(SERIES, before="{1},"),
        text(SERIES, before="step {1},"),
        "t," + names(SERIES) + text(np.c_[TIMES[1:], SERIES]),
        names(SERIES)[:-1] + ",Time [s]\n" + text(np.c_[SERIES, TIMES[1:]]),
        ",time," + names(SERIES) + text(np.c_[TIMES[1:], SERIES], before="{0},"),
        text(np.c_[TIMES, np.r_[[VECTOR], SERIES]]),  # with the initial time
        "t," + text([np.arange(7) / 6]) + text(np.c_[TIMES[1:], SERIES]),  # coordinates on top
        "," + text([np.arange(7) / 6]) + text(np.c_[TIMES[1:], SERIES]),
        "3 7\n" + text(SERIES, " "),
        "".join(wrapped(row, 3) for row in SERIES),
        text(SERIES, "", "{:+.6E}"),  # Fortran's fields, filled
    ],
)
def test_sizes_and_times_tell_labels_from_data(saved, content):
    assert np.array_equal(series(saved(content)), SERIES)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("0,5\n1,25\n7,5\n", [0.5, 1.25, 7.5]),
        ("node,u\n0,5\n1,25\n2,5\n", [5, 25, 5]),
        (",u\n0.1,5.5\n0.3,6\n0.4,7\n", [5.5, 6, 7]),
        ("1 293.15\n2 294.15\n3 295.15\n", [293.15, 294.15, 295.15]),
        (";0\n0;293.125\n1;294.375\n", [293.125, 294.375]),
        (" 0 1 2\n0 0.5 1.5 2.5\n", [0.5, 1.5, 2.5]),
        ("0\n1\n2\n", [0, 1, 2]),
        ("0,1,2\n", [0, 1, 2]),
        ("1,5\n", [1.5]),
        ("1,5\n", [1, 5]),
        ("1,234;5,678\n", [1.234, 5.678]),
        ("1.234;5.678\n", [1.234, 5.678]),
        ("3\n0.5\n1.5\n2.5\n", [0.5, 1.5, 2.5]),
        (" 3*0.5, 1.0\n 2*2.\n", [0.5, 0.5, 0.5, 1, 2, 2]),
        ("1 2 3 4 5\n6 7\n", range(1, 8)),
        (wrapped(np.arange(6) / 4, 3), np.arange(6) / 4),
    ],
)
def test_vectors_whose_size_settles_the_reading(saved, content, values):
    assert saved(content).vector(len(values)).tolist() == [*values]


def test_guesses_come_with_a_warning(saved):
    with pytest.warns(UserWarning, match=r"data.csv: line 1: .* header that pandas writes"):
        assert np.array_equal(saved("0\n" + text(VECTOR[:, None])).vector(7), VECTOR)
    with pytest.warns(UserWarning, match="header that pandas writes"):
        assert np.array_equal(saved("0\n" + text(TIMES[:, None])).times(), TIMES)
    with pytest.warns(UserWarning, match="taken as a header: 'about 0'"):
        assert saved("about 0\n0.5\n1\n").times().tolist() == [0.5, 1]
    with pytest.warns(UserWarning, match="each column was taken as a step"):
        assert np.array_equal(series(saved(text(SERIES.T))), SERIES)


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        ("0,5\n1,25\n2,5\n", [5, 25, 5], [0.5, 1.25, 2.5]),
        ("1,234\n567\n8,900\n", [1234, 567, 8900], [1.234, 567, 8.9]),
        ("1.234;567;8.900\n", [1.234, 567, 8.9], [1234, 567, 8900]),
    ],
)
def test_an_ambiguous_file_is_refused_until_the_mark_is_given(
    saved, content, with_point, with_comma
):
    with pytest.raises(ValueError, match=r"data.csv: line 1: .* is ambiguous.*--decimal"):
        saved(content).vector(3)
    assert saved(content, ".").vector(3).tolist() == with_point
    assert saved(content, ",").vector(3).tolist() == with_comma


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        ("1\n2\n", "lines 1 to 2: expected 3 values, but found 2 values"),
        ("1\n2\n3\n4\n", "but found 4 values"),
        ("~1\n2\n3\n", "The text above line 2 was taken as a header: '~1'"),
        ("1.5,2.5,3.5,abc\n", "line 1, column 4: 'abc' is not a number"),
        ("1\nabc\n2\n3\n", "line 2: 'abc' is not a number"),
        ("1.O\n1\n2\n3\n", "line 1: '1.O' is not a number"),
        ("1\n2\n3\nNA\n", "line 4: a value is missing"),
        ("nan\n1\n2\n3\n", "line 1: a value is missing"),
        ("1\n#DIV/0!\n2\n3\n", "line 2: a value is missing"),
        ("1.5,,2.5,3.5\n", "line 1, column 2: a value is missing"),
        (" 1.0 ******* 3.0\n", "line 1, column 2: a value is missing"),
        ("1\ninf\n3\n", "row 2, column 1 of the data is infinite"),
        ("1_0\n2\n3\n", "line 1: '1_0' is not a number"),
        (" (1+2j)\n (2+0j)\n (3+0j)\n", "line 1: .* is complex"),
        ("1.5,2+1i,3\n", "line 1, column 2: .* is complex"),
        ("x,u\n0,5\n0,7\n4,1\n", "found 3 rows of 2"),
        ("0.1 5\n0.2 6\n0.4 7\n", "first column neither counts the rows"),
        ("   1.0e-03 *\n\n 0.1 0.2 0.3\n", "line 1: this is MATLAB's rounded display"),
        ("\n".join(["1.25e-03"] * 5)[:-1], "line 5: .* seems cut short"),
        (b"1\n2\x00\x00\x00\x00\n3.000000\n", "binary file"),
        ("1\n2\n3\n".encode("utf-16")[:-1], "utf-16 that is damaged"),
    ],
)
def test_a_faulty_vector_gets_file_line_and_cause(saved, content, message):
    with pytest.raises(ValueError, match=f"--target .*data.csv: .*{message}"):
        saved(content).vector(3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(np.r_[[VECTOR], SERIES]), "If the first row is for the initial time, remove it"),
        (text(np.c_[2 * TIMES[1:], SERIES]), "nor holds the times of the steps"),
        (text(SERIES[:2]) + "1.5,2.5\n", "line 3 has 2 values, where others have 7"),
        (names(SERIES, form="{0}") + text(SERIES[:2]), "found 2 rows of 7"),
        ("," + names(SERIES[:, 1:]) + text(SERIES[:, 1:], before="{0},"), "found 3 rows of 6"),
        ("t," + names(SERIES) + text(np.c_[TIMES[1:], SERIES[:, 1:]]), "found 3 rows of 6"),
        (text(SERIES).replace("\n-1.0", "\n"), "line 2, column 1: a value is missing"),
    ],
)
def test_a_table_of_another_size_is_not_made_to_fit(saved, content, message):
    with pytest.raises(ValueError, match=message):
        series(saved(content))


def test_a_grid_of_values_is_not_flattened(saved):
    with pytest.raises(ValueError, match="expected 9 values, but found 3 rows of 3"):
        saved(text(MATRIX, "", "{:16.7e}")).vector(9)


def test_bounds_may_be_infinite(saved):
    assert saved("-Inf\n1\ninf\n").vector(3, infinite=True).tolist() == [-np.inf, 1, np.inf]
