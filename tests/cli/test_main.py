import io
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from torchmivor import _cli


def test_help_does_not_import_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchmivor", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {entry.split("|")[-1].strip() for entry in done.stderr.splitlines()}
    assert "classify" in done.stdout
    assert "argparse" in imported
    assert "torch" not in imported


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_that_an_import_would_drop_stops_the_command(cli, monkeypatch, number):
    import_module = _cli.import_module

    def careless_import(name):
        try:  # noqa: SIM105
            signal.raise_signal(number)
        except BaseException:
            pass
        return import_module(name)

    monkeypatch.setattr(_cli, "import_module", careless_import)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # `&` leaves it ignored
    try:
        assert "interrupted" in cli("init", 130)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not Path("study.toml").exists()


def test_a_name_that_the_locale_lacks_is_no_error(cli, monkeypatch):
    cli.write("s.toml", 'region = "σ > 1"\n[inputs]\na = [0, 1]')
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert _cli.main(["status", "s.toml"]) == 0
    assert rb"\u03c3 > 1" in sys.stdout.buffer.getvalue()


def test_the_demo(cli):
    assert cli("demo --budget 14").count("class 2:") == 2
    assert Path("torchmivor-demo.png").stat().st_size > 10_000
