"""Tries a user's own code on shapes alone, so that its faults show before training starts."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocl_jax.errors import UserError
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support import python_files
from cocl_jax.training import plan, states
from cocl_jax.training.step import Step


@contextlib.contextmanager
def _expecting(name: str, expected: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, UserError) or not (own := python_files.split(name)):
            raise
        cause = str(python_files.explain(error, own[0])).rstrip(".")
        raise UserError(f"{cause}. {own[1]} must {expected}.") from error


def _require_shapes(found: Any, expected: Any) -> None:
    for x, shape in zip(found, expected, strict=True):
        if np.shape(x) != shape:
            raise ValueError(f"it gives the shape {np.shape(x)} in place of {shape}")


def attempt(settings: TrainingSettings, step: Step) -> None:
    """For `jax.eval_shape`, with a `step` on one device."""
    phase, counts = step.phase, step.drawn_counts
    key, side = jax.random.key(0), settings.decoder.size
    x = jnp.zeros((phase.images_per_step, side, side, 3))
    labels = jnp.zeros(phase.stage.views * phase.batch_size, int)
    with _expecting(settings.model.name, "map (images, train) to (N, D) features"):
        variables = states.initial_variables(step.network, 0)
        params, outputs = variables["params"], step.network.apply(variables, x)
    with _expecting(phase.settings.schedule, "map (learning rate, steps) to an optax schedule"):
        _require_shapes([plan.schedule(phase)(labels[0]) + 0], [()])
    with _expecting(phase.settings.optimizer, "map a schedule to an optax transformation"):
        state = states.blank_state(step)
        updates = jax.tree.leaves(step.optimizer.update(params, state.optimizer, params)[0])
        _require_shapes(updates, map(np.shape, jax.tree.leaves(params)))
    expected = "map (key, images, labels) to such images, and labels or [(labels, share), ...]"
    with _expecting(phase.settings.transform, expected):
        images, targets = step.transformed(key, x, labels)
        targets = targets if isinstance(targets, list) else [(targets, 1)]
        found = [images, *(part for pair in targets for part in pair)]
        _require_shapes(found, [x.shape, *[labels.shape, ()] * len(targets)])
    with _expecting(settings.method_name, 'give a dict of numbers, with "loss", and (N,) scores'):
        terms = step.terms(state.kept, params, outputs, targets, key)[0]  # type: ignore[arg-type]
        _require_shapes([terms["loss"], *terms.values()], [()] * (1 + len(terms)))
        logits = settings.method.calibrate(outputs.logits, counts)  # type: ignore[union-attr]
        _require_shapes([settings.method.score(logits, counts)], [(len(x),)])
