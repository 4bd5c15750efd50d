"""The commands that hand out, take and write tables."""

import csv
import io
from pathlib import Path

import openpyxl
import pytest

from torchmivor import Study
from torchmivor._record.results import Result

LAB = 'limit = 1.5\n[inputs]\n"Größe" = [0, 2000]\nb = [0, 1]\n'
WELD = """
region = "sag > 1.2 or `peak stress` < 0"
strategy = "mipt"
n_candidates = 500
[inputs]
a = [0, 1]
gas = { values = ["argon", "=neon"] }
span = 4.0
"""


@pytest.fixture(autouse=True)
def _studies(cli):
    cli.write("lab.toml", LAB)
    cli.write("weld.toml", WELD)


def test_ask_and_tell_through_a_file(cli):
    cli("ask lab.toml -n 3 -o batch.csv")
    assert "exists" in cli("ask lab.toml -o batch.csv", 1)
    assert ".xlsx" in cli("ask lab.toml -o batch.xls", 1)
    assert [row["run"] for row in cli.rows("ask lab.toml")] == ["4"]
    header, *lines = Path("batch.csv").read_text(encoding="utf-8").splitlines()
    cli.write("batch.csv", "\n".join([header, lines[0] + "1.0D0", lines[1] + "failed", lines[2]]))
    assert "Recorded 2 runs (1 failed)" in cli("tell lab.toml batch.csv")
    assert "Recorded 0 runs" in cli("tell lab.toml batch.csv")
    assert [row["run"] for row in cli.rows("ask lab.toml --pending")] == ["3", "4"]
    assert "Run 2 failed" in cli("status lab.toml")
    cli("export lab.toml -o all.csv")
    assert "Recorded 0 runs" in cli("tell lab.toml all.csv")
    assert "not be overwritten" in cli("export lab.toml -o lab.db --force", 1)


def test_a_corrected_file_replaces_a_result(cli):
    cli.write("in.csv", "Größe,b,y\n1250.5,0.25,17.5\n0.5,1,0.001\n")
    cli("tell lab.toml in.csv")
    cli.edit("in.csv", "17.5", "1.75")
    assert "Recorded 1 runs" in cli("tell lab.toml in.csv --replace")
    assert Study.load("lab.db").y.tolist() == [1.75, 0.001]


def test_several_outputs_and_names_through_workbooks(cli):
    cli("ask weld.toml -n 4 -o batch.xlsx")
    book = openpyxl.load_workbook("batch.xlsx")
    sheet = book.active
    assert [cell.value for cell in sheet[1]] == ["run", "a", "gas", "span", "sag", "peak stress"]
    assert {cell.value for cell in sheet["C"][1:]} == {"argon", "=neon"}
    for row, values in enumerate([("mass",), (1.5, 2, 30), ("failed", 3, 31), (0.5, 4)], start=1):
        for column, value in enumerate(values, start=7 if row == 1 else 5):
            sheet.cell(row, column, value)
    book.save("batch.xlsx")
    assert "for a study with one output" in cli("tell weld.toml batch.xlsx --column sag", 1)
    said = cli("tell weld.toml batch.xlsx")
    assert "Recorded 3 runs (1 failed); 0 were known already; 1 rows have no result" in said
    assert "further outputs: mass" in said

    rows = cli.rows("export weld.toml")
    assert [[row[key] for key in ("sag", "peak stress", "mass", "run_status")] for row in rows] == [
        ["1.5", "2.0", "30.0", "done"],
        ["failed", "3.0", "31.0", "failed"],
        ["0.5", "4.0", "", "done"],
        ["", "", "", "pending"],
    ]
    for table in ("all.csv", "all.xlsx"):
        cli(f"export weld.toml -o {table}")
        assert "Recorded 0 runs" in cli(f"tell weld.toml {table}")
        cli.write(f"{table}.toml", WELD)
        cli(f"tell {table}.toml {table}")
        copies = Study.load(f"{table}.db").runs
        for copy, run in zip(copies, Study.load("weld.db").runs[:3], strict=True):
            assert (copy.x, copy.status) == (pytest.approx(run.x, rel=1e-14), run.status)
            assert copy.outputs == run.outputs


def test_classify_with_several_outputs_and_with_confidence(cli):
    told = [(i / 9, ("argon", "=neon")[i % 2], 0.5 * (i % 2)) for i in range(10)]
    lines = [f"{a},{gas},{a + more},{2 - a}" for a, gas, more in told]
    cli.write("old.csv", "\n".join(["a,gas,sag,peak stress", *lines]))
    cli("tell weld.toml old.csv")
    cli.write("new.csv", "id,gas,a\n=A1,=neon,0.9\nsecond,argon,0.9\n")
    first, second = cli.rows("classify weld.toml new.csv")
    assert list(first)[3:] == [
        *("in_class_1", "probability", "predicted_sag", "deviation_sag"),
        *("predicted_peak stress", "deviation_peak stress", "id"),
    ]
    assert (first["id"], first["in_class_1"]) == ("'=A1", "True")
    assert (second["gas"], second["in_class_1"]) == ("argon", "False")
    assert float(first["predicted_sag"]) == pytest.approx(1.4, abs=0.05)
    assert float(first["predicted_peak stress"]) == pytest.approx(1.1, abs=0.05)


