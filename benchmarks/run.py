"""Run every benchmark, and write its figures into the READMEs and the manual.

Work is kept in benchmarks/results as it is done, so the same command resumes a run.
"""

import argparse
import os
import queue
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import figures
import jax

from neurt_jax.files import replacing, write_text

HERE = Path(__file__).resolve().parent
ROOT, RESULTS = HERE.parent, HERE / "results"
# The longest first. These run side by side, and the timed ones alone.
UNTIMED = (
    *("simulation", "splits", "shared_noise", "controls", "hard", "ablation", "paper", "guarantee"),
    *("random_scenarios", "signs", "gene_sets", "structured", "families", "real_data", "stability"),
    *("effects", "checks", "screen", "covariates", "zeros", "examples", "loop_counts"),
)
TIMED = ("whole_process", "tables", "arrays", "against", "throughput", "sweep", "speed", "borrow")
ON_REQUEST = ("accelerator",)
# For each benchmark that draws one, its picture and the manual's name for it.
PICTURES = {
    "simulation": ("well_separated.png", "well_separated.png"),
    "real_data": ("airway.png", "airway.png"),
    "paper": ("simulation.png", "paper_simulation.png"),
}
# Quicker compiling, for the untimed ones. XLA aborts on a flag that it does not know.
_XLA_FLAGS = "--xla_backend_optimization_level=1"
if jax.__version__.startswith("0.10."):
    _XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"


def measure(name: str, core: int | None = None) -> bool:
    """Run a benchmark unless it has finished already; and say whether it has now."""
    output, log = RESULTS / f"{name}.md", RESULTS / f"{name}.log"
    if output.exists():
        return True
    print(f"running {name}; its log is {log}", flush=True)
    pinned = ["taskset", "-c", str(core)] if core is not None and shutil.which("taskset") else []
    try:
        with replacing(output) as scratch, scratch.open("wb") as out, log.open("wb") as errors:
            command = [*pinned, sys.executable, HERE / f"{name}.py"]
            variables = {"XLA_FLAGS": _XLA_FLAGS} if name in UNTIMED else {}
            subprocess.run(
                command, stdout=out, stderr=errors, env=variables | os.environ, check=True
            )
    except subprocess.CalledProcessError:
        last = log.read_text(errors="replace").strip().rpartition("\n")[2]
        print(f"{name} failed, and its figures stay as they were: {last}", file=sys.stderr)
    return output.exists()


def side_by_side(names: Sequence[str]) -> list[bool]:
    """One to a core: a small fit gains little from a second."""
    free, affinity = queue.SimpleQueue[int](), getattr(os, "sched_getaffinity", None)
    for core in affinity(0) if affinity else range(2):
        free.put(core)

    def one(name: str) -> bool:
        done = measure(name, core := free.get())
        free.put(core)
        return done

    with ThreadPoolExecutor(free.qsize()) as executor:
        return [*executor.map(one, names)]


def pages() -> list[Path]:
    """Those that hold figures."""
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("benchmarks/*.md")]


def publish(names: Sequence[str]) -> None:
    """Put the figures of those that have finished between their marks."""
    outputs = [path for name in names if (path := RESULTS / f"{name}.md").exists()]
    found = figures.found_in("".join(path.read_text() for path in outputs))
    for page in pages():
        if (text := figures.filled(page.read_text(), found)) != page.read_text():
            write_text(page, text)
            print(f"wrote {page.relative_to(ROOT)}")
    for name, (picture, published) in PICTURES.items():
        if RESULTS / f"{name}.md" in outputs:
            with replacing(ROOT / "docs" / published) as scratch:
                shutil.copyfile(RESULTS / name / picture, scratch)


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 1 if any benchmark failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    usual = UNTIMED + TIMED
    parser.add_argument("--only", nargs="+", choices=usual + ON_REQUEST, default=usual)
    parser.add_argument("--afresh", action="store_true", help="forget their results first")
    options = parser.parse_args(arguments)
    RESULTS.mkdir(exist_ok=True)
    for name in options.only if options.afresh else ():
        (RESULTS / f"{name}.md").unlink(missing_ok=True)
        shutil.rmtree(RESULTS / name, ignore_errors=True)
    done = side_by_side([name for name in UNTIMED if name in options.only])
    done += [measure(name) for name in TIMED + ON_REQUEST if name in options.only]
    publish(options.only)
    return int(not all(done))


if __name__ == "__main__":
    sys.exit(main())
