"""CalculiX and ngspice themselves, against closed forms."""

import math
import os
import shutil
from pathlib import Path

import pytest
from support import run

from torchmivor import Program, SimulatorError, Slurm, Study

ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
slurm = pytest.mark.skipif(
    not (shutil.which("sbatch") and os.environ.get("SLURM_CONF")),
    reason="needs a Slurm for tests; .ci/run starts one",
)
everywhere = pytest.mark.parametrize(
    "queue", [None, pytest.param(Slurm(), marks=slurm)], ids=["local", "slurm"]
)

SPRING = """*NODE, NSET=ALL
1, 0, 0, 0
*NODE, NSET=TIP
2, 1, 0, 0
*ELEMENT, TYPE=SPRINGA, ELSET=SPRING
1, 1, 2
"""
# A spring of stiffness 2, which a load stretches by half of it.
DECK = """*INCLUDE, INPUT=spring.inc
*SPRING, ELSET=SPRING

2.0
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, {load}
*NODE PRINT, NSET=TIP
U
*END STEP
"""
CIRCUIT = """A low-pass of one resistor and 100 nF
V1 in 0 AC 1
R1 in out {r}
C1 out 0 100n
.save v(out)
.ac dec 500 10 1k
.meas ac corner WHEN vdb(out)=-3.0103
.meas ac gain FIND vdb(out) AT=100
.end
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"spring.inc": SPRING, "deck": DECK, "circuit": CIRCUIT}.items():
        Path(name).write_text(text)


def spring(**options):
    reading = {"result_file": "job.dat", "result_pattern": r"^\s+2\s+(\S+)"}
    return Program(
        ["ccx", "-i", "job"], template="deck", input_file="job.inp", **reading, **options
    )


def pulled():
    return Study({"load": (1e-6, 9e-5)}, limit=2e-5, strategy="mipt", path="s.db")


@ccx
@everywhere
def test_calculix_reads_the_load_that_is_recorded(queue):
    study = pulled()
    study.ask()
    study._dispatcher.amend(study.runs[0], x=(7.400000000000001e-05,))  # it would read 7.4
    run(study, spring(files=["spring.inc"], queue=queue), budget=8, workers=4)
    assert len(study.y) == 8
    assert study.y.tolist() == pytest.approx((study.X[:, 0] / 2).tolist(), rel=1e-5)


@ccx
def test_calculix_says_what_is_missing_although_its_status_is_0():
    with pytest.raises(SimulatorError, match=r"no result: .*\*ERROR.*spring\.inc"):
        run(pulled(), spring(), budget=1)


@ccx
def test_calculix_names_a_bad_card_on_standard_output():
    Path("deck").write_text(DECK.replace("2, 1, {", "TOP, 1, {"))
    with pytest.raises(SimulatorError, match=r"status 201.*\*ERROR reading \*CLOAD.*TOP"):
        run(pulled(), spring(files=["spring.inc"]), budget=1)


@ngspice
@everywhere
def test_a_measure_that_ngspice_fails_leaves_the_other(queue):
    outputs = {name: rf"^{name}\s*=\s*(\S+)" for name in ("corner", "gain")}
    files = {"template": "circuit", "input_file": "in.cir"}
    program = Program(["ngspice", "-b", "in.cir"], outputs=outputs, queue=queue, **files)
    study = Study({"r": (500, 4000)}, region="corner < 500 or gain < -1", path="s.db")
    run(study, program, budget=5, workers=5)
    assert {made.status for made in study.runs} == {"done", "failed"}
    for made in study.runs:
        corner = 1 / (2 * math.pi * made.x[0] * 100e-9)
        gain = -10 * math.log10(1 + (100 / corner) ** 2)
        assert made.outputs["gain"] == pytest.approx(gain, rel=1e-3)
        if corner < 1000:
            assert made.outputs["corner"] == pytest.approx(corner, rel=1e-3)
        else:
            assert "measure corner when(WHEN) : out of interval" in made.reason
