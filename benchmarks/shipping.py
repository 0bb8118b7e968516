"""Measures the 8-bit export and the server, with `photos:fast` on one task.

python -m benchmarks.shipping TASK [--parts int8 serve]

TASK is a folder with train/, test/ and unknown/. The server listens on loopback.
"""

import argparse
import csv
import json
import os
import re
import subprocess
import sys
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import requests

import cocl_jax
from benchmarks.photos import cocl
from cocl_jax.reports.tables import Table


def int8(options: argparse.Namespace, ours: cocl_jax.Classifier) -> Table:
    """The plain file's figures are the classifier's own, which it is checked to agree with."""
    paths = [sorted(options.task.glob(f"{name}/*/*")) for name in ("test", "unknown")]
    truth, every = np.array([x.parent.name for x in paths[0]]), [*paths[0], *paths[1]]
    pixels = np.stack([ours.settings.decoder.resized(x.read_bytes()) for x in every])
    files, one_thread = (
        [options.workdir / x for x in ("plain.onnx", "int8.onnx")],
        onnxruntime.SessionOptions(),
    )
    one_thread.intra_op_num_threads = 1
    for file in files:
        ours.export(file, int8=file.stem == "int8", overwrite=True)
    small = onnxruntime.InferenceSession(files[1])
    labels, rejected = small.run(["label", "is_unknown"], {"images": pixels})
    rows = ours.predict(every)
    results = [
        (np.array([x.label for x in rows]), np.array([x.is_unknown for x in rows])),
        (np.array(ours.class_names)[labels], rejected),
    ]
    sessions = [onnxruntime.InferenceSession(x, one_thread) for x in files]
    times = [
        [timeit.timeit(lambda x=x: x.run(None, {"images": pixels[:1]}), number=3) for x in sessions]
        for _ in range(7)
    ]
    cells = []
    for file, (names, unknown), seconds in zip(files, results, np.median(times, 0), strict=True):
        known, strangers = np.split(unknown, [len(truth)])
        rates = names[: len(truth)] == truth, ~known, strangers
        figures = file.stat().st_size / 1e6, 1000 * seconds / 3, *(100 * x.mean() for x in rates)
        cells.append([file.name, *(f"{x:.1f}" for x in figures)])
    header = ["", "MB", "ms on one thread", "Accuracy", "Known accepted", "Unknown stopped"]
    return Table("Exports", header, cells)


def _resident_megabytes(process: int) -> float:
    return (
        int(Path(f"/proc/{process}/statm").read_text().split()[1])
        * os.sysconf("SC_PAGE_SIZE")
        / 1e6
    )


def serve(options: argparse.Namespace, _: cocl_jax.Classifier) -> Table:
    """`cocl predict` has no cache here, and its time on one photo is taken off."""
    paths, run = (
        sorted(options.task.glob("test/*/*"))[:: options.every],
        f"--workdir={options.workdir}",
    )
    costs = [
        cocl("predict", run, *some, COCL_FEATURE_CACHE_MEGABYTES="0")
        for some in (paths[:17], paths[:17], paths)  # the first fills the compiler's cache
    ]
    theirs = (len(paths) - 17) / (costs[2].seconds - costs[1].seconds)
    command = [sys.executable, "-m", "cocl_jax", "serve", run, "--port=0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(x for line in server.stderr for x in re.findall(r"http://\S+/", line))

            def ask(path: Path) -> dict:
                with requests.Session() as session:
                    session.trust_env = False
                    answer = session.post(f"{address}predict", files={"file": path.read_bytes()})
                return json.loads(answer.text)

            rates, memory = [], []
            for _round in range(3):
                began = time.perf_counter()
                with ThreadPoolExecutor(32) as clients:
                    answers = [*clients.map(ask, paths)]
                rates.append(len(paths) / (time.perf_counter() - began))
                memory.append(f"{_resident_megabytes(server.pid):.0f}")
        finally:
            server.kill()
    pairs = zip(answers, csv.DictReader(costs[2].output.splitlines()), strict=True)
    same = sum(
        (a["label"], a["is_unknown"]) == (b["label"], b["is_unknown"] == "true") for a, b in pairs
    )
    rows = [
        ["photos a second, `cocl predict`", f"{theirs:.1f}"],
        ["photos a second, the server with 32 clients", f"{np.median(rates):.1f}"],
        ["the same class and verdict", f"{same} of {len(paths)}"],
        ["the server's MB after each of three rounds", ", ".join(memory)],
    ]
    return Table("Serving", ["", ""], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (int8, serve)}
    parser = argparse.ArgumentParser("python -m benchmarks.shipping", description=__doc__)
    parser.add_argument("task", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--workdir", default="runs/shipping_benchmark", type=Path)
    parser.add_argument("--every", default=3, type=int, help="serve every so manyth test photo")
    options = parser.parse_args()
    classifier = cocl_jax.fit(options.task / "train", config="photos:fast", workdir=options.workdir)
    for name in options.parts:
        print(parts[name](options, classifier).as_markdown(), end="\n\n", flush=True)
