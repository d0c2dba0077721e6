"""What the benchmarks share: seeds, checkpoints, timing, and writing tables into the docs."""

import argparse
import re
import time
from pathlib import Path

from hetest.policy import LinearThreshold
from hetest.simulation import run_study

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
SEED = 1
DRAWS = 999

DEFAULT = {"n_boot": DRAWS}
PAPER_LINEAR = {
    "policy": LinearThreshold(signs="positive", spacing="uniform"),
    "variance_weighting": "none",
    "n_boot": DRAWS,
}


def parse_arguments(description, n_sims=None, parts=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    if n_sims:
        parser.add_argument("--n-sims", type=int, default=n_sims, help="data sets a cell")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def study(scenarios, sizes, methods, n_sims):
    """Run or resume part of a study. Delete the checkpoints after changing the package."""
    first = scenarios[0] if isinstance(scenarios, list) else scenarios
    checkpoint = HERE / "checkpoints" / (re.sub(r"\W+", "-", first.name) + ".jsonl")
    return run_study(scenarios, sizes, methods, n_sims=n_sims, rng=SEED, checkpoint=checkpoint)


def seconds(func, repeats=5):
    """Return the median time of several runs, after one to warm up."""
    func()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        func()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def publish(name, header, rows, write):
    """Print a Markdown table, and if asked replace the one of that name in the manual."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    if write:
        mark = f"<!-- table: {name} -->"
        pages = [page for page in DOCS.glob("*.md") if mark in page.read_text("utf-8")]
        if len(pages) != 1:
            raise SystemExit(f"One page of the manual must have the line {mark}.")
        pattern, old = re.escape(mark) + r"\n(\n(\|.*\n)+)?", pages[0].read_text("utf-8")
        pages[0].write_text(re.sub(pattern, lambda _: f"{mark}\n\n{table}\n", old), "utf-8")
