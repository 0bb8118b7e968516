"""Runs `train.py` and `evaluate.py`, for the commands, for studies and for calls from Python."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
from etils import epath
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from cocl_jax import steps
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.sources import inputs
from cocl_jax.data.sources.names import IN_MEMORY, UNLABELED_IN_MEMORY
from cocl_jax.errors import UserError
from cocl_jax.reports import results
from cocl_jax.runs import config as configs, files, folder, settings
from cocl_jax.support import allocator, compiling, python_files

Script = Callable[[Any], Any] | None  # the function of a user's own copy of either
_Path = str | os.PathLike[str]


def _shipped(name: str) -> Callable[[Any], Any]:
    """They lie beside the configs: at the top of a checkout, or inside the package."""
    return python_files.function_of(configs.SHIPPED.parent / f"{name}.py", name)


def _on_a_pretrained_encoder(run: folder.Run) -> Classifier:
    data = steps.read(run)
    encoder = steps.pretrained(data, run)
    head = steps.build_head(run.settings, encoder.class_counts)
    model = steps.fit(encoder, head, data, run.settings)
    return steps.save(run, data, steps.evaluate(model, data))


@compiling.in_32_bits
def train(
    config: ConfigDict, path: epath.Path | None, script: Script = None, **options: Any
) -> Classifier | None:
    """None if it was asked to stop before the end. The options are those of `Run.open`."""
    with folder.Run.open(config, path, **options) as run:
        if not isinstance(run.settings, settings.TrainingSettings):
            return _on_a_pretrained_encoder(run)
        from cocl_jax.training import parallel

        parallel.require_divisible_batches(run.settings, jax.device_count())
        try:
            return (script or _shipped("train"))(run)
        except folder.Stopped:
            return None


@compiling.in_32_bits
def evaluate(run: steps.Reopened, script: Script = None) -> steps.Evaluation:
    results.outputs_for(run)  # a refusal must come before the work
    return (script or _shipped("evaluate"))(run)


def _run(config: ConfigDict, workdir: _Path | None, **options: Any) -> Classifier:
    path = files.absolute(workdir) if workdir else None
    with allocator.keeping_freed_memory(jax.default_backend()):
        classifier = train(config, path, **options)
    assert classifier
    return classifier


def train_and_evaluate(
    config: ConfigDict, workdir: _Path, *, overwrite: bool = False
) -> dict[str, Any]:
    """Does what `cocl train` does. The same call again resumes.

    Args:
        config: such as `base_config("cifar100lt")`, with any changes.
        workdir: the run's folder, on a disk or in a bucket.
        overwrite: whether to replace results in `workdir` that cocl did not write, or that have
            changed since.

    Returns:
        The content of the run's `metrics.json`.

    Example:
        metrics = cocl_jax.train_and_evaluate(cocl_jax.base_config("demo"), "runs/demo")
    """
    return _run(configs.resolve(config, {}), workdir, overwrite=overwrite).metrics or {}


def fit(
    source: inputs.Inputs,
    labels: ArrayLike | None = None,
    *,
    unlabeled: inputs.Inputs | None = None,
    workdir: _Path | None = None,
    config: _Path | ConfigDict = "photos",
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Classifier:
    """Trains a classifier that can say "unknown", as `cocl train` would.

    The default config, `photos`, trains no network: it fits an `OpenSetClassifier` on the features
    of DINOv2 and SigLIP 2, and downloads those weights once. To see the progress, first call
    `logging.basicConfig(level="INFO")`.

    Args:
        source: one that has classes, such as a folder of folders, an archive or a CSV. Or, with
            `labels`, N images: anything that `Classifier.predict` takes.
        labels: (N,) class names or numbers. Predictions give them back as text.
        unlabeled: images with no labels, of known classes and strangers alike, as `data.unlabeled`.
            It is a source, or anything that `Classifier.predict` takes.
        workdir: keeps the run and its report here, for `Classifier.load` and the commands. The
            same call again resumes it. Images from memory are not copied into it. By default,
            no run is written. Either way the photos' features stay in your private cache, unless
            the variable `COCL_FEATURE_CACHE_MEGABYTES` is 0.
        config: a shipped config's name, a config file, or a config.
        overrides: values by dotted key, such as `{"eval.acceptance": 0.99}`.
        overwrite: whether to replace results in `workdir` that cocl did not write, or that have
            changed since.

    Example:
        classifier = cocl_jax.fit("photos/", workdir="runs/birds")
        classifier = cocl_jax.fit(uint8_images, labels)
    """
    base = config if isinstance(config, ConfigDict) else configs.base_config(os.fspath(config))
    if isinstance(labels, str | os.PathLike):
        raise UserError("The second argument of fit is the labels. Write workdir=... for a folder.")
    if labels is None and not isinstance(source, str | os.PathLike):
        raise UserError("These images need their classes. Call fit(images, labels).")
    keys = {**(overrides or {}), "data.train": source if labels is None else IN_MEMORY}
    is_loose = not (unlabeled is None or isinstance(unlabeled, str | os.PathLike))
    if unlabeled is not None:
        keys["data.unlabeled"] = UNLABELED_IN_MEMORY if is_loose else unlabeled
    resolved, images = configs.resolve(base, keys), {}
    sources = settings.Settings.of(resolved).sets.sources
    if labels is not None:
        images[IN_MEMORY] = inputs.labelled(source, labels, sources, "fit")
    if is_loose:
        refs = inputs.as_images(unlabeled, sources, "unlabeled")  # type: ignore[arg-type]
        images[UNLABELED_IN_MEMORY] = ImageSet.of([*refs])
    shipped = "" if isinstance(config, ConfigDict) else configs.shipped_name(os.fspath(config))
    origin = folder.Origin(shipped, [*(overrides or ())])
    return _run(resolved, workdir, in_memory=images, origin=origin, overwrite=overwrite)
