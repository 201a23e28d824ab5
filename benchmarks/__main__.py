"""python -m benchmarks [NAME ...]: speed and memory on random weights. Run it on an idle machine."""

import argparse
import subprocess
import sys

from .common import print_hardware

NAMES = ("inference", "shapes", "training", "indexing", "budgets", "full_size", "large")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)} (default: all)")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()}")
    print_hardware()
    for name in names:  # a process each, so that one's caches and memory do not touch the next
        print(f"## {name}\n", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
