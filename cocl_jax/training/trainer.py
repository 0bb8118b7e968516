"""Trains an encoder, and keeps its checkpoints in the run folder."""

import contextlib
import functools
import logging
import threading
from concurrent import futures
from typing import Any

import jax
import numpy as np

from cocl_jax import methods, priors, scores
from cocl_jax.classifier.batching import Batched, images_per_device, jitted, local_placement
from cocl_jax.classifier.classifier import Classifier, weights_in
from cocl_jax.data import datasets
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import splits
from cocl_jax.encoders.backbones.base import ModelSettings, Variables
from cocl_jax.errors import UserError
from cocl_jax.methods.networks import build_network, portable_network
from cocl_jax.runs import checkpoints
from cocl_jax.runs.history import History
from cocl_jax.runs.settings import Settings
from cocl_jax.runs.setup import Setup
from cocl_jax.support import hosts, partition, progress
from cocl_jax.support.compiling import in_32_bits, in_background
from cocl_jax.training import ahead, feeds, parallel, plan, states, validation
from cocl_jax.training.loop import Loop
from cocl_jax.training.step import Data, State, Step, unaugmented

_log = logging.getLogger(__name__)
_IMAGES_FOR_A_MEAN = 20
_USUAL_ROUTE = feeds.Route(is_augmented=True, is_resident=True)


def build_step(
    settings: Settings,
    phase: plan.Phase,
    class_counts: np.ndarray,
    devices: parallel.Jit,
    route: feeds.Route = _USUAL_ROUTE,
) -> Step:
    network = build_network(settings.model, settings.method, class_counts, devices.placement)
    drawn = priors.drawn_counts(class_counts, settings.feed.balance)
    augmentation = settings.feed.augmentation if route.is_augmented else None
    return Step(network, phase, drawn, devices, augmentation, route.is_resident)


def _frozen_stages(model: ModelSettings, backbone: Variables) -> feeds.Encode:
    """They give an unaugmented image the same output every time, so they need run only once."""
    network = build_network(model, methods.Method(), np.ones(2), local_placement())
    variables = {collection: {"backbone": x} for collection, x in backbone.items()}
    size = images_per_device(model.image_size)
    return Batched(jitted(functools.partial(unaugmented, network)), variables, size)


