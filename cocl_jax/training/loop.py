"""Drives the compiled step: logging, validation, checkpoints and stopping."""

import collections
import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from cocl_jax.classifier.encoder import Encoder
from cocl_jax.classifier.head import build_head
from cocl_jax.data import datasets, manifest, splits
from cocl_jax.errors import UserError, log
from cocl_jax.metrics import ood_metrics, rate_by_group
from cocl_jax.runs.checkpoints import weights_in
from cocl_jax.runs.history import History, Line
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support import allocator, hosts, partition, progress
from cocl_jax.support.compiling import arrived
from cocl_jax.training import feeds, plan, states
from cocl_jax.training.step import Data, State, Step

_SECONDS_BETWEEN_FLUSHES = 5
_PROFILED_LOOKS = range(1, 4)  # the first one compiles
_SAMPLE = 2000
_REMEDY = "Any earlier checkpoint is kept. Lower train.learning_rate, and use a new --workdir."


def steps_between_looks(platform: str) -> int:
    """An accelerator's step takes milliseconds, so the host looks in only now and then."""
    return 1 if platform == "cpu" else 50


def _line(phase: plan.Phase, number: int, sums: dict, steps: int, seconds: float) -> Line:
    """Of the history, with the means of the last `steps`."""
    line = {"step": number, "epoch": number / phase.steps_per_epoch}
    line |= {name: total / steps for name, total in sums.items()}
    return line | {"images_per_second": round(steps * phase.images_per_step / seconds, 1)}


def advance(
    step: Step, compiled: Callable[..., Any], state: State, feed: Callable[[], Data], count: int
) -> tuple[State, dict[str, float]]:
    """Takes `count` steps, waiting for the device only at the end."""
    calls, results = [count] if step.loops else [1] * count, []
    for steps in calls:
        state, sums = compiled(*arrived((state, feed(), step.devices.replicate(np.int32(steps)))))
        results.append(sums)
    results = step.devices.fetch(results)
    for index, sums in enumerate(results):
        if broken := [name for name, value in sums.items() if not math.isfinite(value)]:
            number = int(step.devices.fetch(state.step)) - (len(results) - 1 - index)
            terms = [name for name in broken if name not in ("loss", "gradient_norm")] or broken
            cause = f"{' and '.join(terms)} turned NaN or infinite at step {number}."
            raise UserError(f"{cause} {_REMEDY}")
    return state, {name: sum(float(sums[name]) for sums in results) for name in results[0]}


@dataclasses.dataclass
class Loop:
    save: Callable[[int, dict[str, Any]], None]  # of the step, and a checkpoint's arrays
    history: History | None  # only the first host has one
    bar: tqdm
    stop_requested: threading.Event
    profile_dir: str | None = None
    validate: Callable[[dict[str, Any]], Line] | None = None  # of a checkpoint's arrays

    def run_phase(
        self, step: Step, state: State, feed: Callable[[], Data], stop: int
    ) -> tuple[int, dict[str, Any]]:
        """Trains until step `stop` or a request to stop, and returns what it saved last."""
        settings, number = step.phase.settings, int(state.step)
        stride, schedule = steps_between_looks(step.devices.platform), plan.schedule(step.phase)
        compiled, state = step.compiled, step.devices.replicate(state)
        periods = [settings.log_every, settings.validate_every if self.validate else stop]
        periods.append(keep_every := settings.keep_every or stop)
        totals, logged, looks = collections.Counter[str](), number, 0
        saved_at = flushed_at = logged_at = time.monotonic()
        with contextlib.ExitStack() as trace:
            while True:
                if self.profile_dir and looks == _PROFILED_LOOKS.start:
                    trace.enter_context(jax.profiler.trace(self.profile_dir))
                elif looks == _PROFILED_LOOKS.stop:
                    trace.close()
                count = min(stride, stop - number, *(n - number % n for n in periods))
                with contextlib.nullcontext() if looks else progress.clock("Compiling"):
                    state, sums = advance(step, compiled, state, feed, count)
                if looks < 2:  # an early step's buffer may leave a gap too small for the next one's
                    allocator.release_freed_memory()
                number, looks = number + count, looks + 1
                totals.update(sums)
                self.bar.set_postfix(loss=f"{sums['loss'] / count:.3f}", refresh=False)
                self.bar.update(count)

                overdue = time.monotonic() - saved_at >= settings.checkpoint_seconds
                overdue |= number % keep_every == 0
                stopping, saving = hosts.any_host(self.stop_requested.is_set(), overdue)
                ending = stopping or number == stop
                if ending or any(number % period == 0 for period in periods):
                    seconds = time.monotonic() - logged_at
                    line = _line(step.phase, number, totals, number - logged, seconds)
                    line["learning_rate"] = float(schedule(np.int32(number - 1 - step.phase.start)))
                    if self.validate and (number == stop or number % settings.validate_every == 0):
                        line |= self.validate(states.to_arrays(step.devices.fetch(state)))
                    if self.history:
                        self.history.append(line)
                    totals, logged, logged_at = collections.Counter(), number, time.monotonic()
                stale = time.monotonic() - flushed_at > _SECONDS_BETWEEN_FLUSHES
                if self.history and (ending or saving or stale):
                    self.history.flush()
                    flushed_at = time.monotonic()
                if ending or saving:
                    arrays = self._save(number, step.devices.fetch(state))
                    saved_at = time.monotonic()
                if ending:
                    return number, arrays

    def _save(self, number: int, state: State) -> dict[str, Any]:
        arrays = states.to_arrays(state)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays)):
            raise UserError(f"The weights turned NaN or infinite by step {number}. {_REMEDY}")
        self.save(number, arrays)
        return arrays


def validator(
    settings: TrainingSettings, data: manifest.Dataset, blank: Encoder, steps: int
) -> Callable[[dict[str, Any]], Line] | None:
    """It judges a checkpoint's arrays by the method's score. None if nothing is held out."""
    if not 0 < settings.train.validate_every <= steps:
        return None
    if not (held_out := datasets.validation_known(settings.sets, data)):
        log.info("No images are held out, so there is no validation. Set data.validation.")
        return None
    own = settings.changed({"eval.head": "network", "eval.score": "method"})
    head, each = build_head(own, blank.class_counts), max(1, _SAMPLE // len(held_out.class_names))
    load = functools.partial(feeds.load, blank.decoder, role="validation", encode=np.asarray)
    known, readable = load(held_out.take(partition.rows_of_each_class(held_out.labels, each)))
    others = splits.at_most(datasets.validation_unknown(settings.sets, data), _SAMPLE)
    sets = [known, load(others)[0]] if others else [known]

    def validate(arrays: dict[str, Any]) -> Line:
        encode = dataclasses.replace(blank, weights=weights_in(arrays)).batched(in_bulk=True)
        mine = [head.compiled(encode(x[hosts.my_rows(len(x))]))[0] for x in sets]
        scores = [hosts.concatenate(decision.ood_score) for decision in mine]
        is_right = hosts.concatenate(mine[0].label) == readable.labels
        accuracy = rate_by_group(is_right, readable.labels, blank.class_counts)
        line = {f"accuracy_{group}": rate for group, rate in accuracy.items() if rate is not None}
        if others and np.isfinite(np.concatenate(scores)).all():
            line["auroc"] = ood_metrics(*scores).auroc
        log.info("Validation: %s.", ", ".join(f"{key} {x:.1f}" for key, x in line.items()))
        return {f"validation/{key}": x for key, x in line.items()}

    return validate
