"""Checks this machine's GPU or TPU in at most ten minutes, and writes one JSON file.

Every part runs in a process of its own, since only one can hold a TPU. --config.KEY=VALUE goes to
`cocl train --config=cifar100lt`. Fetch its data first, with `cocl prepare`.
"""

import argparse
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cocl_jax.cli import flags

_PAPERS_STEPS = 8400
_GOALS = {"pytorch_time_over_ours": 1.25, "seconds_for_100_epochs": 80}


class Failure(Exception):
    pass


class Trial:
    def __init__(self, minutes: float, overrides: dict[str, str], scratch: Path) -> None:
        self.deadline = time.monotonic() + 60 * minutes - 5
        self.overrides, self.scratch, self.run = overrides, scratch, scratch / "run"
        self.step_seconds = 0.0

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def python(self, *arguments, fraction=1.0, on_cpu=False, stop_when=lambda: False) -> str:
        """What the command printed. It may take `fraction` of the time that is left."""
        end = time.monotonic() + fraction * self.left
        environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {})
        with tempfile.TemporaryFile("w+") as log:
            command = [sys.executable, "-m", *map(str, arguments)]
            with subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process:
                while process.poll() is None:
                    if time.monotonic() > end:
                        process.kill()
                        raise Failure("ran out of time")
                    if stop_when():
                        process.send_signal(signal.SIGTERM)
                        stop_when = bool  # once: a second one could meet it as it exits
                    time.sleep(0.05)
            log.seek(0)
            said = log.read()
        if process.returncode:
            raise Failure(said.strip()[-1500:])
        return said

    def ask(self, module: str, function: str, *arguments, **options) -> dict:
        call = json.dumps([module, function, arguments])
        said = self.python("benchmarks.call", call, **options).splitlines()
        warnings = [line for line in said if line.startswith("warning:")]
        answer = next(line for line in reversed(said) if line.startswith("{"))
        return json.loads(answer) | ({"warnings": warnings} if warnings else {})


def gradients(trial: Trial) -> dict:
    return trial.ask("agreement", "gradients", fraction=0.3)


def step(trial: Trial) -> dict:
    found = trial.ask("agreement", "step_time", fraction=0.3)
    trial.step_seconds = found["seconds"]
    return found


def training(trial: Trial) -> dict:
    """All 100 epochs if they fit, stopped on the way as a scheduler would."""
    steps = int(0.3 * trial.left / trial.step_seconds) if trial.step_seconds else 4
    is_whole, overrides = steps >= _PAPERS_STEPS, trial.overrides
    if not is_whole:
        sample = max(100, min(5 * steps, 10_000))
        overrides = overrides | {"train.steps": min(max(steps // 2, 4), _PAPERS_STEPS)}
        overrides |= {"train.log_every": max(1, steps // 8)}
        overrides |= trial.ask("agreement", "smaller", overrides, sample, str(trial.scratch))
        overrides.pop("warnings", None)
    settings = [f"--config.{key}={value}" for key, value in overrides.items()]
    command = "cocl_jax", "train", "--config=cifar100lt", f"--workdir={trial.run}", *settings
    history, began = trial.run / "history.jsonl", time.monotonic()
    trial.python(*command, stop_when=history.exists)
    resumed = "Resuming from step" in trial.python(*command)
    lines = [json.loads(line) for line in history.read_text().splitlines()]
    metrics = json.loads((trial.run / "metrics.json").read_text())
    numbers = [0] + [line["step"] for line in lines]
    in_steps = sum(
        384 * (line["step"] - before) / line["images_per_second"]
        for before, line in zip(numbers, lines, strict=False)
    )
    return {
        "ok": resumed,
        "resumed": resumed,
        "whole_schedule": is_whole,
        "seconds_in_steps_with_compiling": round(in_steps, 1),
        "seconds_for_both_commands": round(time.monotonic() - began, 1),
        "first_and_last_loss": [lines[0]["loss"], lines[-1]["loss"]],
        "tested_images": sum(each["tested"] for each in metrics["classes"].values()),
        **{key: metrics[key] for key in ("step", "accuracy", "mean", "mean_is_papers")},
    }


def verdicts(trial: Trial) -> dict:
    ours, cpus = (
        trial.ask("agreement", "verdicts", str(trial.run), on_cpu, on_cpu=on_cpu)
        for on_cpu in (False, True)
    )
    rows = list(zip(ours["rows"], cpus["rows"], strict=True))
    gap = max(abs(a[2] - b[2]) for a, b in rows)
    differing = sum(a[:2] != b[:2] for a, b in rows)
    return {
        "ok": gap < 1e-2 and differing <= 1,  # one may lie on a boundary
        "images": len(rows),
        "other_class_or_verdict": differing,
        "largest_score_difference": gap,
    }


def pytorch(trial: Trial) -> dict:
    """Last, because torch.compile may take all the time that is left."""
    if not importlib.util.find_spec("torch") or not trial.step_seconds:
        return {"skipped": "it needs PyTorch, and our own step's time"}
    try:
        found = trial.ask("pytorch", "compiled_step_time")
    except Failure as failure:  # no fault of the device's
        return {"skipped": str(failure)}
    return found | {"its_time_over_ours": found["seconds"] / trial.step_seconds}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.acceptance", description=__doc__)
    parser.add_argument("--output", default="runs/accept-device.json", type=Path)
    parser.add_argument("--minutes", default=10, type=float)
    others, overrides = flags.split_overrides(sys.argv[1:])
    options, report = parser.parse_args(others), {"goals_on_an_h100": _GOALS}
    options.output.parent.mkdir(parents=True, exist_ok=True)
    began, parts = time.monotonic(), (gradients, step, training, verdicts, pytorch)
    with tempfile.TemporaryDirectory() as scratch:
        trial = Trial(options.minutes, overrides, Path(scratch))
        for part in parts:
            print(f"Checking {part.__name__}.", file=sys.stderr)
            try:
                report[part.__name__] = part(trial)
            except Failure as failure:
                report[part.__name__] = {"ok": False, "error": str(failure)}
    report["seconds"] = round(time.monotonic() - began)
    report["ok"] = all(report[part.__name__].get("ok", True) for part in parts)
    options.output.write_text(text := json.dumps(report, indent=2) + "\n")
    print(f"{text}Wrote {options.output}.")
    return 0 if report["ok"] else 1


if __name__ == "__main__":
    sys.exit(main())
