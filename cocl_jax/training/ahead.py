"""Compiles a step from shapes alone, so that it need not wait for the images."""

import functools
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct

from cocl_jax.training import parallel, states
from cocl_jax.training.step import Data, State, Step, unaugmented


def state_shapes(step: Step) -> State:
    def begin() -> State:
        variables, stage = states.initial_variables(step.network, 0), step.phase.stage
        kept: dict = {"detector": variables} if stage.keeps_detector else {}
        if stage.needs_outlier_shares:
            kept["outlier_shares"] = np.zeros(len(step.drawn_counts), np.float32)
        return states.begin_phase(step, 0, variables, kept)

    return step.devices.shapes(jax.eval_shape(begin))


def data_shapes(step: Step, state: State, known: int, outliers: int, repeats: bool) -> Data:
    """Of what `feeds` gives for these numbers of images. With `repeats`, an epoch has more."""
    phase, side = step.phase, step.network.settings.image_size
    row = ShapeDtypeStruct((1, side, side, 3), np.uint8)
    known_axes, outlier_axes = [known], [outliers]
    if not step.resident:
        known_axes = [phase.batch_size, phase.stage.views]
        outlier_axes = [phase.outlier_batch_size, 1]
    elif not step.augmentation:
        row = jax.eval_shape(functools.partial(unaugmented, step.network), state.variables, row)
    rows = [step.drawn_counts.sum()] if repeats and step.resident else None
    fields: list[Any] = [
        ShapeDtypeStruct((*known_axes, *row.shape[1:]), row.dtype),
        ShapeDtypeStruct(known_axes[:1], np.int32),
        ShapeDtypeStruct((*outlier_axes, *row.shape[1:]), row.dtype),
        rows and ShapeDtypeStruct(rows, np.int32),
    ]
    data = Data(*fields)
    data = data if phase.stage.uses_outliers else data._replace(outliers=None)
    return step.devices.shapes(data) if step.resident else step.devices.shapes(data, parallel.AXIS)


def compile_step(step: Step, state: State, data: Data) -> jax.stages.Compiled:
    """`step.compiled` then needs no compiling for arrays of these shapes."""
    return step.compiled.lower(state, data, step.devices.shapes(np.int32(0))).compile()
