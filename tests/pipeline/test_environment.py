"""environment.yml is the one place for pins, for make and for conda alike."""

import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from tools.environment import read_pins

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "environment.yml").read_text()


def test_make_reads_the_pins_that_a_yaml_parser_reads():
    assert read_pins(TEXT, book=True) == yaml.safe_load(TEXT)["dependencies"][-1]["pip"]


def test_the_pins_meet_the_librarys_requirements_and_leave_the_book_for_later():
    versions = dict(pin.lower().split("==") for pin in read_pins(TEXT, book=False))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for group in [project["dependencies"], *project["optional-dependencies"].values()]:
        for requirement in map(Requirement, group):
            assert versions[requirement.name] in requirement.specifier
    assert not {"sphinx", "playwright"} & set(versions)


@pytest.mark.parametrize("line", ["numpy", "numpy>=2", "-e ."])
def test_a_line_that_is_no_pin_is_refused(line):
    with pytest.raises(SystemExit, match="name==version"):
        read_pins(f"dependencies:\n  - pip:\n      - {line}\n", book=False)
