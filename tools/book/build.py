"""Build the book into build/book/, with warnings as errors."""

import shutil
import subprocess
import sys
from pathlib import Path

from .pages import write_pages

WORK, BOOK = Path("build/book-work"), Path("build/book")

if __name__ == "__main__":
    shutil.rmtree(WORK, ignore_errors=True)
    write_pages(Path.cwd(), WORK / "source")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent, "-d", WORK / "doctrees"]
    if subprocess.run([sys.executable, "-m", "sphinx", *options, WORK / "source", WORK / "html"]).returncode:
        sys.exit(f"The book has the faults above. Mend them in the originals: {WORK}/source holds copies.")
    shutil.rmtree(BOOK, ignore_errors=True)
    (WORK / "html").replace(BOOK)
    print(f"The book is at {BOOK}/index.html")
