"""Tables in plain text. The files in tables/ were saved by Dakota 6.16 and LibreOffice 7.4."""

import csv
import io
import math
import os
import random
import sys
import tracemalloc
import warnings
from pathlib import Path

import pytest

from torchmivor._cli.tables import Reading, read_points, read_results, write_table
from torchmivor._domain.inputs import Choice, Integer
from torchmivor._domain.space import Space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAVED = Path(__file__).parent / "tables"
LAB = {"Größe": (0, 2000), "b": (0, 1)}
CLEAN = "Größe,b,y\n1250.5,0.25,1.75\n0.5,1,0.001\n"
ROWS = [(1250.5, 0.25, 1.75), (0.5, 1, 0.001)]
BODY = CLEAN.partition("\n")[2]
DAKOTA = {"load": (100, 900), "n": Integer(1, 3), "alloy": Choice(["al", "steel"])}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tell(content, inputs=LAB, outputs=("y",), known=(), **reading):
    Path("in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    columns = {name: name for name in outputs}
    return read_results("in.csv", Space(inputs), columns, Reading(**reading), known)


def rows(told):
    return [(*result.x, result.outputs["y"]) for result in told.results]


def outputs(told):
    """As text, in which NaN equals NaN."""
    return [" ".join(f"{k}={v:g}" for k, v in result.outputs.items()) for result in told.results]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.encode(code) for code in ("cp1252", "cp850")),
        CLEAN.encode().replace(b"y\n", b"y,caf\xe9\n"),
        CLEAN.replace("\n", "\r").encode("mac_roman"),
        CLEAN.replace("\n", "\r\r\n") + "\x1a",
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        "# " + CLEAN.replace(",", " "),  # numpy.savetxt
        "The y of each Größe and b\n" + CLEAN.replace(",", " ").replace(".", ","),
        "sep=;\r\nGröße;b;y\r\n1.250,5;0,25;1,75\r\n0,5;1;1,0E-03\r\n",
        'Größe,b,y\n"1250,5","0,25","1,75"\n"0,5",1,"0,001"\n',
        'A, "B\n,,,\n Y ,c, B,GRÖSSE\n\n1.75,"a,\nb", .25 ,"1,250.5"\n,,,\n1e-3,,1,0.5',
        "Größe,b,y\n1'250.5,'0.25,1.75D0\n0.5,+1,1.0-003\n",
        "Größe,b,y\n1250.5,0.25,1.75\n\ufeffGröße,b,y\n0.5,1,0.001\n",
        "\n" * 500 + CLEAN,
        "Varied,Größe,b\n" + CLEAN,
        "Größe,b,y,note\n# cold, dry, windy, late, all\n#warm\n" + BODY + ",,,checked\n",
        "% Model,pipe.mph\n% Größe (mm),b (1),y (N/(m*s))\n" + BODY,
        "Größe [mm],b[-],y {kN}\n" + BODY,
        'Größe / mm,"b, %",y in kN/m²\n' + BODY,
        '"Größe\n[mm]",b,"y\nm3/s"\n' + BODY,
        "Größe,b,y\nmm,-,1/s\n" + BODY,
        "Größe,b,y\n[mm],[1],\nset,set,measured\n" + BODY,
        "Größe,b,y\nmm,,°C\n1250.5,0.25,1.75\nGröße,b,y\nmm,,°C\n0.5,1,0.001",
        "Größe [mm] b y (N)\n[mm] [N]\n" + BODY.replace(",", " "),
        "| Größe | b | y |\n|---|---|---|\n| 1250.5 | 0.25 | 1.75 |\n| 0.5 | 1 | 0.001 |",
    ],
)
def test_variants_read_as_the_clean_file(content):
    told = tell(content)
    assert (rows(told), told.n_waiting, told.further) == (ROWS, 0, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (CLEAN + "\n1,0.5,high\n", "line 5: y is 'high', not a number; write 'failed'"),
        (CLEAN + "1,0.5,#DIV/0!\n", "line 4: y is '#DIV/0!', a spreadsheet's error"),
        (CLEAN + "#N/A,#N/A,#N/A\n", "line 4: Größe is '#N/A'"),
        (CLEAN + "1,1.5,1\n", "line 4: b = 1.5 is outside"),
        (CLEAN + "1,,1\n", "line 4: b is empty"),
        (CLEAN + "1_0,1,1\n", "line 4: Größe is '1_0'"),
        (CLEAN + "1,0,5,1\n", "line 4: it has 4 cells"),
        (CLEAN + '1,0.5,"1\n2,0.5,1\n', "line 4"),
        (CLEAN + "mm,-,N\n", "line 4: Größe is 'mm'"),
        ("Größe,b,y\n5 mm,1 m,2 N\n" + BODY, "line 2: Größe is '5 mm'"),
        ("Größe,b,y\nlow,high,failed\n" + BODY, "line 2: Größe is 'low'"),
        ("Größe b y\n1 0.5 1\n1 0.5\n", "line 3: it has 2 cells, but the header names 3"),
        ("Größe;b;y\n0,5;0.5;1\n", "line 2: b is '0.5'"),
        ("Größe;b;y\n1,250;1;1\n", "--decimal"),
        ("Größe,c,y\n1,1,1\n", "column for 'b'.*the nearest has 'Größe', 'c', 'y'"),
        ("Größe,b,z\n1,1,1\n", "no column of its own for 'y'"),
        ("Größe,b,y,y\n1,1,1,2\n", "more than one column"),
        ("Größe,b,y (min),y (max)\n1,1,1,2\n", "more than one column"),
        ("Größe,b,y / area\n1,1,1\n", "no column of its own for 'y'"),
        ("Größe,b,y / A,A\n1,1,1,1\n", "no column of its own for 'y'"),
        ("Größe,b,%y\n1,1,1\n", "no column of its own for 'y'"),
        (BODY, "--header names the columns"),
        ("<html><table><tr><td>b", "is a web page"),
        (b"\x1f\x8b\x08\x00", "is a compressed file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old workbook \(.xls\), or one with a password"),
    ],
)
def test_a_bad_file_names_its_fault(text, message):
    with pytest.raises(ValueError, match=f"^in.csv.*{message}"):
        tell(text)


