"""Saves one step's gradients on 1 and on 4 devices, in both modes. Needs a process of its own.

"plain" is one device, with automatic differentiation in place of our own gradients.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from cocl_jax.encoders import layers, operations
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.training import parallel, plan, states
from cocl_jax.training.step import Data
from cocl_jax.training.trainer import build_step
from tests.helpers import noise


def plain_batch_norm(x, scale, bias, shortcut, relu, axis_name):
    mean, variance = x.mean((0, 1, 2)), x.var((0, 1, 2))
    y = (x - mean) / jnp.sqrt(variance + 1e-5) * scale + bias
    y = y if shortcut is None else y + shortcut
    return jax.nn.relu(y) if relu else y, jnp.stack([mean, variance])


def gradients(method, network, mode, count):
    model = {"name": network, "width": 4, "cpu_convolution": False}
    train = {"batch_size": 8, "outlier_batch_size": 12}
    resolved = Settings.of(resolve({"model": model, "train": train}, {"method.name": method}))
    devices, counts = parallel.spread(mode, jax.devices()[:count]), np.array([4, 4, 4, 4, 4])
    phase = plan.plan(resolved.method, resolved.train, 20)[0]
    step = build_step(resolved, phase, counts, devices)
    alone = build_step(resolved, phase, counts, parallel.spread("jit", jax.devices()[:1]))
    state = states.begin_phase(step, 0, states.initial_variables(alone.network, 0), {})
    data = Data(noise(20, 8, 8, 3), np.arange(20) % 5, noise(30, 8, 8, 3, seed=1))
    function = devices.compile(lambda state, data: step.gradients(state, *step.inputs(state, data)))
    results = devices.fetch(function(devices.replicate(state), devices.replicate(data)))
    assert results[1]["tail_loss"] > 0 and results[1].get("head_loss", 1) > 0
    return ravel_pytree(results)[0]


if __name__ == "__main__":
    method, network, file = sys.argv[1:]
    layouts = [(mode, count) for mode in ("jit", "pmap") for count in (1, 4)]
    found = {f"{mode} {n}": gradients(method, network, mode, n) for mode, n in layouts}
    layers.batch_norm = plain_batch_norm
    operations.convolve = lambda x, kernel, stride: (operations.plain(x, kernel, stride), x)
    np.savez(file, plain=gradients(method, network, "jit", 1), **found)
