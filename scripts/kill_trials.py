"""Kills training at random moments, and checks that it still ends as an unbroken run does.

python scripts/kill_trials.py --kills=20 --config=demo --config.train.steps=150
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from etils import epath

from cocl_jax.runs import checkpoints


def newest_step(run: Path) -> int:
    return max((int(x.name) for x in run.glob("checkpoints/*") if x.name.isdecimal()), default=0)


def is_saving(run: Path) -> bool:
    return any(run.glob("checkpoints/*-tmp*"))


def kill_once(command: list[str], run: Path, rng: random.Random, is_early: bool) -> None:
    """An early kill falls in the start-up; any other falls among the steps and saves."""
    before = newest_step(run)
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not is_early and process.poll() is None and newest_step(run) == before:
        time.sleep(0.005)
    time.sleep(rng.uniform(0, 6 if is_early else 0.3))
    process.kill()
    if process.wait() >= 0:
        sys.exit(f"It ended by itself, with status {process.returncode}. Give it more steps.")
    if newest_step(run) < before:
        sys.exit("A checkpoint was lost.")
    print(f"Killed after step {newest_step(run)}" + ", during a save" * is_saving(run), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--module", default="cocl_jax", help="the program to run")
    flags, rest = parser.parse_known_args()
    train, rng = [sys.executable, "-m", flags.module, "train", *rest], random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        subprocess.run([*train, f"--workdir={whole}"], check=True, capture_output=True)
        command = [*train, f"--workdir={broken}"]
        saving_often = [*command, "--config.train.checkpoint_seconds=0"]
        for number in range(1, flags.kills + 1):
            kill_once(saving_often, broken, rng, is_early=number % 5 == 0)
        subprocess.run(command, check=True, capture_output=True)
        states = [checkpoints.restore(epath.Path(run)) for run in (whole, broken)]
    if not jax.tree.all(jax.tree.map(np.array_equal, *states)):
        sys.exit("The final states differ.")
    print("The final states are equal, bit for bit.")


if __name__ == "__main__":
    main()
