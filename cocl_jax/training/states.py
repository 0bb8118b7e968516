"""The training state: at the start, as a checkpoint's arrays, and as shapes to compile for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, ShapeDtypeStruct

from cocl_jax.encoders import adapters
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods import base
from cocl_jax.training import parallel
from cocl_jax.training.step import Data, State, Step, unaugmented


def _run_once(function: Callable[[Any], Any], argument: Any) -> Any:
    """On the host and unoptimised, since compiling it well would take longer than running it."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(argument)):  # for its shapes
        return function(argument)
    hasty = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    has_host = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    with jax.default_device("cpu" if has_host else None):
        return jax.device_get(hasty(jax.device_get(argument)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _initialize(network: Network, with_backbone: bool, seed: Array) -> Variables:
    key = jax.random.fold_in(jax.random.PRNGKey(seed), 2)
    size = network.settings.image_size
    variables = dict(network.init(key, jnp.zeros((1, size, size, 3))))
    if with_backbone:
        return variables
    # What is left out is never compiled.
    return {name: tree | {"backbone": None} for name, tree in variables.items()}


def initial_variables(network: Network, seed: int, backbone: Variables | None = None) -> Variables:
    variables = _run_once(functools.partial(_initialize, network, not backbone), jnp.int32(seed))
    for collection, pretrained in (backbone or {}).items():
        variables[collection]["backbone"] = pretrained
    if rank := network.settings.adapter_rank:
        params = variables["params"]
        params["backbone"] = adapters.added(params["backbone"], rank, seed)
    return variables


def begin_phase(step: Step, seed: int, variables: Variables, kept: dict[str, Any]) -> State:
    """The state at the start of `step`'s phase."""
    optimizer = _run_once(step.optimizer.init, variables["params"])
    if step.phase.stage.needs_class_means and "classes" not in kept:
        width = len(variables["params"]["classifier"]["kernel"])
        kept = kept | {"classes": base.no_means(len(step.drawn_counts), width)}
    start = np.array(step.phase.start, np.int32)
    return State(start, jax.random.PRNGKey(seed), variables, optimizer, kept)  # type: ignore[arg-type]


def to_arrays(state: State) -> dict[str, Any]:
    """Optimiser leaves go by position, so that a checkpoint does not depend on optax's classes."""
    leaves = {f"{index:04}": leaf for index, leaf in enumerate(jax.tree.leaves(state.optimizer))}
    arrays = {"variables": state.variables, "optimizer": leaves} | state.kept
    if average := optax.tree_utils.tree_get(state.optimizer, "average"):  # of a user's optimiser
        own = state.variables["params"]  # it has no arrays for those that are frozen
        arrays["average"] = jax.tree.map(lambda x, y: y if hasattr(y, "shape") else x, own, average)
    return arrays


def kept_in(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: arrays[name] for name in arrays.keys() - {"variables", "optimizer", "average"}}


def from_arrays(step: Step, seed: int, number: int, arrays: dict[str, Any]) -> State:
    """The state in the middle of `step`'s phase."""
    fresh = begin_phase(step, seed, arrays["variables"], kept_in(arrays))
    expected, structure = jax.tree.flatten(fresh.optimizer)
    leaves = [np.asarray(leaf) for _, leaf in sorted(arrays["optimizer"].items())]
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in expected]:
        raise UserError("The checkpoint does not fit this run's optimiser. Use another --workdir.")
    optimizer = jax.tree.unflatten(structure, leaves)
    return fresh._replace(step=np.array(number, np.int32), optimizer=optimizer)  # type: ignore[arg-type]


def blank_state(step: Step) -> State:
    """For `jax.eval_shape`."""
    variables, stage = initial_variables(step.network, 0), step.phase.stage
    kept: dict = {"detector": variables} if stage.keeps_detector else {}
    if stage.needs_outlier_shares:
        kept["outlier_shares"] = np.zeros(len(step.drawn_counts), np.float32)
    return begin_phase(step, 0, variables, kept)


def state_shapes(step: Step) -> State:
    return step.devices.shapes(jax.eval_shape(lambda: blank_state(step)))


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
    sides = known_axes, outlier_axes
    images, others = (ShapeDtypeStruct((*axes, *row.shape[1:]), row.dtype) for axes in sides)
    rows = np.empty(step.drawn_counts.sum(), np.int32) if repeats and step.resident else None
    data = Data(images, np.empty(known_axes[0], np.int32), others, rows)  # type: ignore[arg-type]
    data = data if phase.stage.uses_outliers else data._replace(outliers=None)
    return step.devices.shapes(data) if step.resident else step.devices.shapes(data, parallel.AXIS)


def compile_step(step: Step, state: State, data: Data) -> jax.stages.Compiled:
    """`step.compiled` then needs no compiling for arrays of these shapes."""
    return step.compiled.lower(state, data, step.devices.shapes(np.int32(0))).compile()
