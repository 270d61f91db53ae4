"""The library stands alone: installed outside the checkout, it runs the README's example without Jupyter."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tools.environment import read_pins

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONP", "GIT_"))}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.install
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_library_runs_the_readme_example_without_jupyter(tmp_path, route):
    source, python = tmp_path / "source", tmp_path / "venv/bin/python"
    shutil.copytree(ROOT / "lib", source / "lib", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for file in ["pyproject.toml", "README.md", "LICENSE"]:
        shutil.copy(ROOT / file, source)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    if route == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
        (package,) = tmp_path.glob("levelcross-*.whl")
    else:
        run("git", "init", cwd=source)
        run("git", "add", ".", cwd=source)
        identity = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        run("git", *identity, "commit", "-m", "Snapshot", cwd=source)
        package = f"git+{source.as_uri()}"
    (tmp_path / "pins.txt").write_text("\n".join(read_pins((ROOT / "environment.yml").read_text(), book=False)))
    run(python, "-m", "pip", "install", "--constraint", "pins.txt", package, cwd=tmp_path)
    shutil.rmtree(source)

    installed = run(python, "-m", "pip", "freeze", cwd=tmp_path).lower()
    assert not re.search("jupyter|ipython|ipykernel|papermill|matplotlib|dask", installed)
    assert run(python, "-c", "import levelcross; print(levelcross.__file__)", cwd=tmp_path).startswith(
        str((tmp_path / "venv").resolve())
    )
    example = re.search(r"```(?:python|pycon)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert "levelcross" in example
    (tmp_path / "example.txt").write_text(example)
    doctest = ["-m", "doctest", "-o", "ELLIPSIS", "-o", "NORMALIZE_WHITESPACE"] if ">>>" in example else []
    run(python, *doctest, "example.txt", cwd=tmp_path)
