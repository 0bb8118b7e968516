"""Runs `train.py` and `evaluate.py`. The commands, Python calls and studies all use them."""

from collections.abc import Callable
from typing import Any

import jax
from etils import epath
from ml_collections import ConfigDict

from cocl_jax import steps
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.reports import results
from cocl_jax.runs import config as configs
from cocl_jax.runs.run import Run, Stopped
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support.compiling import in_32_bits
from cocl_jax.support.python_files import function_of

Script = Callable[[Any], Any] | None  # the function of a user's own copy of either


def _shipped(name: str) -> Callable[[Any], Any]:
    """They lie beside the configs: at the top of a checkout, or inside the package."""
    return function_of(configs.SHIPPED.parent / f"{name}.py", name)


def _on_a_pretrained_encoder(run: Run) -> Classifier:
    data = steps.read(run)
    encoder = steps.pretrained(data, run)
    head = steps.build_head(run.settings, encoder.class_counts)
    model = steps.fit(encoder, head, data, run.settings)
    return steps.save(run, data, steps.evaluate(model, data))


@in_32_bits
def train(
    config: ConfigDict, path: epath.Path | None, script: Script = None, **options: Any
) -> Classifier | None:
    """None if it was asked to stop before the end. The options are those of `Run.open`."""
    with Run.open(config, path, **options) as run:
        if not isinstance(run.settings, TrainingSettings):
            return _on_a_pretrained_encoder(run)
        from cocl_jax.training import parallel

        parallel.require_divisible_batches(run.settings, jax.device_count())
        try:
            return (script or _shipped("train"))(run)
        except Stopped:
            return None


@in_32_bits
def evaluate(run: steps.Reopened, script: Script = None) -> steps.Evaluation:
    results.outputs_for(run)  # a refusal must come before the work
    return (script or _shipped("evaluate"))(run)