@pytest.mark.parametrize(("mark", "value"), [("comma", 1.25), ("point", 1250)])
def test_a_doubtful_decimal_mark_can_be_named(mark, value):
    assert rows(tell("Größe;b;y\n1,250;1;1\n", decimal=mark)) == [(value, 1, 1)]


def test_an_encoding_can_be_named():
    assert rows(tell(CLEAN.encode("cp500"), encoding="cp500")) == ROWS
    with pytest.raises(ValueError, match="cannot be read as ascii"):
        tell(CLEAN, encoding="ascii")


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    points = read_points("-", Space(LAB), Reading())
    assert points.X.tolist() == [[1250.5, 0.25], [0.5, 1]]
    assert (points.header, points.rows) == (["y"], [["1.75"], ["0.001"]])


def test_a_csv_file_from_libreoffice():
    with pytest.warns(UserWarning, match="line 8: ratio is '#DIV/0!'"):
        told = tell((SAVED / "libreoffice.csv").read_bytes())
    assert (rows(told), told.n_waiting, told.further) == (ROWS, 1, ["ratio"])


def test_the_closest_title_wins():
    inputs = {"d": (0, 9), "D": (0, 9), "x[0]": (0, 9), "flow [l/s]": (0, 9), "x": 5.0}
    told = tell("y [old],y,D,d,x[0],Flow (l/s)\n9,1,2,3,4,6\n", inputs)
    assert rows(told) == [(3, 2, 4, 6, 5, 1)]
    assert told.further == ["y [old]"]
    with pytest.raises(ValueError, match=r"column for 'flow \[l/s\]'"):
        tell("y,D,d,x[0],Flow [m3/s]\n1,2,3,4,6\n", inputs)


