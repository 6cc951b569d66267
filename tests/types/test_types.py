"""What a user's mypy says: of right uses, wrong ones, the manual's snippets and the examples."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from pages import PAGES, ROOT, snippets

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """The file's name, the line and the code of each."""
    folder = tmp_path_factory.mktemp("types")
    for page in filter(snippets, PAGES):
        text = "\n".join(snippets(page))
        (folder / f"{page.stem.replace('-', '_')}.py").write_text(text, encoding="utf-8")
    files = [
        HERE / "right.py",
        HERE / "wrong.py",
        *folder.glob("*.py"),
        *ROOT.glob("examples/*.py"),
    ]
    options = "--config-file= --check-untyped-defs --ignore-missing-imports --follow-imports=silent"
    command = [sys.executable, "-m", "mypy", *options.split(), "--cache-dir", folder, *files]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 1, result.stdout + result.stderr
    print(result.stdout)
    found = re.findall(r"(\w+\.py):(\d+): error: .*\[([\w-]+)\]$", result.stdout, re.M)
    return {(name, int(line), code) for name, line, code in found}


@pytest.mark.slow
def test_mypy_finds_the_mistakes_and_nothing_else(errors):
    lines = (HERE / "wrong.py").read_text(encoding="utf-8").splitlines()
    marked = [(i, line.split("  # ")[1]) for i, line in enumerate(lines, 1) if "  # " in line]
    assert errors == {("wrong.py", *mark) for mark in marked}


def test_the_right_uses_run():
    runpy.run_path(str(HERE / "right.py"))
