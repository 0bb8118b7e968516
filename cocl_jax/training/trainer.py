"""Trains an encoder, and keeps its checkpoints in the run folder."""

import contextlib
import threading
from concurrent import futures
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from cocl_jax import scores
from cocl_jax.classifier.encoder import Encoder
from cocl_jax.classifier.extractor import Batched, images_per_device, jitted, local_placement
from cocl_jax.data import groups, image_set, manifest, splits
from cocl_jax.data.audit import shortcuts
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError, log
from cocl_jax.methods.base import build_network
from cocl_jax.runs import checkpoints, config, folder
from cocl_jax.runs.history import History
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support import hosts, partition, progress, python_files
from cocl_jax.support.compiling import in_32_bits, in_background
from cocl_jax.training import feeds, loop, own_code, parallel, plan, states
from cocl_jax.training.step import Data, State, Step, unaugmented

_IMAGES_FOR_A_MEAN = 20
_USUAL_ROUTE = feeds.Route(is_augmented=True, is_resident=True)


def build_step(
    settings: TrainingSettings,
    phase: plan.Phase,
    class_counts: np.ndarray,
    devices: parallel.Jit,
    route: feeds.Route = _USUAL_ROUTE,
    network: Network | None = None,
) -> Step:
    network = network or build_network(settings.model, settings.method, class_counts)
    drawn, placed = settings.drawn_counts(class_counts), network.placed(devices.placement)
    augmentation = settings.feed.augmentation if route.is_augmented else None
    return Step(placed, phase, drawn, devices, augmentation, route.is_resident)