@pytest.mark.parametrize("first", ["# 1", "#1", "pilot"])
def test_a_label_that_starts_like_a_comment_is_read(first):
    text = f"specimen,Größe,b,y\n{first},1250.5,0.25,1.75\n# a note\n# 2,0.5,1,0.001\n"
    assert rows(tell(text)) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "Größe,b,y\n1250.5,0.25,1.75\n# 2,0.5,7\n0.5,1,0.001\n",
        "run,Größe,b,y\n1,1250.5,0.25,1.75\n# 2,2,0.5,7\n3,0.5,1,0.001\n",
        "run,Größe,b,y\nA,1250.5,0.25,1.75\n# B,2,0.5,7\nC,0.5,1,0.001\n",
        "Größe b y\n1250.5 0.25 1.75\n# 2 0.5 7\n0.5 1 0.001\n",
    ],
)
def test_a_row_that_was_struck_out_is_named(text):
    with pytest.warns(UserWarning, match="line 3: left out as a comment"):
        assert rows(tell(text)) == ROWS


def test_a_row_of_means_is_no_run():
    text = "case,Größe,b,y\nlow,100,0.1,1\nhigh,200,0.4,4\nhigh,200,0.5,failed\nMean,166.7,0.333,"
    with pytest.raises(ValueError, match="line 5: it sums up the rows above"):
        tell(text + "2.5")
    assert rows(tell(text + "2.1"))[-1] == (166.7, 0.333, 2.1)  # a run at the mean inputs


def check_dakota(told):
    assert [result.x for result in told.results] == [
        (159.198179, 2, 1),
        (381.3813655, 3, 0),
        (865.5286143, 1, 1),
    ]
    assert outputs(told) == [
        "stress=79.5991 sag=0.159198",
        "stress=nan sag=1.14414",
        "stress=865.529 sag=0.865529",
    ]


@pytest.mark.parametrize("form", ["annotated", "header", "header-id", "header-interface"])
def test_dakota_tables_with_a_header(form):
    check_dakota(tell((SAVED / f"dakota-{form}.dat").read_bytes(), DAKOTA, ["stress"]))


@pytest.mark.parametrize(
    ("form", "lead"),
    [
        ("freeform", []),
        ("id", ["eval_id"]),
        ("interface", ["interface"]),
        ("id-interface", ["eval_id", "interface"]),
    ],
)
def test_dakota_tables_without_a_header(form, lead):
    content = (SAVED / f"dakota-{form}.dat").read_bytes()
    titles = [*lead, *DAKOTA, "stress", "sag"]
    with pytest.warns(UserWarning, match=f"taken to be {str(titles)[1:-1]}"):
        check_dakota(tell(content, DAKOTA, ["stress", "sag"]))
    with pytest.raises(ValueError, match="--header"):  # nothing says which output is which
        tell(content, DAKOTA, ["stress"])
    check_dakota(tell(content, DAKOTA, ["stress"], columns=titles))


def test_a_count_of_rows_is_not_taken_for_an_input():
    with pytest.raises(ValueError, match="--header"):
        tell("1 0.5 7\n2 0.25 8\n3 0.75 9\n")


@pytest.mark.parametrize(
    "text",
    [BODY, "Rig two\nx1,x2,f\n" + BODY, "1250,5;0,25;1,75\n0,5;1;0,001", BODY.replace(",", " ")],
)
def test_columns_can_be_named(text):
    assert rows(tell(text, columns=["Größe", "b", "y"])) == ROWS


def test_named_columns_must_fit():
    with pytest.raises(ValueError, match="no row of 4 cells"):
        tell(BODY, columns=["Größe", "b", "y", "z"])
    with pytest.raises(ValueError, match="--header has no column for 'b'"):
        tell(BODY, columns=["Größe", "c", "y"])
    with pytest.raises(ValueError, match="line 1: it has 4 cells"):
        tell("1,0.5,1,1\n" + BODY, columns=["Größe", "b", "y"])


def test_several_outputs_of_which_some_are_missing():
    text = """a,stress,sag,failure_reason,model_version
        0.1,1,2,,v1
        0.2,,2
        0.3,NaN,-inf
        0.4,failed,,no licence
        0.5,,
        0.6,1.#INF,-nan(ind)"""
    told = tell(text, {"a": (0, 1)}, ["stress", "sag"])
    assert outputs(told) == [
        "stress=1 sag=2",
        "sag=2",
        "stress=nan sag=-inf",
        "stress=nan",
        "stress=inf sag=nan",
    ]
    reasons = [result.reason for result in told.results]
    assert reasons == [None, "stress left empty in in.csv", None, "no licence", None]
    assert (told.n_waiting, told.results[0].version) == (1, "v1")


