import re
import sys

import psutil
import pytest
from support import wait_for

from torchmivor._running.command import Command, Template
from torchmivor._running.evaluation import RunFailed


def python(folder, code, *arguments, **options):
    return Command(
        [sys.executable, "-c", code, *arguments], {"x": float, "n": int}, folder, **options
    )


@pytest.mark.parametrize(
    ("printed", "value"),
    [("1.0D-3", 1e-3), ("step 4\ny=-2.5e+01\n\n", -25), ("0.15-101", 0.15e-101), ("y: 7", 7)],
)
def test_the_number_that_ends_the_output(tmp_path, printed, value):
    assert python(tmp_path, f"print({printed!r})")([0, 0]) == value


def test_arguments_reach_the_program_as_they_are(tmp_path):
    code = "import sys; print(sys.argv[1:]); print(1)"
    python(tmp_path, code, "{x}", "--n={n:03d}", "$HOME; {other} > x")([0.1 + 0.2, 4.0], number=7)
    said = (tmp_path / "0007" / "stdout.log").read_text()
    assert said.startswith("['0.30000000000000004', '--n=004', '$HOME; {other} > x']")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_template_keeps_its_encoding_braces_and_line_ends(tmp_path, encoding):
    text = "# µm\r\nblock {{ size {x:.2f}; }}\r\ny = {n}\r\n".replace("{{", "{").replace("}}", "}")
    command = python(
        tmp_path,
        "import shutil; shutil.copy('in.txt', 'out.txt')",
        template=Template(text.encode(encoding), "in.txt"),
        result_file="out.txt",
        pattern=re.compile(r"size ([^;]+)"),
    )
    assert command([0.126, 3.0]) == 0.13
    expected = "# µm\r\nblock { size 0.13; }\r\ny = 3\r\n".encode(encoding)
    assert (tmp_path / "0000" / "in.txt").read_bytes() == expected


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("pass", "did not write out"),
        ("import sys; sys.exit('no licence')", "status 1: no licence"),
        ("open('out', 'w').write('1.5'); raise SystemExit(2)", "status 2"),
        ("open('out', 'w').write('took 12 s')", "does not end with a number"),
        ("open('out', 'w').write('1,5')", "does not end with a number"),
        ("open('out', 'w').write('y = NaN')", "was nan"),
    ],
)
def test_a_run_without_a_result_never_gets_an_earlier_one(tmp_path, code, reason):
    assert python(tmp_path, "open('out', 'w').write('3')", result_file="out")([0, 0], 1) == 3
    with pytest.raises(RunFailed, match=f"{reason}.*0001-2") as failure:
        python(tmp_path, code, result_file="out")([0, 0], 1)
    assert python(tmp_path, code, result_file="out").read_again(str(failure.value)) is None


def test_a_time_out_ends_the_whole_process_tree(tmp_path):
    code = """
import subprocess, sys, time
for alone in (False, True):
    sleeper = [sys.executable, "-c", "import time; time.sleep(100)"]
    print(subprocess.Popen(sleeper, start_new_session=alone).pid, flush=True)
time.sleep(100)
"""
    with pytest.raises(RunFailed, match="ended after 2 s"):
        python(tmp_path, code, timeout=2)([0, 0])
    children = set(map(int, (tmp_path / "0000" / "stdout.log").read_text().split()))
    assert len(children) == 2

    def alive():
        return {p.pid for p in psutil.process_iter(["status"]) if p.info["status"] != "zombie"}

    wait_for(lambda: not children & alive(), seconds=10)
