"""Run the pages' Python blocks, and write what they print beneath them: python docs/outputs.py

A page's blocks run in order, in one namespace. The tests check the pages against the same run.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
_DATA = (
    "btheb",
    "cigar",
    "crime",
    "empluk",
    "oats",
    "wages",
    "wages_more",
)  # which some pages read
_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def refreshed(page, namespace=None):
    """Return a page's text, with the output of each block after it."""
    namespace = {} if namespace is None else namespace

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], str(page), "exec"), namespace)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + f"\n```text\n{output}```\n" * bool(output)

    pyplot.switch_backend("agg")
    layout = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), layout:
        for name in _DATA:
            shutil.copy(ROOT / "tests" / "reference" / f"{name}.csv", folder)
        text = _BLOCK.sub(run, page.read_text(encoding="utf-8"))
    pyplot.close("all")
    return text


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