def test_further_columns_of_numbers_are_kept():
    text = """,run,ID,a,y,Mass [kg],note,PEAK,t (min),t (max),job_id
        0,1,7,0.1,1,2.5,cracked,failed,1,2,55
        1,2,8,0.2,2,,5,failed,3,4,56
        2,3,9,0.3,,9,,,,,57"""
    told = tell(text, {"a": (0, 1)}, known=["peak"])
    assert outputs(told) == [
        "y=1 Mass=2.5 peak=nan t (min)=1 t (max)=2",
        "y=2 peak=nan t (min)=3 t (max)=4",
    ]
    assert tell("a,y,in_class_1,probability,predicted_y\n0,1,True,1,1", {"a": (0, 1)}).further == []


def test_a_further_column_never_refuses_the_file():
    assert outputs(tell("a;y;m\n1;2;1.250,5\n", {"a": (0, 1)})) == ["y=2 m=1250.5"]
    with pytest.warns(UserWarning, match="line 2: m is not kept"):
        assert outputs(tell("a;y;m\n1;2;1,250\n", {"a": (0, 1)})) == ["y=2"]


def test_a_question_of_failure_alone_needs_no_column():
    told = tell("a,y\n0.1,3\n0.2,failed\n0.3,\n", {"a": (0, 1)}, [], known=["y"])
    assert (outputs(told), told.n_waiting) == (["y=3", "y=nan"], 1)


def test_names_of_a_choice_and_constants():
    inputs = {"bar": Choice(["# 4", "Łuk", "-x", "1,5"]), "span": 4.0, "t": Choice([1 / 3, 2])}
    text = "bar;t;y\n-;[mm];N\n# 4;2;1\nŁuk;0.333333333333333;2\n'-x;2;3\n1,5;2;4.5\n"
    expected = [(0, 4, 2, 1), (1, 4, 1 / 3, 2), (2, 4, 2, 3), (3, 4, 2, 4.5)]
    assert rows(tell(text.encode("cp1250"), inputs)) == expected
    assert rows(tell("bar,span,t,y\n-x,,2,1\n-x,4,2,1\n", inputs)) == [(2, 4, 2, 1)] * 2
    with pytest.raises(ValueError, match=r"line 2: span = 5\.0 is outside"):
        tell("bar,span,t,y\n-x,5,2,1\n", inputs)
    with pytest.raises(ValueError, match=r"line 2: .*'0'"):  # a name, never its place
        tell("bar,t,y\n0,2,1\n", inputs)


def test_a_name_is_read_as_any_system_spells_it():
    inputs = {"wood": Choice(["red oak", "érable"])}
    text = "wood,y\nE\N{COMBINING ACUTE ACCENT}rable,1\nred\N{NO-BREAK SPACE}oak,2\n"
    assert rows(tell(text, inputs)) == [(1, 1), (0, 2)]


def test_a_mistyped_name_is_not_taken_for_a_unit():
    Path("in.csv").write_text("alloy\nstel\nal\n")
    with pytest.raises(ValueError, match=r"line 2: .*did you mean 'steel'"):
        read_points("in.csv", Space({"alloy": DAKOTA["alloy"]}), Reading())


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_what_is_written_is_read_back_exactly(suffix):
    rng = random.Random(3)
    names = ["=1+1", "@x", "a;-b", 'say "x", twice', "Größe", "007", "#N/A", "TRUE", "failed"]
    space = Space({"=a": (-1e300, 1e300), "kind": Choice(names), "n": Integer(-5, 5)})

    def value():
        return rng.uniform(-1, 1) * 10.0 ** rng.randint(-300, 299)

    points = [(value(), float(i % len(names)), float(rng.randint(-5, 5))) for i in range(60)]
    ys = [math.inf, -math.inf, math.nan, *(value() for _ in points[3:])]
    body = [[*space.named(x).values(), y] for x, y in zip(points, ys, strict=True)]
    write_table([[*space.inputs, "y"], *body], "out" + suffix)
    told = read_results("out" + suffix, space, {"y": "y"}, Reading())
    assert [result.x for result in told.results] == points
    assert repr([result.outputs["y"] for result in told.results]) == repr(ys)


