"""The parts of `acceptance` that need JAX. The reference is XLA's plain convolution on the CPU."""

import importlib.metadata
import platform

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks import device, layer_check
from benchmarks.ours import setting
from cocl_jax import Classifier, __version__, base_config
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data import datasets, splits
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.manifest import Dataset
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.support import hosts
from cocl_jax.support.compiling import full_precision
from cocl_jax.training import parallel

# The most that the whole step's loss and gradient may differ from the reference, relative to size.
# A unit that rounding moves across a ReLU changes its whole gradient, so that is the looser one.
_LOSS_TOLERANCES = {"float32": 1e-4, "bfloat16": 2e-2}
_GRADIENT_TOLERANCE = 2e-2  # in float32. `layer_check` has bfloat16's gradients
_PLAIN = {"model.cpu_convolution": False}


def _loss_and_gradient(devices: list, overrides: dict) -> tuple[float, np.ndarray]:
    size = max(16, jax.local_device_count())
    small = {"train.batch_size": size, "train.outlier_batch_size": size}
    step, state, data = setting("cifar100lt", small | overrides, parallel.spread("jit", devices))
    of_batch = step.gradients
    if overrides["model.dtype"] == "float32":
        of_batch = full_precision(of_batch)
    gradient, terms, *_ = jax.jit(lambda s, d: of_batch(s, *step.inputs(s, d)))(state, data)
    return float(terms["loss"]), np.asarray(ravel_pytree(jax.device_get(gradient))[0])


def gradients() -> dict:
    packages = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint")
    found = {
        "devices": hosts.describe_devices(),
        "runtime": " ".join(jax.devices()[0].client.platform_version.split()),
        "system": f"{platform.platform()}, Python {platform.python_version()}",
        "versions": {"cocl-jax": __version__}
        | {x: importlib.metadata.version(x) for x in packages},
        "ok": True,
    }
    loss, gradient = _loss_and_gradient(jax.devices("cpu")[:1], _PLAIN | {"model.dtype": "float32"})
    for dtype in ["float32"] + ["bfloat16"] * (jax.default_backend() != "cpu"):
        ours = _loss_and_gradient(jax.local_devices(), {"model.dtype": dtype})
        error, layers = abs(ours[0] - loss) / loss, layer_check.check(dtype)
        found[dtype] = {"loss_error": error, "layers": layers}
        found["ok"] &= error < _LOSS_TOLERANCES[dtype] and layers["ok"]
        if dtype == "float32":
            error = float(np.linalg.norm(ours[1] - gradient) / np.linalg.norm(gradient))
            found[dtype]["gradient_error"] = error
            found["ok"] &= error < _GRADIENT_TOLERANCE
    return found


def step_time() -> dict:
    seconds = device.step_seconds("cifar100lt", rounds=1 if jax.default_backend() == "cpu" else 7)
    return {"seconds": seconds, "images_per_second": round(384 / seconds)}


def smaller(overrides: dict, count: int, folder: str) -> dict:
    """Settings under which a short run's evaluation is short too."""
    settings = Settings.of(resolve(base_config("cifar100lt"), overrides))

    def saved(name: str, images: ImageSet, **more: np.ndarray) -> str:
        batches = settings.decoder.batches(images.refs)
        pixels = np.concatenate([batch.pixels for batch in batches])
        np.savez(file := f"{folder}/{name}.npz", images=pixels, **more)
        return file

    test = splits.at_most(datasets.open_labelled(settings.sets, "test"), count)
    ood = {
        name: x.take(~x.is_known)
        for name, x in datasets.with_ood(Dataset(test), settings.sets).ood.items()
    }
    files = [f"{name}={saved(name, splits.at_most(x, count))}" for name, x in ood.items()]
    return {
        "data.test": saved("known", test, labels=np.array(test.classes())),
        "data.ood": ",".join(files),
    }


def verdicts(run: str, is_reference: bool) -> dict:
    classifier = Classifier.load(run)
    settings = classifier.settings
    if is_reference:
        classifier = Reopened.open(run, {"model.cpu_convolution": False}).load()
    test = splits.at_most(datasets.open_labelled(settings.sets, "test"), 200)
    batches = settings.decoder.batches(test.refs)
    rows = classifier.predict(np.concatenate([batch.pixels for batch in batches]))
    return {"rows": [(row.label, row.is_unknown, row.ood_score) for row in rows]}