class Trainer:
    def __init__(self, network: Network, data: manifest.Dataset, run: folder.Run) -> None:
        settings = run.settings
        assert isinstance(settings, TrainingSettings)
        self.network, self.data, self.run, self.settings = network, data, run, settings
        self.outliers = data.outliers if settings.trains_on_outliers() else image_set.NOTHING
        uses_outliers = any(stage.uses_outliers for stage in settings.method.stages())
        earlier = run.manifest.hashes("outliers") if run.manifest and uses_outliers else None
        if earlier not in (None, [*self.outliers.hashes]):
            raise UserError(
                f"The outliers data changed since {run.path} began. Put it back to resume, or use "
                "another --workdir."
            )
        if python_files.own_code(config.flatten(settings.config)):
            alone, counts = parallel.spread("jit", jax.local_devices()[:1]), data.train.counts()
            for phase in self._plan(counts)[0]:
                step = build_step(settings, phase, counts, alone, network=network)
                jax.eval_shape(partial(own_code.attempt, settings, step))
        self.devices = parallel.spread(settings.parallel)
        self.route = feeds.route_for(settings, network, len(data.train) + len(self.outliers))
        self._compiling: list[futures.Future] = []
        if not run.stored and hosts.is_alone() and settings.parallel == "jit":
            # Not beside other hosts: a GPU's compiler runs kernels, which could block a collective.
            self._compiling = [*map(in_background, (self._first_step, self._compile_scoring))]

    def _first_step(self) -> Step:
        """Compiled while the images are read and checked, in the hope that all are readable."""
        counts = self.data.train.counts()
        step = self._built(self._plan(counts)[0][0], counts)
        state, repeats = states.state_shapes(step), bool(self.settings.feed.balance)
        data = states.data_shapes(step, state, counts.sum(), len(self.outliers), repeats)
        states.compile_step(step, state, data)
        return step

    def _compile_scoring(self) -> Variables:
        """It needs variables, and so draws those that training starts from."""
        drawn = states.initial_variables(self.network, self.settings.sets.seed, self.run.backbone)
        encoder = self._encoder(self.data.train.counts(), {"variables": drawn})
        encoder.batched(in_bulk=True).compile(self.settings.decoder.blank(1)[0])
        return drawn

    def _built(self, phase: plan.Phase, counts: np.ndarray) -> Step:
        return build_step(self.settings, phase, counts, self.devices, self.route, self.network)

    def _step(self, phase: plan.Phase, counts: np.ndarray) -> Step:
        compiling, self._compiling = self._compiling, []
        with progress.clock("Compiling"):
            futures.wait(compiling)
            is_ready = compiling and np.array_equal(counts, self.data.train.counts())
            return compiling[0].result() if is_ready else self._built(phase, counts)

    def _frozen_stages(self, backbone: Variables) -> feeds.Encode:
        """They give an unaugmented image the same output every time, so they need run only once."""
        encode = partial(unaugmented, self.network.placed(local_placement()))
        variables = {collection: {"backbone": x} for collection, x in backbone.items()}
        return Batched(jitted(encode), variables, images_per_device(self.settings.model))

    def _load(self) -> tuple[partial, np.ndarray]:
        """The feed, and the number of readable images in each class."""
        train, outliers = self.data.train, self.outliers
        feed, decoder = self.settings.feed, self.settings.decoder
        if not self.route.is_resident:
            sets = [train.take(splits.balanced_rows(train.labels, feed.balance)), outliers]
            return partial(feeds.streamed, self.settings, sets, self.devices), train.counts()
        encode: feeds.Encode = np.asarray
        if self.run.backbone and not self.route.is_augmented:
            encode = self._frozen_stages(self.run.backbone)
        images, train = feeds.load(decoder, train, "training", encode)
        splits.require_every_class(train)
        outlier_images = feeds.load(decoder, outliers, "outlier", encode)[0] if outliers else None
        rows = splits.balanced_rows(train.labels, feed.balance) if feed.balance else None
        data = self.devices.replicate(Data(images, train.labels, outlier_images, rows))  # type: ignore[arg-type]
        return partial(feeds.resident, data), train.counts()

    def _encoder(self, counts: np.ndarray, arrays: Any, step: int = 0) -> Encoder:
        weights, settings = checkpoints.weights_in(arrays), self.settings
        return Encoder(self.network, weights, settings.decoder, counts, step, settings.method)

    def _plan(self, counts: np.ndarray) -> tuple[list[plan.Phase], int]:
        train = self.settings.train
        phases = plan.plan(self.settings.method, train, int(counts.sum()), bool(self.outliers))
        return phases, min(phases[-1].stop, train.steps or phases[-1].stop)

    def _notes(self) -> list[str]:
        """What the report should say about the training data."""
        count = len(self.outliers)
        notes = [f"Trained with {count} outliers." if count else "Trained without outliers."]
        if self.run.backbone and self.settings.sets.paper_test:
            notes.append("It was pretrained, so its figures are not comparable with the paper's.")
        if shortcut := shortcuts.find(self.data.train, self.outliers, self.settings.decoder):
            notes.append(str(shortcut))
            if shortcut.is_likely:
                log.warning("%s", shortcut)
        if note := groups.note(self.data.train):
            notes.append(note)
            log.info("%s", note)
        return notes

    @in_32_bits
    def train(self) -> Encoder:
        """Trains or resumes. It raises `Stopped` after a save, if it is asked to stop."""
        path, stored, number, arrays = self.run.path, self.run.stored, 0, None
        if path:
            checkpoints.adopt(path)
            number, arrays = checkpoints.restore(path) or (0, None)
        if stored and number >= self._plan(stored.class_counts)[1]:
            log.info("%s is already trained to step %d.", path, number)
            return self._encoder(stored.class_counts, arrays, number)
        if not stored:
            with progress.clock("Checking the outliers"):
                self.run.notes += self._notes()
        with self.run.stopper() as stop:
            return self._go_on(number, arrays, stop)

    def _go_on(self, number: int, arrays: Any, stop: threading.Event) -> Encoder:
        (feed, counts), path = self._load(), self.run.path
        phases, last = self._plan(counts)
        record = cache(lambda: self.run.write(self.data, counts))
        if not self.run.stored:  # or else its config stays as it is until there is more to save
            record()
        self._announce(counts, number, last)
        validate = loop.validator(self.settings, self.data, self._encoder(counts, {}), last)
        with contextlib.ExitStack() as stack:
            history = None
            if path and hosts.is_first():
                history = stack.enter_context(contextlib.closing(History(path, number)))
            bar = stack.enter_context(progress.bar("Training", last, " steps", initial=number))
            every = self.settings.train.keep_every
            saver = path and stack.enter_context(checkpoints.saving_after(path, number, every))

            def save(step: int, arrays: dict[str, Any]) -> None:
                if saver:
                    saver(step, arrays)
                record()

            driver = loop.Loop(save, history, bar, stop, self.run.profile_dir, validate)
            for phase in phases:
                if number < (end := min(phase.stop, last)):
                    arrays = arrays or {"variables": self._initial_variables(counts)}
                    step = self._step(phase, counts)
                    state = self._enter(counts, step, number, arrays)
                    with feed(phase, number) as next_data:
                        number, arrays = driver.run_phase(step, state, next_data, end)
                    if hosts.any_host(stop.is_set())[0]:
                        log.info("Saved step %d. The same command continues from it.", number)
                        raise folder.Stopped
        return self._encoder(counts, arrays, number)

    def _initial_variables(self, counts: np.ndarray) -> Variables:
        draw = partial(states.initial_variables, self.network, self.settings.sets.seed)
        variables = self._compiling[1].result() if self._compiling else draw(self.run.backbone)
        if self.settings.model.classifier == "cosine" and self.run.backbone:  # from the class means
            train, layer = self.data.train, variables["params"]["classifier"]
            sample = train.take(partition.rows_of_each_class(train.labels, _IMAGES_FOR_A_MEAN))
            encoder = self._encoder(counts, {"variables": variables})
            images, outputs = encoder.extract(sample, "means")
            layer["kernel"] = np.array(layer["kernel"])
            means = scores.class_means(outputs.features, images.labels)
            layer["kernel"][:, np.unique(images.labels)] = means.T
        return variables

    def _enter(self, counts: np.ndarray, step: Step, number: int, arrays: dict[str, Any]) -> State:
        seed, stage = self.settings.sets.seed, step.phase.stage
        if not number:
            return states.begin_phase(step, seed, arrays["variables"], {})
        if number > step.phase.start:
            return states.from_arrays(step, seed, number, arrays)
        kept, variables = states.kept_in(arrays), arrays["variables"]
        variables = variables | {"params": arrays.get("average", variables["params"])}
        if stage.keeps_detector:
            kept["detector"] = jax.tree.map(np.copy, variables)
        if stage.needs_outlier_shares and self.outliers:
            sample = splits.at_most(self.outliers, splits.FOR_A_MEAN)
            logits = self._encoder(counts, arrays).extract(sample, "outlier").outputs.logits
            winners = logits.argmax(axis=1)
            shares = np.bincount(winners, minlength=len(counts)) / len(winners)
            kept["outlier_shares"] = shares.astype(np.float32)
        return states.begin_phase(step, seed, variables, kept)

    def _announce(self, counts: np.ndarray, number: int, last: int) -> None:
        log.info(
            "Training %s on %s: %d images in %d classes (%d to %d each) and %d outliers, %s.",
            self.settings.method_name,
            hosts.describe_devices(),
            *(counts.sum(), len(counts), counts.min(), counts.max(), len(self.outliers)),
            "held on the device" if self.route.is_resident else "streamed",
        )
        if not (self.route.is_resident or self.route.is_augmented):
            log.warning(
                "The frozen stages' output does not fit in data.device_megabytes, so each step "
                "computes it again. To augment the images as well, add --config.data.augment=always"
            )
        if number:
            log.info("Resuming from step %d of %d.", number, last)