def test_written_text_cannot_become_a_formula(capsys):
    write_table([["=cmd", -1.5, "-2", "@SUM(1);+2", " =1", "a\r=b", None, math.nan]], None)
    (row,) = csv.reader(io.StringIO(capsys.readouterr().out))
    assert row == ["'=cmd", "-1.5", "-2", "'@SUM(1);'+2", "' =1", "a\n'=b", "", "failed"]


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    Path("out.csv").write_text("results")

    def full(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match=r"No space left on device: 'out\.csv'"):
        write_table([["a"]], "out.csv")
    assert (os.listdir(), Path("out.csv").read_text()) == (["out.csv"], "results")


@pytest.mark.parametrize("name", ["runs.xls", "runs.ODS"])
def test_a_format_that_is_not_written_is_refused(name):
    with pytest.raises(ValueError, match=r"name it \.xlsx"):
        write_table([["a"]], name)
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("head", "row", "count", "message"),
    [
        ("Größe,b,y\n", "1,1,1\n", 3_000_000, "more than 1,048,576 rows"),
        ("Größe,b,y\n", "1,1,1\n", 100_001, "more than 100,000 rows"),
        ("Größe,b,y\n", "1,1,1\n", 10_001, "at most 10,000 runs"),
        ("Größe,b,y" + ",z" * 16_400 + "\n", "1,1,1\n", 1, "more than 16,384 columns"),
        ("Größe,b,y" + ",z" * 1000 + "\n", "1,1,1\n", 10_000, "more than 10,000,000 cells"),
        ("Größe,b,y\n1,1,", "9" * 999 + "x", 200, r"line 2: .* limit \(131072\)"),
    ],
    ids=["lines", "rows", "runs", "columns", "cells", "cell"],
)
def test_limits_are_named(head, row, count, message):
    with pytest.raises(ValueError, match=message):
        tell(head + row * count)


@pytest.mark.parametrize(
    ("megabytes", "message"), [(100, "line 1: .* 1,000,000 characters"), (300, "than 256 MB")]
)
def test_a_huge_header_is_refused_in_little_memory(megabytes, message):
    with open("in.csv", "wb") as file:
        file.write(b"a," * 2**20)
        file.truncate(megabytes * 2**20)
    space = Space(LAB)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_points("in.csv", space, Reading())
        assert tracemalloc.get_traced_memory()[1] < 120 * 2**20
    finally:
        tracemalloc.stop()


def test_a_mangled_file_is_read_or_refused_in_one_short_line():
    warnings.simplefilter("ignore", UserWarning)
    rng, space, refused = random.Random(0), Space(LAB), 0
    pieces = [*',;\t|"#% \n\r\x00.-=[(', "\ufeff", "b", "1", "failed"]
    for _ in range(400):
        text = list(rng.choice([CLEAN, CLEAN.replace(",", " "), BODY.replace(",", " ")]))
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(pieces)
        Path("in.csv").write_text("".join(text), encoding="utf-8")
        try:
            read_results("in.csv", space, {"y": "y"}, Reading())
        except ValueError as error:
            message, refused = str(error), refused + 1
            assert message.startswith("in.csv")
            assert len(message) < 300
    assert 100 < refused < 400


@pytest.mark.parametrize(
    "summary",
    [
        "Max,400,0.4,9",
        "minimum:,100,0.1,1",
        "Median,300,0.2,3",
        "Std. dev.,153,0.153,4.16",
        "Mean value,267,0.233,4.33",
    ],
)
def test_any_row_of_statistics_is_refused(summary):
    text = "case,Größe,b,y\nA,100,0.4,1\nB,300,0.2,3\nC,400,0.1,9\n"
    with pytest.raises(ValueError, match="line 5: it sums up the rows above"):
        tell(text + summary)
    assert len(tell(text + "max,401,0.4,9").results) == 4


def test_a_column_that_may_have_another_decimal_mark_is_named():
    with pytest.warns(UserWarning, match="line 3: '4.125' was read as 4125"):
        tell("Größe;b;y\n1;0,5;3\n2;0,5;4.125\n")
    assert rows(tell("Größe;b;y\n1;0,5;3,5\n2;0,5;4.125\n"))[1] == (2, 0.5, 4125)
