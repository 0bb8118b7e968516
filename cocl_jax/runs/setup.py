"""All that comes before a run's work: its config and data are opened and checked."""

import dataclasses
import logging

import numpy as np
from etils import epath
from ml_collections import ConfigDict

from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import decoding
from cocl_jax.data.sources.names import InMemorySets
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.runs import config as configs
from cocl_jax.runs import folder, trust, weights
from cocl_jax.runs.folder import Origin, Run
from cocl_jax.runs.settings import Settings

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Setup:
    path: epath.Path | None  # None if nothing is to be kept
    origin: Origin
    existing: Run | None
    settings: Settings
    backbone: Variables | None
    known: datasets.Known
    outliers: ImageSet | None  # only if training uses them
    fingerprints: dict[str, str]
    notes: tuple[str, ...] = ()

    def choosing(self, name: str) -> "Setup":
        """With only these of the encoders that were joined."""
        config, sources = self.settings.config, self.settings.sets.sources
        settings = Settings.of(configs.resolve(config, {"model.chosen": name}), sources.in_memory)
        assert self.backbone
        backbone = joined.only(self.backbone, name)
        fingerprints = self.fingerprints | {"pretrained": pretrained.fingerprint(backbone)}
        return dataclasses.replace(
            self, settings=settings, backbone=backbone, fingerprints=fingerprints
        )

    def run(self, counts: np.ndarray) -> Run:
        """As `config.json` should have it."""
        assert self.path
        about = self.known.train.class_names, counts, self.fingerprints, self.notes, self.origin
        return Run(self.path, self.settings.config, *about)


def prepare(
    config: ConfigDict,
    path: epath.Path | None,
    in_memory: InMemorySets = None,
    origin: Origin | None = None,
    overwrite: bool = False,
) -> Setup:
    """It writes nothing into the run."""
    trust.remember(configs.flatten(config))
    origin, existing = origin or Origin(), folder.existing_run(path, overwrite) if path else None
    if existing and not weights.exist(existing.path):  # as after running out of memory
        existing = None
    if existing:
        config = existing.continued_by(config, origin)
        origin = origin._replace(kept=existing.origin.kept)
    settings, backbone = Settings.of(configs.pin_paths(config), in_memory), None
    with_outliers = settings.trains_on_outliers()
    if settings.model.pretrained:
        backbone = pretrained.load_backbone(settings.model, settings.sets.sources.may_download)
    known, outliers = datasets.open_for_training(settings.sets, with_outliers)
    fingerprints = {"pretrained": pretrained.fingerprint(backbone)} if backbone else {}
    for role, images in (known.by_role | {"outliers": outliers}).items():
        fingerprints |= contents.fingerprints(role, images) if images else {}
    rules = settings.decoder.pixel_rules
    if note := decoding.bands_note(known.train, rules):
        _log.warning("%s", note)
    if existing:
        existing.require_same_data(fingerprints)
    elif config.data.pixel_range == "auto" and (span := decoding.span_of(known.train, rules)):
        _log.info("In images of more than eight bits, %s is black and %s is white.", *span)
        config = configs.resolve(settings.config, {"data.pixel_range": span})
        settings = Settings.of(config, in_memory)
    return Setup(path, origin, existing, settings, backbone, known, outliers, fingerprints)
