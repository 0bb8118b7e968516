"""Makes the training state, and turns it into a checkpoint's plain arrays and back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods import class_means
from cocl_jax.training.step import State, Step


def _run_once(function: Callable[[Any], Any], argument: Any) -> Any:
    """On the host and unoptimised, since compiling it well would take longer than running it."""
    if isinstance(jax.tree.leaves(argument)[0], jax.core.Tracer):  # only its shapes are wanted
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
    return variables


def begin_phase(step: Step, seed: int, variables: Variables, kept: dict[str, Any]) -> State:
    """The state at the start of `step`'s phase."""
    optimizer = _run_once(step.optimizer.init, variables["params"])
    if step.phase.stage.needs_class_means and "classes" not in kept:
        width = len(variables["params"]["classifier"]["kernel"])
        kept = kept | {"classes": class_means.empty(len(step.drawn_counts), width)}
    start = np.array(step.phase.start, np.int32)
    return State(start, jax.random.PRNGKey(seed), variables, optimizer, kept)  # type: ignore[arg-type]


def to_arrays(state: State) -> dict[str, Any]:
    """Optimiser leaves go by position, so that a checkpoint does not depend on optax's classes."""
    leaves = {f"{index:04}": leaf for index, leaf in enumerate(jax.tree.leaves(state.optimizer))}
    return {"variables": state.variables, "optimizer": leaves} | state.kept


def kept_in(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: tree for name, tree in arrays.items() if name not in ("variables", "optimizer")}


def from_arrays(step: Step, seed: int, number: int, arrays: dict[str, Any]) -> State:
    """The state in the middle of `step`'s phase."""
    fresh = begin_phase(step, seed, arrays["variables"], kept_in(arrays))
    expected, structure = jax.tree.flatten(fresh.optimizer)
    leaves = [np.asarray(leaf) for _, leaf in sorted(arrays["optimizer"].items())]
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in expected]:
        raise UserError("The checkpoint does not fit this run's optimiser. Use another --workdir.")
    optimizer = jax.tree.unflatten(structure, leaves)
    return fresh._replace(step=np.array(number, np.int32), optimizer=optimizer)  # type: ignore[arg-type]
