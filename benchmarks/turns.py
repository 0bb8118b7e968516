"""Times contestants in turns. Each has a process of its own, as allocator settings are global."""

import contextlib
import json
import subprocess
import sys

import numpy as np

from cocl_jax.reports.tables import Table


def _ask(worker: subprocess.Popen) -> dict[str, float]:
    worker.stdin.write("\n")
    worker.stdin.flush()
    if not (answer := worker.stdout.readline()):
        raise SystemExit(f"This contestant failed: {worker.args[-1]}")
    return json.loads(answer)


def race(title: str, contestants: dict[str, tuple], rounds: int) -> Table:
    """A contestant is (module, function, arguments); the function returns the work to time.

    The first is ours. Ratios are taken within a round, so that a busy minute hurts both sides.
    """
    with contextlib.ExitStack() as stack:
        workers = {}
        for name, contestant in contestants.items():
            command = [sys.executable, "-m", "benchmarks.worker", json.dumps(contestant)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers[name] = stack.enter_context(subprocess.Popen(command, **pipes))
        for worker in workers.values():
            _ask(worker)  # compiles, and warms the caches
        results = [{name: _ask(worker) for name, worker in workers.items()} for _ in range(rounds)]
    seconds = {name: np.array([each[name]["seconds"] for each in results]) for name in workers}
    ours, rows = next(iter(seconds.values())), []
    for name, times in seconds.items():
        low, middle, high = np.quantile(times / ours, [0, 0.5, 1])
        ratio = "" if times is ours else f"{middle:.3g} ({low:.3g} to {high:.3g})"
        rows.append([name, f"{np.median(times):.3g}", ratio, f"{results[-1][name]['peak']:.1f}"])
    header = ["", "Seconds", "Its time over ours", "Peak GB"]
    return Table(f"{title}: median (and range) of {rounds} rounds", header, rows)
