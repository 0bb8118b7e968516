"""One run from start to end: check everything, train, evaluate."""

import contextlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from etils import epath
from ml_collections import ConfigDict

from cocl_jax import hosts
from cocl_jax.data import datasets
from cocl_jax.evaluation import evaluate
from cocl_jax.evaluation.figures_of_merit import Metrics
from cocl_jax.evaluation.sets import Sets
from cocl_jax.runs import folder
from cocl_jax.training.trainer import Trainer

# While one is open, its event asks training to save and stop.
Stopper = Callable[[], AbstractContextManager[threading.Event]]


def run(
    config: ConfigDict, path: epath.Path, stopper: Stopper, profile_dir: str | None = None
) -> Metrics | None:
    """The run's metrics, or None if it was asked to stop before the end."""
    trainer = Trainer(config, path)
    ood, missing = datasets.open_ood(trainer.config)
    known = trainer.known
    sets = Sets(known.test, ood, tuple(missing), known.train, known.calibration)
    with folder.exclusive(path) if hosts.is_first() else contextlib.nullcontext():
        with stopper() as stop:
            if not trainer.train(stop, profile_dir):
                return None
        del trainer  # and with it the outliers, which evaluation does not need
        return evaluate.finish(folder.Run.open(path), sets)
