"""Time a new user's first answer: python benchmarks/first_run.py [MODEL ...] [--beside CHECKOUT]

Each model of the manual gets a new process and an empty cache, and prints its summary and its
diagnostics. The time is that of the whole process, as a multiple of `import linearmodels.panel`.
Then examples/rice_farms.py runs likewise, and in another checkout too if one is named. Run nothing
else meanwhile.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from manual_models import MODELS

HERE = Path(__file__).resolve().parent
TARGETS = dict.fromkeys(MODELS, 5) | {"rice": 3}
JOB = """
import sys, warnings
from manual_models import MODELS

warnings.simplefilter("ignore")
fit = MODELS[sys.argv[1]]()
print(fit.summary)
if sys.argv[1] not in ("hausman-taylor", "instruments", "survey"):  # they have no diagnostics
    print(fit.diagnostics())
"""


def cold(arguments, checkout=HERE.parent, landmark=None):
    """Return a process's seconds, those until it printed the landmark, and whether it compiled."""
    with tempfile.TemporaryDirectory() as cache:
        path = os.pathsep.join(map(str, [checkout, HERE]))
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": path}
        start, reached = time.perf_counter(), None
        command, pipe = [sys.executable, "-u", *arguments], subprocess.PIPE
        with subprocess.Popen(command, env=environment, cwd=cache, stdout=pipe, text=True) as run:
            for line in run.stdout:
                if landmark and landmark in line:
                    reached = time.perf_counter() - start
        assert not run.returncode
        return time.perf_counter() - start, reached, any(Path(cache).rglob("*.nbc"))


def verdict(ratio, most):
    return f"{ratio:.2f} (target {most:.2g} at most: {'met' if ratio <= most else 'MISSED'})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}, or example")
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args()
    names = options.models or [*MODELS, "example"]
    unit = statistics.median(cold(["-c", "import linearmodels.panel"])[0] for _ in range(5))
    print(f"import linearmodels.panel: {unit:.2f} s")
    for name in filter(MODELS.__contains__, names):
        seconds, _, compiled = cold(["-c", JOB, name])
        ratio = verdict(seconds / unit, TARGETS[name])
        print(f"{name}: {seconds:.1f} s, {ratio}" + "; it compiled" * compiled, flush=True)
    if "example" in names:
        example = Path("examples", "rice_farms.py")
        whole, tables, _ = cold([HERE.parent / example], landmark="agree with the paper")
        print(f"example: the paper's tables in {tables:.1f} s, {verdict(tables / unit, 3)}")
        print(f"example: all of it in {whole:.1f} s", flush=True)
        if options.beside:
            theirs = cold([options.beside.resolve() / example], options.beside.resolve())[0]
            print(f"  the other checkout takes {theirs:.1f} s, {verdict(whole / theirs, 1 / 3)}")


if __name__ == "__main__":
    main()
