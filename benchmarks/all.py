"""Measure our side of every benchmark where it has no current result, and write the report.

If this is interrupted, the same command goes on where it stopped.
"""

import argparse
import os
import subprocess
import sys

from . import BENCHMARKS, WITHOUT_FOLDER


def processor_minutes():
    times = os.times()
    return (times.children_user + times.children_system) / 60


def run(name, *arguments):
    """Return whether it succeeded. Each has its own process, so one failure stops no other."""
    start = processor_minutes()
    process = subprocess.run([sys.executable, "-m", __package__, name, *arguments])
    print(f"{name}: {processor_minutes() - start:.1f} CPU-minutes", flush=True)
    return process.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="of the tables of runs; README.md says what it must hold")
    folder = parser.parse_args().folder
    failed = []
    for name in (*BENCHMARKS, "report"):
        arguments = [] if name in (*WITHOUT_FOLDER, "report") else [folder]
        if not run(name, *arguments):
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
