"""Write the docs' tables and pictures from the results on file.

Our results from before the measured code last changed are refused. A table or a picture that lacks
results says so, in place of its figures.
"""

import argparse
from importlib import import_module
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from . import BENCHMARKS, store

DOCS = Path(__file__).parents[1] / "docs"
REFUSAL = "This has not been measured since the code last changed."


def declared(kind):
    """Gather every benchmark's "TABLES" or "PICTURES": a name, and the function that builds it."""
    for name in BENCHMARKS:
        yield from getattr(import_module(f".{name}", __package__), kind, {}).items()


def build_or_refuse(name, build, refusal):
    try:
        return build()
    except store.NoResults as lack:
        print(f"No figures in {name}: no current results for {lack}")
        return refusal


def commits():
    """Name the commits that made each file's current results."""
    rows = []
    for path in sorted(store.RESULTS.glob("*.jsonl")):
        results = store.read(path.stem)
        if results:
            names = dict.fromkeys(result["commit"] for result in results)
            rows.append((path.stem, len(results), ", ".join(names)))
    return pd.DataFrame(rows, columns=["File", "Results", "Commits"])


def write_tables(docs):
    folder = docs / "tables"
    folder.mkdir(parents=True, exist_ok=True)
    refusal = pd.DataFrame({"No figures": [REFUSAL]})
    for name, build in [("commits", commits), *declared("TABLES")]:
        build_or_refuse(name, build, refusal).to_csv(folder / f"{name}.csv", index=False)


def write_pictures(docs):
    folder = docs / "images"
    folder.mkdir(parents=True, exist_ok=True)
    refusal = Figure(figsize=(9, 0.5))
    refusal.text(0.5, 0.5, REFUSAL, ha="center", va="center")
    for name, build in declared("PICTURES"):
        build_or_refuse(name, build, refusal).savefig(folder / f"{name}.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=DOCS, help="another folder, for a trial")
    docs = parser.parse_args().docs
    write_tables(docs)
    write_pictures(docs)
