"""What the benchmarks share: fresh processes, and the pages that they write under docs/results."""

import json
import os
import platform
import resource
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "docs" / "results"


def in_fresh_process(module, function, *arguments, timeout=600):
    """`function(*arguments)` of a benchmark module, through JSON. None if it fails or times out."""
    script = (
        f"import json, sys; from benchmarks.runners.{module} import {function} as f; "
        "print('\\n' + json.dumps(f(*json.loads(sys.argv[1])), default=float))"
    )
    command = [sys.executable, "-W", "ignore", "-c", script, json.dumps(arguments)]
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        print(function, *arguments, "timed out", flush=True)
        return None
    said = (done.stderr if done.returncode else done.stdout).strip()
    last = said.splitlines()[-1] if said else f"ended with code {done.returncode}"
    print(function, *arguments, last[:300], flush=True)
    return None if done.returncode else json.loads(last)


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def median_and_range(values):
    return f"{np.median(values):.2g} ({min(values):.2g} to {max(values):.2g})"


def table(header, rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def write(name, title, *sections):
    versions = ", ".join(f"{p} {version(p)}" for p in ("jax", "numpyro", "arviz"))
    origin = (
        f"Written by `make benchmark PAGES={name}` on {os.cpu_count()} {platform.machine()} CPU "
        f"cores, with Python {platform.python_version()}, {versions}."
    )
    RESULTS.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join([f"# {title}", origin, *sections]) + "\n"
    (RESULTS / f"{name}.md").write_text(text)
    print(text)


def save_figure(figure, name):
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=80)
    return f"![{name.replace('_', ' ')}]({name}.png)"
