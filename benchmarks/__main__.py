"""Run the benchmark or tool of this name. README.md says what each one measures."""

import argparse
import sys
from importlib import import_module

from . import BENCHMARKS, CHECKS

TOOLS = ("all", "report", "simulate", "references")

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    names = [*TOOLS, *BENCHMARKS, *CHECKS]
    parser.add_argument("name", choices=names, help="NAME --help has its options")
    name = parser.parse_args(sys.argv[1:2]).name
    sys.argv[:2] = [f"{parser.prog} {name}"]
    import_module(f".{name}", __package__).main()
