"""Tables on their way through the commands, into a study and out again."""

import datetime
import math
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from torchmivor import Study
from torchmivor._cli import main

STUDY = """
region = "stress > 500 or sag > 1"
strategy = "mipt"
n_initial = 6
n_candidates = 500
[inputs]
load = [100, 900]
n = { low = 1, high = 3, type = "integer" }
alloy = { values = ["al", "steel"] }
span = 4.0
"""
DAKOTA = Path(__file__).parent / "tables" / "dakota-annotated.dat"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(STUDY)

    def call(command, *words):
        assert main([command, "s.toml", *map(str, words)]) == 0
        return capsys.readouterr().out

    return call


def test_a_workbook_is_asked_filled_in_and_told(cli):
    cli("ask", "-n", 4, "-o", "plan.xlsx")
    asked = [run.x for run in Study.load("s.db").runs]
    book = openpyxl.load_workbook("plan.xlsx")
    header, *rows = book.active.rows
    assert [cell.value for cell in header] == ["run", "load", "n", "alloy", "span", "stress", "sag"]
    assert {row[3].value for row in rows} <= {"al", "steel"}
    for row, values in zip(rows, [(1, 2), (3, None), ("inf", 4)], strict=False):
        row[5].value, row[6].value = values
    book.save("plan.xlsx")
    assert "Recorded 3 runs (2 failed)" in cli("tell", "plan.xlsx")
    runs = Study.load("s.db").runs
    assert [run.status for run in runs] == ["done", "failed", "failed", "pending"]
    assert [run.outputs.get("stress") for run in runs] == [1, 3, math.inf, None]
    assert [run.x for run in runs] == [pytest.approx(x, rel=1e-14) for x in asked]

    rows[1][6].value = 5
    book.save("plan.xlsx")
    assert "Recorded 1 runs (0 failed)" in cli("tell", "plan.xlsx")
    assert [run.outputs.get("sag") for run in Study.load("s.db").runs] == [2, 5, 4, None]


@pytest.mark.parametrize("name", ["runs.xlsx", "runs.csv"])
def test_an_export_rebuilds_the_runs(cli, name):
    Path("in.csv").write_text(
        "load [N],n,alloy,stress,sag,mass [kg],failure_reason\n"
        "100.00000000000001,1,al,0.30000000000000004,2,7,\n"
        "200,2,steel,-inf,nan,,diverged\n"
        "300,3,steel,failed,3,8,no licence\n"
    )
    cli("tell", "in.csv")
    cli("export", "-o", name)
    frame = (pd.read_excel if name.endswith("xlsx") else pd.read_csv)(name)
    assert frame["alloy"].tolist() == ["al", "steel", "steel"]
    assert frame["mass"].tolist()[::2] == [7, 8]
    assert "Recorded 0 runs" in cli("tell", name)
    before = Study.load("s.db").runs
    Path("s.toml").write_text(f'path = "new.db"\n{STUDY}')
    cli("tell", name)
    assert Study.load("new.db").runs == before


def test_a_dakota_table_is_told_and_a_workbook_classified(cli):
    question = 'region = "stress > 500 or sag > 1"'
    Path("s.toml").write_text(STUDY.replace(question, 'limit = 500\noutput = "stress"'))
    assert "Recorded 3 runs (1 failed)" in cli("tell", DAKOTA)
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 3, 5)
    book.active.append(["day", "part", "alloy", "n", "load"])
    book.active.append([day, "007", "steel", 1, 865.5286143])
    book.active.append([day, "=A1", "steel", 2, 159.198179])
    book.active["B3"].data_type = "s"
    book.save("points.xlsx")
    cli("classify", "points.xlsx", "-o", "labelled.xlsx")
    header, *rows = openpyxl.load_workbook("labelled.xlsx", data_only=True).active.values
    rows = [dict(zip(header, row, strict=True)) for row in rows]
    assert [(row["in_class_1"], row["alloy"], row["part"], row["day"]) for row in rows] == [
        (True, "steel", "007", day),
        (False, "steel", "=A1", day),
    ]
