"""Write the docs' tables and pictures from the results on file.

A table or a column without results is left out, and its old file is removed.
"""

import argparse
from importlib import import_module
from pathlib import Path

from . import BENCHMARKS, store

DOCS = Path(__file__).parents[1] / "docs"


def declared(kind):
    """Gather every benchmark's "TABLES" or "PICTURES": a name, and the function that builds it."""
    for name in BENCHMARKS:
        yield from getattr(import_module(f".{name}", __package__), kind, {}).items()


def make(path, build, save):
    try:
        made = build()
    except store.NoResults as lack:
        path.unlink(missing_ok=True)
        print(f"Left out {path.name}: no results for {lack}")
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        save(made, path)


def save_table(table, path):
    table.to_csv(path, index=False)


def save_picture(figure, path):
    figure.savefig(path, dpi=110)


def write_tables(docs):
    for name, build in declared("TABLES"):
        make(docs / "tables" / f"{name}.csv", build, save_table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--docs", type=Path, default=DOCS, help="another folder, for a trial")
    docs = parser.parse_args().docs
    write_tables(docs)
    for name, build in declared("PICTURES"):
        make(docs / "images" / f"{name}.png", build, save_picture)
