"""Every example in the README, the docs and the notebooks runs."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import torchmivor
from torchmivor._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An info string may name a file, as in ```toml study.toml; the block is then written there.
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            assert language in ("sh", "text")
            for line in text.splitlines() if language == "sh" else []:
                check_command(shlex.split(line, comments=True))


def check_command(words):
    """Our own commands run. Installing and the long scripts are checked for what they name."""
    if words[0] == "torchmivor":
        assert main(words[1:]) == 0
    elif words[0] == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        extras = set(re.findall(r"\w+", words[-1]))
        assert extras <= project["optional-dependencies"].keys()
    else:
        source = (ROOT / words[1]).read_text(encoding="utf-8")
        assert all(f'"{word}"' in source for word in words[2:] if word.startswith("--"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    modules = [
        torchmivor.acquisition,
        torchmivor.geometry,
        torchmivor.problems,
        torchmivor.strategies,
    ]
    public = [name for module in [torchmivor, *modules] for name in module.__all__]
    public += [name for name in vars(torchmivor.Study) if not name.startswith("_")]
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))  # so that the kernel is this Python
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_package_works_without_its_extras():
    script = """
import sys
sys.modules.update(numba=None, distributed=None, sklearn=None)
import torch
from torchmivor import geometry, problems
assert abs(problems.get("mass-on-belt")([0.55, 0.2]) - 0.01013) < 2e-4
points = torch.rand(2**14, 2)
assert geometry.nearest_sample(points, points[:1024])[1][:1024].tolist() == list(range(1024))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
