"""A model: an encoder, a head with its calibration, and what it keeps of the images behind them."""

import base64
import dataclasses
import functools
import io
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from PIL import Image
from scipy.special import softmax

from cocl_jax.classifier.encoder import Encoded, Encoder
from cocl_jax.classifier.extractor import EncodedSet
from cocl_jax.classifier.head import Head
from cocl_jax.data import contents, decoding, image_set, manifest
from cocl_jax.errors import UserError, log
from cocl_jax.openset import calibration, p_values
from cocl_jax.openset.calibration import Calibration
from cocl_jax.openset.heads import HeldOut
from cocl_jax.runs.settings import Settings
from cocl_jax.support import checksums, compiling

ROLES = ("train", "held_out", "outliers", "unlabeled")


class Rows(NamedTuple):
    names: np.ndarray  # of objects, as are the hashes and the thumbnails
    features: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    photos: np.ndarray  # the same for copies and bursts
    hashes: np.ndarray
    thumbnails: np.ndarray  # files in Base64, or empty where the image is to be found by its name

    @classmethod
    def of(cls, part: EncodedSet) -> "Rows":
        images, features, count = part.images, part.outputs.features, len(part.images)
        names = np.array([ref.name for ref in images.refs], object)
        groups = np.arange(count) if images.groups is None else images.groups
        photos = np.arange(count) if images.photos is None else images.photos
        blank = np.full(count, "", object)
        return cls(names, features, images.labels, groups, photos, images.hashes, blank)

    @classmethod
    def unnamed(cls, features: np.ndarray) -> "Rows":
        blank, none = np.full(len(features), "", object), np.full(len(features), -1)
        return cls(blank, features, none, none, none, blank, blank)

    def take(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def followed_by(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class Examples(NamedTuple):
    train: Rows
    held_out: Rows
    outliers: Rows
    unlabeled: Rows
    finds_groups: bool = False  # the groups are look-alikes, and not the user's
    out_of_fold: HeldOut | None = None  # the training rows, as the heads of the folds scored them
    summary: Mapping[str, Any] = {}  # what else the fit found, for `metrics.json`
    site: Any = None  # once the features have moved to a new site, the MD5s of its labelled images

    def map(self, change: Any) -> "Examples":
        """With `change` of the rows of each role."""
        return self._replace(**{role: change(getattr(self, role)) for role in ROLES})


class Bank(NamedTuple):
    """What the patches of one class look like."""

    patches: np.ndarray  # (M, D), of unit length
    usual: np.ndarray  # 95% of the class's own patches lie no farther than this from the others


def thumbnail(pixels: np.ndarray, lossless: bool = False) -> str:
    """Of an image as the network sees it, and so with none of its metadata."""
    kind = "PNG" if lossless or len(pixels) < 100 else "JPEG"
    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, quality=85)
    return base64.b64encode(buffer.getvalue()).decode()


class Originals:
    """Finds the images of a model's examples: among their thumbnails, or where they lay."""

    def __init__(self, data: manifest.SetSettings) -> None:
        self._finder, self._decoder = manifest.Finder(data), data.decoder

    def refs(self, rows: Rows) -> list[image_set.ImageRef]:
        """Reading one fails if its image is gone or has changed."""
        refs = self._finder.refs(rows.names, rows.hashes)
        for row in np.flatnonzero(rows.thumbnails):
            store = image_set.InMemory([base64.b64decode(rows.thumbnails[row])])
            refs[row] = image_set.ImageRef(rows.names[row], store, 0)
        return refs

    def pixels(self, rows: Rows) -> list[np.ndarray | None]:
        """As the network saw them, or None."""
        plain = decoding.Decoder(self._decoder.size)  # a thumbnail has been through the rules once
        pairs = zip(self.refs(rows), rows.thumbnails, strict=True)
        found = (decoding.attempt(x, (plain if own else self._decoder).resized) for x, own in pairs)
        return [None if isinstance(x, str) else x for x in found]


class Prediction(NamedTuple):
    """One image's result.

    Attributes:
        path: the file, or the image's position among the inputs.
        label: the best known class, even when `is_unknown`.
        confidence: that class's probability among the known classes.
        ood_score: larger means more out-of-distribution.
        is_unknown: whether it is past the threshold.
        error: why the image could not be read. If it is set, all but `path` is None.
        p_value: the class-balanced fraction of known images that look at least as unfamiliar.
        candidates: the fewest classes that hold a known image's own at the rate `eval.coverage`,
            from the likeliest down. None if the model had no held-out images to set that by.
    """

    path: str
    label: str | None
    confidence: float | None
    ood_score: float | None
    is_unknown: bool | None
    error: str | None
    p_value: float | None
    candidates: tuple[str, ...] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    settings: Settings
    class_names: tuple[str, ...]
    encoder: Encoder
    head: Head
    learnt: contents.Learnt | None = None
    kept: Examples | None = None
    banks: Mapping[str, Bank] = dataclasses.field(default_factory=dict)  # by class, for heat maps
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)  # as in `ImageSet`
    # If test images set the threshold: by its MD5, each one's p-value among the other folds.
    cross_fitted: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # No `replace` copies this, so that a changed model never has another's figures.
    metrics: dict[str, Any] | None = dataclasses.field(default=None, init=False)

    __getstate__ = compiling.fields_of

    def with_metrics(self, metrics: dict[str, Any] | None) -> Self:
        other = dataclasses.replace(self)
        vars(other)["metrics"] = metrics
        return other

    @property
    def class_counts(self) -> np.ndarray:
        return self.head.class_counts

    @functools.cached_property
    def checksum(self) -> str:
        about = self.class_names, self.head.acceptance, type(self.head.detector).__name__
        return checksums.of([np.array(ascii(about)), self.encoder.weights, self.head.arrays])

    @functools.cached_property
    def originals(self) -> Originals:
        return Originals(self.settings.sets)

    @property
    def examples(self) -> Examples:
        if self.kept is None:
            raise UserError(
                "This model has not kept its training images' features. If it is a run, repeat its "
                "training command, which stores them and trains nothing again."
            )
        return self.kept

    @property
    def calibration(self) -> Calibration:
        if not self.head.calibration:
            raise UserError(
                f"This run has no thresholds for its checkpoint of step {self.encoder.step}. "
                "Let its training finish, or run `cocl evaluate` on it."
            )
        return self.head.calibration

    @property
    def has_p_values(self) -> bool:
        return not self.calibration.is_fixed

    def require_verdicts(self) -> None:
        """Refuses a model that could never say "unknown"."""
        calibration, acceptance = self.calibration, self.head.acceptance
        if not np.isfinite(calibration.limits(acceptance)).all():
            raise UserError(
                f"{p_values.too_few(int(calibration.counts.sum()), acceptance)} Lower the "
                "acceptance, or train again with more photos, from more than one time or place in "
                "each class."
            )

    def has_learnt(self, images: image_set.ImageSet) -> np.ndarray:
        """A mask of the images that it has learnt from, or whose copy it has."""
        if self.learnt is None:
            log.warning("This model cannot say what it learnt from. Test it on other images only.")
            return np.zeros(len(images), bool)
        return self.learnt.has(images, self.settings.decoder.pixel_rules)

    def rows(self, batch: Encoded) -> Iterator[Prediction]:
        (names, errors, outputs), floors = batch, self.calibration.floors
        decision, logits = self.head.judge(outputs)
        probabilities = softmax(logits.for_label, axis=1)
        is_candidate = None if floors is None else calibration.are_candidates(probabilities, floors)
        columns = ([None] * len(names) if x is None else x.tolist() for x in decision)
        for row, (label, *rest, p_value) in enumerate(zip(*columns, strict=True)):
            if errors[row]:
                yield Prediction(names[row], None, None, None, None, errors[row], None, None)
                continue
            likely = None
            if is_candidate is not None:
                order = np.argsort(-probabilities[row], kind="stable")
                likely = tuple(self.class_names[x] for x in order[is_candidate[row, order]])
            found = self.class_names[label], *rest
            yield Prediction._make([names[row], *found, None, p_value, likely])


AnyModel = TypeVar("AnyModel", bound=Model)
