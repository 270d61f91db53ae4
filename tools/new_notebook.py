"""Start a notebook from the template."""

import argparse
import importlib.util
import re
import sys
from collections.abc import Collection
from pathlib import Path


def create(name: str, taken: Collection[str]) -> Path:
    path = Path("notebooks", f"{name}.py")
    if not re.fullmatch(r"[A-Za-z][\w-]{0,59}", name, re.ASCII):
        sys.exit(
            f"NAME must be a letter and then up to 59 letters, digits, _ or -, not {name!r}. "
            "For example: make new NAME=my_model"
        )
    if path.exists():
        sys.exit(f"{path} already exists, and is left as it is. Choose another NAME.")
    if name.lower() in map(str.lower, taken):
        sys.exit(f"NAME cannot be {name!r}: 'make {name}' already means something else.")
    module = importlib.util.find_spec(name)
    if module and module.origin:
        sys.exit(f"NAME cannot be {name!r}: {path} would hide the Python module of that name from notebooks.")
    title = re.sub("[_-]+", " ", name[0].upper() + name[1:]).strip()
    template = Path(__file__).with_name("template.py").read_text(encoding="utf-8")
    path.write_text(template.replace("NOTEBOOK_TITLE", title).replace("NOTEBOOK_NAME", name), encoding="utf-8")
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--taken", default="", help="the names that make has a use for")
    arguments = parser.parse_args()
    path = create(arguments.name, arguments.taken.split())
    print(f"Wrote {path}. Run it with 'make {path.stem}', or edit it with 'make lab'.")
