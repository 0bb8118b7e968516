"""Our side: the product's own step, scoring and stream, on made-up images."""

import functools
import os
from collections.abc import Callable

import jax
import numpy as np

from cocl_jax import Classifier, base_config, priors, steps
from cocl_jax.cli import process
from cocl_jax.data.decoding import Decoder
from cocl_jax.data.sources.names import Sources
from cocl_jax.encoders.kernels import library
from cocl_jax.encoders.network import Outputs
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.support import allocator
from cocl_jax.training import feeds, loop, parallel, plan, states
from cocl_jax.training.step import Data, State, Step
from cocl_jax.training.trainer import build_step


def random_images(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 256, (*shape, 3), np.uint8)


def setting(name: str, overrides: dict, devices: parallel.Jit) -> tuple[Step, State, Data]:
    """A shipped config's step. ImageNet's data is one streamed batch, left on the device."""
    settings = Settings.of(resolve(base_config(name), overrides))
    size, resident = settings.decoder.size, settings.feed.augmentation.crop != "resized"
    counts = priors.long_tailed_counts(*((500, 100, 100) if resident else (1280, 1000, 256)))
    (phase,) = plan.plan(settings.method, settings.train, counts.sum())
    step = build_step(settings, phase, counts, devices, feeds.Route(True, resident))
    state = states.begin_phase(step, 0, states.initial_variables(step.network, 0), {})
    labels = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    if resident:
        data = Data(
            random_images(len(labels), size, size), labels, random_images(30_000, size, size)
        )
        return step, devices.replicate(state), devices.replicate(data)
    known, outliers = phase.batch_size, phase.outlier_batch_size
    labels = np.random.default_rng(0).choice(labels, known)
    data = Data(random_images(known, 1, size, size), labels, random_images(outliers, 1, size, size))
    return step, devices.replicate(state), devices.shard(data)


def _require_kernels() -> None:
    if not library.load():
        raise SystemExit("Without the kernels, this would time XLA's convolution under our name.")


def as_the_command_trains() -> None:
    allocator.keep_freed_memory(in_every_thread=False)
    process.compute_in_this_thread()


def train_step(
    width: int, plain: bool = False, dtype: str = "auto", one_core: bool = False
) -> Callable[[], object]:
    """`plain` is the same step with XLA's convolution, its default options and allocator."""
    if one_core:  # before XLA counts them
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if not plain:
        _require_kernels()
        as_the_command_trains()
    overrides = {"model.width": width, "model.cpu_convolution": not plain, "model.dtype": dtype}
    step, state, data = setting("cifar100lt", overrides, parallel.spread("jit"))
    compiled = jax.jit(step, donate_argnums=0) if plain else step.compiled

    def work() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(compiled(state, data, np.int32(1)))

    return work


def device_steps(name: str, count: int, overrides: dict | None = None) -> Callable[[], object]:
    """`count` steps as training takes them, on whatever devices JAX finds."""
    step, state, data = setting(name, overrides or {}, parallel.spread("jit"))
    compiled = step.compiled

    def work() -> None:
        nonlocal state
        state, _ = loop.advance(step, compiled, state, lambda: data, count)

    return work


def all_but_the_network() -> Callable[[], object]:
    """Drawing, augmentation, and the four losses with their gradients."""
    allocator.keep_freed_memory()
    step, state, data = setting("cifar100lt", {}, parallel.spread("jit"))
    rng = np.random.default_rng(0)
    outputs = Outputs(*(rng.normal(size=(384, n)).astype(np.float32) for n in (101, 512, 512)))

    def function(outputs: Outputs, state: State, data: Data) -> object:
        x, labels, key = step.inputs(state, data)
        params = {"prototypes": state.variables["params"]["prototypes"]}
        loss = jax.grad(lambda *both: step.terms({}, *both, labels, key)[0]["loss"], (0, 1))
        return x, loss(params, outputs)

    compiled = step.devices.compile(function)
    return lambda: jax.block_until_ready(compiled(outputs, state, data))


def _untrained(settings: Settings) -> Classifier:
    counts, names = priors.long_tailed_counts(500, 100, 100), tuple(map(str, range(100)))
    network = steps.build_network(settings.model, settings.method, counts)
    weights, head = (
        {"variables": states.initial_variables(network, 0)},
        steps.build_head(settings, counts),
    )
    encoder = steps.Encoder(network, weights, settings.decoder, counts)
    return Classifier(settings, names, head.suited(encoder), head)


def scoring(count: int) -> Callable[[], object]:
    _require_kernels()
    as_the_command_trains()  # as in the evaluation that ends a run
    settings = Settings.of(resolve(base_config("cifar100lt"), {}))
    return functools.partial(_untrained(settings).logits, random_images(count, 32, 32))


def encoding(name: str, count: int, size: int = 280) -> Callable[[], object]:
    """The encoder of `photos` with random weights, from pixels on the host to features there."""
    keys = {"model.name": name, "data.image_size": size}
    encoder = _untrained(Settings.of(resolve(base_config("photos"), keys))).encoder
    return functools.partial(encoder.of_pixels, random_images(count, size, size))


def decoding(folder: str, cores: int, batches: int) -> Callable[[], object]:
    from cocl_jax.data.pipeline.streaming import Stream  # the other parts run without grain

    allocator.keep_freed_memory()
    stream = Stream(Sources().open(folder), "training", Decoder(224, "squash", cores, 0), True, 0)
    return lambda: sum(1 for _ in stream.batches(range(batches), 32))
