import csv
import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import wait_for

from torchmivor import Study
from torchmivor._cli import main
from torchmivor._record.matching import Result

LAB = """
limit = 1.5
[inputs]
"Größe" = [0, 2000]
b = [0, 1]
"""
SOLVER = '[simulator]\ncommand = ["{python}", "{b}", "{Größe}"]'
CLEAN = "Größe,b,y\n1250.5,0.25,1.75\n0.5,1,0.001\n"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds lab.toml, and returns its output or its error."""
    monkeypatch.chdir(tmp_path)
    Path("lab.toml").write_text(LAB, encoding="utf-8")

    def call(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        if status:
            assert err.count("\n") == 1
        return err if status else out

    return call


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_an_external_program_from_init_to_export(cli):
    cli("init beam")
    assert "left as it is" in cli("init beam", 1)
    assert "12 runs" in cli("run beam/study.toml -q --budget 12")
    assert "25 runs (0 failed): the budget" in cli("run beam/study.toml -q --workers 3")
    exported = rows(cli("export beam/study.toml"))
    for row in exported:
        expected = 4 * float(row["load"]) * 500**3 / (210_000 * 30 * float(row["thickness"]) ** 3)
        assert float(row["deflection"]) == pytest.approx(expected)
    assert len(exported) == len(list(Path("beam/study.runs").iterdir())) == 25

    # The boundary is thickness³ = 500 load / 63; integrating it gives the exact share.
    k = (500 / 63) ** (1 / 3)
    share = (0.75 * k * (1000 ** (4 / 3) - 126 ** (4 / 3)) - 10 * (1000 - 126)) / (900 * 20)
    status = json.loads(cli("status beam/study.db --json"))
    assert (status["done"], status["running"]) == (25, False)
    assert status["estimate"]["value"] == pytest.approx(share, rel=0.01)

    Path("points.csv").write_text("id,thickness,load\n=A1,11,900\nb,29,200\n")
    labelled = rows(cli("classify beam/study.toml points.csv"))
    assert [(row["id"], row["in_class_1"]) for row in labelled] == [
        ("'=A1", "True"),
        ("b", "False"),
    ]
    cli("plot beam/study.toml")
    assert Path("beam/study.png").read_bytes().startswith(b"\x89PNG")


def test_a_running_study_can_be_watched_and_interrupted(cli):
    Path("slow.py").write_text(
        "import os, time\n"
        "if os.getcwd().endswith('0004'): open('waiting', 'w'); time.sleep(100)\n"
        "print(1.0)"
    )
    command = '[simulator]\ncommand = ["{python}", "slow.py", "{Größe}", "{b}"]'
    Path("lab.toml").write_text(LAB + command, encoding="utf-8")
    line = [sys.executable, "-m", "torchmivor", "run", "lab.toml", "--budget", "6", "-q"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(Path("lab.runs/0004/waiting").exists)
            assert "3 done (0 in class 1), 0 failed, 1 pending; running now" in cli(
                "status lab.toml"
            )
            assert "another process" in cli("run lab.toml --budget 6 -q", 1)
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(20) == 130
        assert "Traceback" not in process.stderr.read()
    assert "6 runs (0 failed)" in cli("run lab.toml --budget 6 -q")


def test_ask_and_tell_through_a_file(cli):
    cli("ask lab.toml -n 3 -o batch.csv")
    assert "exists" in cli("ask lab.toml -o batch.csv", 1)
    assert [row["run"] for row in rows(cli("ask lab.toml"))] == ["4"]
    header, *lines = Path("batch.csv").read_text(encoding="utf-8").splitlines()
    filled = [header, lines[0] + "1.0D0", lines[1] + "failed", lines[2]]
    Path("batch.csv").write_text("\n".join(filled), encoding="utf-8")
    assert "Recorded 2 runs (1 failed)" in cli("tell lab.toml batch.csv")
    assert "Recorded 0 runs" in cli("tell lab.toml batch.csv")
    assert [row["run"] for row in rows(cli("ask lab.toml --pending"))] == ["3", "4"]
    assert "Run 2 failed" in cli("status lab.toml")
    cli("export lab.toml -o all.csv")
    assert "Recorded 0 runs" in cli("tell lab.toml all.csv")
    assert "not be overwritten" in cli("export lab.toml -o lab.db --force", 1)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")),
        CLEAN.encode().replace(b"y\n", b"y,caf\xe9\n"),
        CLEAN.replace("\n", "\r").encode("mac_roman"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "sep=;\r\nGröße;b;y\r\n1.250,5;0,25;1,75\r\n0,5;1;1,0E-03\r\n".encode(),
        'Größe,b,y\n"1250,5","0,25","1,75"\n"0,5",1,"0,001"\n'.encode(),
        'A, "B\n,,,\n Y ,c, B,GRÖSSE\n\n1.75,"a,\nb", .25 ,"1,250.5"\n,,,\n1e-3,,1,0.5'.encode(),
    ],
)
def test_spreadsheet_variants_read_as_the_clean_file(cli, content):
    Path("in.csv").write_bytes(content)
    cli("tell lab.toml in.csv")
    runs = Study.load("lab.db").runs
    assert [(*run.x, run.y) for run in runs] == [(1250.5, 0.25, 1.75), (0.5, 1, 0.001)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "\n1,0.5,high\n", "line 5: y is 'high'"),
        (CLEAN + "1,1.5,1\n", "line 4: b = 1.5 is outside"),
        (CLEAN + "1,,1\n", "line 4: b is empty"),
        (CLEAN + "1,0,5,1\n", "line 4: it has 4 cells"),
        (CLEAN + '1,0.5,"1\n2,0.5,1\n', "line 4"),
        ("Größe;b;y\n0,5;0.5;1\n", "line 2: b is '0.5'"),
        ("Größe;b;y\n1,250;1;1\n", "--decimal"),
        ("Größe,c,y\n1,1,1\n", "column for 'b'"),
        ("Größe,b,z\n1,1,1\n", "no column of its own for 'y'"),
        ("Größe,b,y,y\n1,1,1,2\n", "more than one column"),
    ],
)
def test_a_bad_file_names_its_fault_and_imports_nothing(cli, text, message):
    cli("ask lab.toml")
    Path("in.csv").write_text(text, encoding="utf-8")
    assert message in cli("tell lab.toml in.csv", 1)
    assert [run.status for run in Study.load("lab.db").runs] == ["pending"]


@pytest.mark.parametrize(("mark", "value"), [("comma", 1.25), ("point", 1250)])
def test_a_doubtful_decimal_mark_can_be_named(cli, mark, value):
    Path("in.csv").write_text("Größe;b;y\n1,250;1;1\n", encoding="utf-8")
    cli(f"tell lab.toml in.csv --decimal {mark}")
    assert Study.load("lab.db").X[0, 0] == value


def test_a_corrected_file_replaces_a_result(cli):
    Path("in.csv").write_text(CLEAN.replace("1.75", "17.5"), encoding="utf-8")
    cli("tell lab.toml in.csv")
    Path("in.csv").write_text(CLEAN, encoding="utf-8")
    assert "Recorded 1 runs" in cli("tell lab.toml in.csv --replace")
    assert Study.load("lab.db").y.tolist() == [1.75, 0.001]


def test_results_that_were_looked_for_wrongly_are_read_without_running_again(cli):
    text = (
        f"n_initial = 3{LAB}[run]\nbudget = 3\n[simulator]\nresult_pattern = 'Y=(.+)'\n"
        """command = ["{python}", "-c", "print('y={b}')", "{Größe}"]"""
    )
    Path("lab.toml").write_text(text, encoding="utf-8")
    assert "all 3 runs so far failed" in cli("run lab.toml -q", 1)
    Path("lab.toml").write_text(text.replace("Y=", "y="), encoding="utf-8")
    assert "3 runs (0 failed)" in cli("run lab.toml -q")
    study = Study.load("lab.db")
    assert study.y.tolist() == study.X[:, 1].tolist()
    assert len(list(Path("lab.runs").iterdir())) == 3


def test_a_streak_of_failures_names_its_cause(cli, capsys):
    Path("in.csv").write_text(CLEAN, encoding="utf-8")
    cli("tell lab.toml in.csv")
    command = """["{python}", "-c", "exit('no licence')", "{b}", "{Größe}"]"""
    Path("lab.toml").write_text(f"{LAB}[simulator]\ncommand = {command}", encoding="utf-8")
    assert main(["run", "lab.toml", "-q", "--budget", "50"]) == 1
    assert "10 runs in a row failed" in (said := capsys.readouterr().err)
    assert "status 1: no licence" in said


def test_exported_text_cannot_become_a_formula(cli):
    study = Study({"=cmd": (-2, -1)}, limit=0, path="s.db")
    study._tell([Result((-1.5,), float("nan"), "@SUM(1);+2")])
    header, row = csv.reader(io.StringIO(cli("export s.db")))
    assert (header[1], row[1], row[-1]) == ("'=cmd", "-1.5", "'@SUM(1);'+2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAB.replace("limit", "limt"), "did you mean 'limit'"),
        (LAB + "[run]\nbudgte = 3", "did you mean 'budget'"),
        (LAB + "seed = 3", "belongs at the top"),
        (LAB.replace("1.5", '"1.5"'), "without quotes"),
        (LAB.replace("1.5", "1,5"), "line 2"),
        (LAB + "c = { low = 1, hihg = 2 }", "did you mean 'high'"),
        (LAB + 'c = { distribution = "normal" }', "did you mean 'norm'"),
        (LAB + 'c = { distribution = "lognorm" }', "needs the parameter 's'"),
        (LAB + 'c = { low = 0, high = 2, type = "log" }', "above 0"),
        (LAB, "needs a command"),
        (f'output = ""{LAB}{SOLVER}', "has an empty name"),
        (LAB + '[simulator]\ncommand = "solver {b}"', "must be a list"),
        (LAB + '[simulator]\ncommand = ["no-such-solver"]', "missing or not executable"),
        (LAB + '[simulator]\ncommand = ["{python}", "{b}"]', "has {Größe}"),
    ],
)
def test_a_bad_study_file_is_one_clear_line(cli, text, message):
    Path("lab.toml").write_text(text, encoding="utf-8")
    assert message in cli("run lab.toml", 1)
    assert not Path("lab.db").exists()


def test_help_does_not_import_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchmivor", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {entry.split("|")[-1].strip() for entry in done.stderr.splitlines()}
    assert "classify" in done.stdout
    assert "argparse" in imported
    assert "torch" not in imported


def test_the_demo(cli):
    assert cli("demo --budget 14").count("class 2:") == 2
    assert Path("torchmivor-demo.png").stat().st_size > 10_000