class Trainer:
    def __init__(self, setup: Setup) -> None:
        if not setup.known.test:
            raise UserError(
                "A trained network needs test images. Set data.test_share or data.test."
            )
        self.setup, self.settings, self.known = setup, setup.settings, setup.known
        self.backbone, self.outliers = setup.backbone, setup.outliers
        self.devices = parallel.spread(setup.settings.parallel)
        self.route = feeds.route_for(
            self.settings, len(self.known.train) + len(self.outliers or ())
        )
        self._compiling: list[futures.Future] = []
        if not setup.existing and hosts.is_alone() and self.settings.parallel == "jit":
            # Not beside other hosts: a GPU's compiler runs kernels, which could block a collective.
            self._compiling = [*map(in_background, (self._first_step, self._compile_scoring))]

    def _first_step(self) -> Step:
        """Compiled while the images are read and checked, in the hope that all are readable."""
        counts, outliers = self.known.train.counts(), len(self.outliers or ())
        step = build_step(self.settings, self._plan(counts)[0][0], counts, self.devices, self.route)
        state, repeats = ahead.state_shapes(step), bool(self.settings.feed.balance)
        data = ahead.data_shapes(step, state, counts.sum(), outliers, repeats)
        ahead.compile_step(step, state, data)
        return step

    def _compile_scoring(self) -> None:
        counts, settings = self.known.train.counts(), self.settings
        network = portable_network(settings.model, settings.method, counts)
        shapes = jax.eval_shape(lambda: states.initial_variables(network, 0))
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        encoder = self._classifier(counts, {"variables": zeros}).own_head().encoder
        encoder.batched(in_bulk=True).compile(settings.decoder.blank(1)[0])

    def _step(self, phase: plan.Phase, counts: np.ndarray) -> Step:
        compiling, self._compiling = self._compiling, []
        with progress.clock("Compiling"):
            futures.wait(compiling)
            if compiling and np.array_equal(counts, self.known.train.counts()):
                return compiling[0].result()
            return build_step(self.settings, phase, counts, self.devices, self.route)

    def _load(self) -> tuple[feeds.Resident | feeds.Streamed, np.ndarray]:
        """The feed, and the number of readable images in each class."""
        settings, train, outliers, route = (
            self.settings,
            self.known.train,
            self.outliers,
            self.route,
        )
        feed, decoder = settings.feed, settings.decoder
        if not route.is_resident:
            drawn = train.take(splits.balanced_rows(train.labels, feed.balance))
            is_resized = feed.augmentation.crop == "resized"
            stream = feeds.Streamed(
                decoder, is_resized, settings.seed, drawn, outliers, self.devices
            )
            return stream, train.counts()
        encode: feeds.Encode = np.asarray
        if self.backbone and not route.is_augmented:
            encode = _frozen_stages(settings.model, self.backbone)
        images, train = feeds.load(decoder, train, "training", encode)
        splits.require_every_class(train)
        outlier_images = feeds.load(decoder, outliers, "outlier", encode)[0] if outliers else None
        rows = splits.balanced_rows(train.labels, feed.balance) if feed.balance else None
        data = self.devices.replicate(Data(images, train.labels, outlier_images, rows))  # type: ignore[arg-type]
        return feeds.Resident(data), train.counts()

    def _classifier(self, counts: np.ndarray, arrays: Any, step: int = 0) -> Classifier:
        names = self.known.train.class_names
        return Classifier(self.settings, names, counts, weights_in(arrays), step=step)

    def _plan(self, counts: np.ndarray) -> tuple[list[plan.Phase], int]:
        train = self.settings.train
        phases = plan.plan(self.settings.method, train, int(counts.sum()), bool(self.outliers))
        return phases, min(phases[-1].stop, train.steps or phases[-1].stop)

    @in_32_bits
    def train(
        self, stop: threading.Event | None = None, profile_dir: str | None = None
    ) -> Classifier | None:
        """Trains or resumes, and gives a classifier that is yet to be calibrated.

        Returns None if `stop` ended it early, after a save.
        """
        stop, path, existing = stop or threading.Event(), self.setup.path, self.setup.existing
        number, arrays = 0, None
        if path:
            checkpoints.adopt(path)
            number, arrays = checkpoints.restore(path) or (0, None)
        if existing and number >= self._plan(existing.class_counts)[1]:
            _log.info("%s is already trained to step %d.", path, number)
            return self._classifier(existing.class_counts, arrays, number)
        feed, counts = self._load()
        phases, last = self._plan(counts)
        writes = path and hosts.is_first()
        record = functools.cache(self.setup.run(counts).write) if writes else lambda: None
        if not existing:  # or else its config stays as it is until there is more to save
            record()
        self._announce(counts, number, last)
        validate = validation.prepare(self.settings, self.known, counts, last, bool(self.outliers))
        history = History(path, number) if path and writes else None
        with contextlib.ExitStack() as stack:
            if history:
                stack.callback(history.close)
            bar = stack.enter_context(progress.bar("Training", last, " steps", initial=number))
            saver = stack.enter_context(checkpoints.saving_after(path, number)) if path else None

            def save(step: int, arrays: dict[str, Any]) -> None:
                if saver:
                    saver.save(step, arrays)
                record()

            loop = Loop(self.settings.train, save, history, bar, stop, profile_dir, validate)
            for phase in phases:
                if number < min(phase.stop, last):
                    arrays = arrays or {"variables": self._initial_variables(counts)}
                    step = self._step(phase, counts)
                    state = self._enter(counts, step, number, arrays)
                    with feed.open(phase, number) as next_data:
                        number, arrays = loop.run_phase(
                            step, state, next_data, min(phase.stop, last)
                        )
                    if hosts.any_host(stop.is_set())[0]:
                        _log.info("Saved step %d. The same command continues from it.", number)
                        return None
        return self._classifier(counts, arrays, number)

    def _initial_variables(self, counts: np.ndarray) -> Variables:
        settings = self.settings
        network = portable_network(settings.model, settings.method, counts)
        variables = states.initial_variables(network, settings.seed, self.backbone)
        if settings.model.classifier == "cosine" and self.backbone:
            fresh = self._classifier(counts, {"variables": variables})
            _start_from_class_means(fresh, self.known.train)
        return variables

    def _enter(self, counts: np.ndarray, step: Step, number: int, arrays: dict[str, Any]) -> State:
        seed, stage = self.settings.seed, step.phase.stage
        if not number:
            return states.begin_phase(step, seed, arrays["variables"], {})
        if number > step.phase.start:
            return states.from_arrays(step, seed, number, arrays)
        kept = states.kept_in(arrays)
        if stage.keeps_detector:
            kept["detector"] = jax.tree.map(np.copy, arrays["variables"])
        if stage.needs_outlier_shares and self.outliers:
            kept["outlier_shares"] = _outlier_fractions(self._classifier(counts, arrays))
        return states.begin_phase(step, seed, arrays["variables"], kept)

    def _announce(self, counts: np.ndarray, number: int, last: int) -> None:
        route = self.route
        _log.info(
            "Training %s on %s: %d images in %d classes (%d to %d each) and %d outliers, %s.",
            self.settings.method_name,
            hosts.describe_devices(),
            *(counts.sum(), len(counts), counts.min(), counts.max(), len(self.outliers or ())),
            "held on the device" if route.is_resident else "streamed",
        )
        if not (route.is_resident or route.is_augmented):
            _log.warning(
                "The frozen stages' output does not fit in data.device_megabytes, so each step "
                "computes it again. To augment the images as well, add --config.data.augment=always"
            )
        if number:
            _log.info("Resuming from step %d of %d.", number, last)


def _start_from_class_means(classifier: Classifier, train: ImageSet) -> None:
    sample = train.take(partition.rows_of_each_class(train.labels, _IMAGES_FOR_A_MEAN))
    images, outputs = classifier.encoder.extract(sample, "means")
    layer = classifier.weights["variables"]["params"]["classifier"]
    layer["kernel"] = np.array(layer["kernel"])
    means = scores.class_means(outputs.features, images.labels)
    layer["kernel"][:, np.unique(images.labels)] = means.T


def _outlier_fractions(classifier: Classifier) -> np.ndarray:
    """The fraction of the outliers that its network gives to each class."""
    sample = datasets.outlier_sample(classifier.settings.sets)
    winners = classifier.own_head().encoder.extract(sample, "outlier").outputs.logits.argmax(axis=1)
    counts = np.bincount(winners, minlength=len(classifier.class_counts))
    return counts.astype(np.float32) / len(winners)
