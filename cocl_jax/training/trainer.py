"""From a config to a trained run folder."""

import contextlib
import dataclasses
import functools
import logging
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from etils import epath
from ml_collections import ConfigDict

from cocl_jax import methods, priors, scores
from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import decoding, splits
from cocl_jax.errors import UserError
from cocl_jax.inference.batching import Batched, images_per_device, local_placement
from cocl_jax.inference.classifier import Classifier
from cocl_jax.methods.networks import build_network
from cocl_jax.models import pretrained
from cocl_jax.models.backbones.base import ModelSettings, Variables
from cocl_jax.runs import config as configs
from cocl_jax.runs import folder, trust, weights
from cocl_jax.runs.folder import Run
from cocl_jax.runs.history import History
from cocl_jax.runs.settings import Settings
from cocl_jax.support import hosts, progress
from cocl_jax.training import feeds, parallel, plan, states, validation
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


def _frozen_stages(model: ModelSettings, backbone: Variables | None) -> feeds.Encode | None:
    """They give an unaugmented image the same output every time, so they need run only once."""
    if not model.frozen_stages or backbone is None:
        return None
    network = build_network(model, methods.Method(), np.ones(2), local_placement())
    variables = {collection: {"backbone": x} for collection, x in backbone.items()}
    size = images_per_device(model.image_size)
    return Batched(functools.partial(unaugmented, network), variables, size)


class Trained(NamedTuple):
    run: Run  # as `config.json` should have it, once the evaluation has succeeded
    classifier: Classifier  # with no thresholds yet


