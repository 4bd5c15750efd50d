import csv
import io
import json
import shlex
from pathlib import Path

import pytest

from torchmivor._cli import main


class Shell:
    """Runs commands in an empty folder. A call returns the output, or the error if one is due."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, line, status=0):
        code = main(shlex.split(line))
        out, self.err = self.capsys.readouterr()
        assert code == status, self.err
        return self.err if status else out

    def rows(self, line):
        return list(csv.DictReader(io.StringIO(self(line))))

    def status(self, study):
        return json.loads(self(f"status {study} --json"))

    def write(self, name, text):
        Path(name).write_text(text, encoding="utf-8")

    def edit(self, name, old, new):
        text = Path(name).read_text(encoding="utf-8")
        assert old in text
        self.write(name, text.replace(old, new))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)
