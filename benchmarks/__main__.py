"""Write the pages under docs/results, each in one pass and in a process of its own."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from .runners.report import ROOT

CHECKOUT = object()  # stands for the path of posteriordb
# Each page's runner, and the arguments that it takes.
PAGES = {
    "speed": ["speed", CHECKOUT],
    "hierarchies": ["hierarchies", CHECKOUT],
    "applied": ["applied", CHECKOUT],
    "long": ["long"],
    "stops": ["stops"],
    "fields": ["fields"],
    "gradients": ["gradients", CHECKOUT],
    "pymc": ["pymc", CHECKOUT],
    "accuracy": ["accuracy", CHECKOUT],
    "estimators": ["estimators", CHECKOUT],
    "verdict": ["verdict"],
    "reuse": ["reuse", CHECKOUT],
    "kfold": ["kfold"],
    "gallery": ["gallery"],
    "scale": ["scale"],
    "rows": ["rows"],
    "params": ["params"],
    "densities": ["densities"],
    "calibration": ["calibration"],
    "paper_linear": ["paper.linear"],
    "paper_four_modes": ["paper.planar", "four_modes"],
    "paper_range": ["paper.planar", "range"],
    "paper_estimators": ["paper.estimators"],
    "paper_logistic": ["paper.logistic"],
    "paper_transforms": ["paper.transforms"],
}


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("pages", nargs="*", help=f"all by default: {', '.join(PAGES)}")
    parser.add_argument("--posteriordb", default="", help="the path of a posteriordb checkout")
    arguments = parser.parse_args()
    pages, checkout = arguments.pages or list(PAGES), Path(arguments.posteriordb).resolve()
    for page in pages:
        if page not in PAGES:
            parser.error(f"There is no page '{page}'. Choose from {', '.join(PAGES)}.")
        if CHECKOUT in PAGES[page] and not (checkout / "posterior_database").is_dir():
            parser.error(f"The page '{page}' needs a posteriordb checkout: set POSTERIORDB to one.")
    return pages, checkout


def main():
    pages, checkout = parse()
    failed = []
    for page in pages:
        runner, *arguments = (checkout if part is CHECKOUT else part for part in PAGES[page])
        command = [sys.executable, "-m", f"benchmarks.runners.{runner}", *arguments]
        start = time.monotonic()
        if subprocess.run(command, cwd=ROOT).returncode:
            failed.append(page)
        print(f"{page} took {(time.monotonic() - start) / 60:.1f} minutes.", flush=True)
    if failed:
        sys.exit(f"Not written: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