def test_confidence_keeps_only_the_sure_part_of_class_1(cli):
    cli.write("wave.toml", "limit = 0\n[inputs]\na = [0, 1]")
    cli.write("old.csv", "a,y\n0,-1\n0.2,0.3\n0.4,-0.6\n0.6,1\n0.8,2\n1,0.7")
    cli("tell wave.toml old.csv")
    cli.write("new.csv", "\n".join(["a", *(str(i / 200) for i in range(201))]))
    likely, sure = (
        {
            row["a"]
            for row in cli.rows(f"classify wave.toml new.csv {flag}")
            if row["in_class_1"] == "True"
        }
        for flag in ("", "--confidence 0.95")
    )
    assert {"0.8"} < sure < likely
    assert "confidence" in cli("classify wave.toml new.csv --confidence 95", 1)


def test_cancel(cli):
    def pending():
        return [int(row["run"]) for row in cli.rows("ask weld.toml --pending")]

    assert "Cancelled 0 runs" in cli("cancel weld.toml --all")
    assert not Path("weld.db").exists()
    cli("ask weld.toml -n 2 -o first.csv")
    cli("ask weld.toml -n 4")
    assert "not pending: run 9" in cli("cancel weld.toml --run 3 9", 1)
    assert "Cancelled 2 runs; 4 are" in cli("cancel weld.toml --run 3 5 5")
    assert pending() == [1, 2, 4, 6]
    cli("cancel weld.db first.csv")
    assert pending() == [4, 6]
    assert "no run is pending" in cli("cancel weld.toml first.csv", 1)
    cli("cancel weld.toml --all")
    status = cli.status("weld.toml")
    assert (status["pending"], status["cancelled"]) == (0, 6)
    assert cli.rows("export weld.toml") == []


def test_an_infinite_result_keeps_its_sign_through_an_export(cli):
    cli.write("in.csv", "Größe,b,y,failure_reason\n1,0,inf,\n2,0,-inf,\n3,0,nan,\n4,0,inf,burst")
    cli("tell lab.toml in.csv")
    assert [row["y"] for row in cli.rows("export lab.toml")] == ["failed"] * 3 + ["inf"]
    cli("export lab.toml -o all.csv")
    cli.write("copy.toml", LAB)
    cli("tell copy.toml all.csv")
    told = [str(run.outputs["y"]) for run in Study.load("copy.db").runs]
    assert told == ["inf", "-inf", "nan", "inf"]


def test_exported_text_cannot_become_a_formula(cli):
    study = Study({"=cmd": (-2, -1)}, limit=0, path="s.db")
    study._tell([Result((-1.5,), {}, "@SUM(1);+2")])
    header, row = csv.reader(io.StringIO(cli("export s.db")))
    assert (header[1], row[1], row[-1]) == ("'=cmd", "-1.5", "'@SUM(1);'+2")


def test_an_input_may_be_named_like_a_later_column(cli):
    study = Study({"model_version": (0, 1)}, limit=0, path="s.db")
    study._tell([Result((0.5,), {"y": 1.0}, version="2")])
    (row,) = cli.rows("export s.db")
    assert (row["model_version"], row["model_version (2)"]) == ("0.5", "2")


@pytest.mark.parametrize("spec", [".6g", ".9f", ".15g"])
def test_an_export_that_a_spreadsheet_has_rounded_is_the_same_runs(cli, spec):
    rows = [(1000 / 3, 0.1234567890124999, 2 / 3), (2000 / 7, 1 / 7, 1 / 9)]
    cli.write("full.csv", "Größe,b,y\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    cli("tell lab.toml full.csv")
    saved = [",".join(format(value, spec) for value in row) for row in rows]
    cli.write("saved.csv", "\n".join(["Größe,b,y", *saved]))
    assert "Recorded 0 runs" in cli("tell lab.toml saved.csv")
    cli.write("saved.csv", "\n".join(["Größe,b,y,mass", *(f"{line},7" for line in saved)]))
    cli("tell lab.toml saved.csv")
    held = [(*run.x, *run.outputs.values()) for run in Study.load("lab.db").runs]
    assert held == [(*row, 7) for row in rows]


def test_close_points_and_small_corrections_are_not_taken_for_roundings(cli):
    cli.write("laser.toml", "limit = 0.5\n[inputs]\nnm = [1550, 1550.01]")
    cli.write("t.csv", "nm,y\n1550,1\n1550.008,1.0000001")
    cli("tell laser.toml t.csv")
    cli.write("t.csv", "nm,y\n1550.002,1")
    assert "Recorded 1 runs" in cli("tell laser.toml t.csv")
    cli.write("t.csv", "nm,y\n1550.008,1")
    cli("tell laser.toml t.csv --replace")
    assert Study.load("laser.db").y.tolist() == [1, 1, 1]


def test_labelling_a_labelled_table_leaves_no_stale_column_under_the_same_title(cli):
    cli.write("t.csv", "Größe,b,y\n1,0,1\n2000,1,2\n")
    cli("tell lab.toml t.csv")
    cli.write("t.csv", "Größe,b,in_class_1,probability,y\n2000,1,False,0.25,2\n")
    cli("classify lab.toml t.csv -o again.csv")
    (row,) = cli.rows("classify lab.toml t.csv -o -")
    assert (row["in_class_1"], row["in_class_1 (2)"]) == ("True", "False")
    assert "Recorded 0 runs" in cli("tell lab.toml again.csv")


def test_a_destination_is_checked_before_the_work(cli):
    for command in ("demo", "ask lab.toml", "plot lab.toml"):
        assert "check its folder" in cli(f"{command} -o lab.toml/out.png", 1)
    assert not Path("lab.db").exists()