@dataclasses.dataclass
class Trainer:
    """Making one checks the config and the data, and writes nothing into the run."""

    config: ConfigDict
    path: epath.Path
    in_memory: ImageSet | None = None
    origin: folder.Origin = dataclasses.field(default_factory=folder.Origin)
    overwrite: bool = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        trust.remember(configs.flatten(self.config))
        self.existing = folder.existing_run(self.path, self.overwrite)
        if self.existing and not weights.exist(self.path):  # as after running out of memory
            self.existing = None
        if self.existing:
            self.config = self.existing.continued_by(self.config, self.origin)
        self.config = configs.pin_paths(self.config)
        self.settings = settings = Settings.of(self.config, self.in_memory)
        self.devices = parallel.spread(settings.parallel)
        with_outliers = bool(settings.train.epochs) and any(
            stage.uses_outliers and (stage.needs_outliers or settings.sets.has_outliers)
            for stage in settings.method.stages()
        )
        if with_outliers and not settings.sets.has_outliers:
            raise UserError(
                f"The method {settings.method_name} trains on outliers, but data.outliers is "
                "empty. Name some, or use --config=photos, which needs none."
            )
        for key in ["batch_size"] * bool(settings.train.epochs) + [
            "outlier_batch_size"
        ] * with_outliers:
            size = vars(settings.train)[key]
            parallel.require_divisible(f"train.{key}", size, self.devices.mesh.size)

        self.backbone = None
        if settings.model.pretrained:
            may_download = settings.sets.sources.may_download
            self.backbone = pretrained.load_backbone(settings.model, may_download)
        self.known, self.outliers = datasets.open_for_training(settings.sets, with_outliers)
        if settings.train.epochs and not self.known.test:
            raise UserError(
                "A trained network needs test images. Set data.test_share or data.test."
            )
        self.fingerprints: dict[str, str] = {}
        for role, images in (self.known.by_role | {"outliers": self.outliers}).items():
            self.fingerprints |= contents.fingerprints(role, images) if images else {}
        if self.backbone:
            self.fingerprints["pretrained"] = pretrained.fingerprint(self.backbone)
        if note := decoding.bands_note(self.known.train, settings.decoder.tones):
            _log.warning("%s", note)
        if self.existing:
            self.existing.require_same_data(self.fingerprints)
        elif self.config.data.pixel_range == "auto" and (
            span := decoding.span_of(self.known.train, settings.decoder.tones)
        ):
            _log.info("In images of more than eight bits, %s is black and %s is white.", *span)
            self.config = configs.resolve(self.config, {"data.pixel_range": span})
            self.settings = Settings.of(self.config, self.in_memory)

    def _load(self) -> tuple[feeds.Route, feeds.Resident | feeds.Streamed, np.ndarray]:
        """The feed, and the number of readable images in each class."""
        settings, train, outliers = self.settings, self.known.train, self.outliers
        feed, decoder, count = settings.feed, settings.decoder, len(train) + len(outliers or ())
        frozen, blank = _frozen_stages(settings.model, self.backbone), decoder.blank(1)
        frozen_bytes = count * frozen(blank).nbytes if frozen else None
        route = feeds.route(feed, count * blank.nbytes, frozen_bytes)
        if not route.is_resident:
            drawn = train.take(splits.balanced_rows(train.labels, feed.balance))
            is_resized = feed.augmentation.crop == "resized"
            stream = feeds.Streamed(
                decoder, is_resized, settings.seed, drawn, outliers, self.devices
            )
            return route, stream, train.counts()
        encode = frozen if frozen and not route.is_augmented else np.asarray
        images, train = feeds.load(decoder, train, "training", encode)
        splits.require_every_class(train)
        outlier_images = feeds.load(decoder, outliers, "outlier", encode)[0] if outliers else None
        rows = splits.balanced_rows(train.labels, feed.balance) if feed.balance else None
        data = self.devices.replicate(Data(images, train.labels, outlier_images, rows))  # type: ignore[arg-type]
        return route, feeds.Resident(data), train.counts()

    def _run(self, counts: np.ndarray) -> Run:
        names = self.known.train.class_names
        return Run(
            self.path, self.config, names, counts, self.fingerprints, self.notes, self.origin
        )

    def _plan(self, counts: np.ndarray) -> tuple[list[plan.Phase], int]:
        train = self.settings.train
        phases = plan.plan(self.settings.method, train, int(counts.sum()), bool(self.outliers))
        return phases, min(phases[-1].stop, train.steps or phases[-1].stop)

    def _untrained(self) -> Trained:
        run, settings = self._run(self.known.train.counts()), self.settings
        network = build_network(
            settings.model, settings.method, run.class_counts, local_placement()
        )
        variables = states.initial_variables(network, settings.seed, self.backbone)
        return _trained(run, 0, {"variables": variables})

    def train(
        self, stop: threading.Event | None = None, profile_dir: str | None = None
    ) -> Trained | None:
        """Trains or resumes. Returns None if `stop` ended it early, after a save."""
        if not self.settings.train.epochs:
            return self._untrained()
        stop = stop or threading.Event()
        from cocl_jax.runs import checkpoints  # orbax is slow to import

        checkpoints.adopt(self.path)
        number, arrays = checkpoints.restore(self.path) or (0, None)
        if self.existing and number >= self._plan(self.existing.class_counts)[1]:
            _log.info("%s is already trained to step %d.", self.path, number)
            return _trained(self._run(self.existing.class_counts), number, arrays)
        route, feed, counts = self._load()
        run, (phases, last) = self._run(counts), self._plan(counts)
        record = functools.cache(run.write) if hosts.is_first() else lambda: None
        if not self.existing:  # or else its config stays as it is until there is more to save
            record()
        self._announce(counts, number, last, route)
        validate = validation.prepare(self.settings, self.known, counts, last, bool(self.outliers))
        history = History(self.path, number) if hosts.is_first() else None
        with contextlib.ExitStack() as stack:
            if history:
                stack.callback(history.close)
            bar = stack.enter_context(progress.bar("Training", last, " steps", number))
            saver = stack.enter_context(checkpoints.saving_after(self.path, number))

            def save(step: int, arrays: dict[str, Any]) -> None:
                saver.save(step, arrays)
                record()

            loop = Loop(self.settings.train, save, history, bar, stop, profile_dir, validate)
            for phase in phases:
                if number < min(phase.stop, last):
                    step = build_step(self.settings, phase, counts, self.devices, route)
                    state = self._enter(run, step, number, arrays)
                    with feed.open(phase, number) as next_data:
                        number, arrays = loop.run_phase(
                            step, state, next_data, min(phase.stop, last)
                        )
                    if hosts.any_host(stop.is_set())[0]:
                        _log.info("Saved step %d. The same command continues from it.", number)
                        return None
        return _trained(run, number, arrays)

    def _enter(self, run: Run, step: Step, number: int, arrays: dict[str, Any] | None) -> State:
        seed, stage = self.settings.seed, step.phase.stage
        if arrays is None:
            variables = states.initial_variables(step.network, seed, self.backbone)
            if self.settings.model.classifier == "cosine" and self.backbone:
                _start_from_class_means(run, variables, self.known.train)
            return states.begin_phase(step, seed, variables, {})
        if number > step.phase.start:
            return states.from_arrays(step, seed, number, arrays)
        kept = states.kept_in(arrays)
        if stage.keeps_detector:
            kept["detector"] = jax.tree.map(np.copy, arrays["variables"])
        if stage.needs_outlier_shares and self.outliers:
            kept["outlier_shares"] = _outlier_fractions(run, arrays)
        return states.begin_phase(step, seed, arrays["variables"], kept)

    def _announce(self, counts: np.ndarray, number: int, last: int, route: feeds.Route) -> None:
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


def _trained(run: Run, step: int, arrays: Any) -> Trained:
    return Trained(run, dataclasses.replace(Classifier.from_arrays(run, arrays), step=step))


def _start_from_class_means(run: Run, variables: Variables, train: ImageSet) -> None:
    sample = train.take(splits.rows_of_each_class(train.labels, _IMAGES_FOR_A_MEAN))
    images, outputs = Classifier.from_arrays(run, {"variables": variables}).extract(sample, "means")
    layer = variables["params"]["classifier"]
    layer["kernel"] = np.array(layer["kernel"])
    layer["kernel"][:, np.unique(images.labels)] = scores.class_means(
        outputs.features, images.labels
    ).T


def _outlier_fractions(run: Run, arrays: dict[str, Any]) -> np.ndarray:
    """The fraction of the outliers that these weights give to each class."""
    sample = datasets.outlier_sample(run.settings.sets)
    outliers = Classifier.from_arrays(run, arrays).own_head().extract(sample, "outlier")
    winners = outliers.outputs.logits.argmax(axis=1)
    return np.bincount(winners, minlength=len(run.class_counts)).astype(np.float32) / len(winners)
