"""A network with its weights and preprocessing: from images to features and logits."""

import dataclasses
import functools
import itertools
import operator
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from cocl_jax.classifier import extractor
from cocl_jax.classifier.extractor import Batched, Extracted, images_per_device, local_placement
from cocl_jax.data.decoding import Decoder
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.encoders import backbones, feature_cache
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method, build_network
from cocl_jax.support import allocator, compiling, hosts, progress

# Equal networks share one program, so that validation, evaluation and a study's runs compile once.
_shared = functools.lru_cache(maxsize=4)(extractor.jitted)
_BATCHES_PER_LOOKUP = 16  # in the cache


def rows_per_call(size: int) -> int:
    """An accelerator gets several batches at once, so that one travels while one is computed."""
    return size if jax.default_backend() == "cpu" else 4 * size


class Encoded(NamedTuple):
    """A batch. The outputs of an image that has an error mean nothing."""

    names: list[str]
    errors: list[str | None]
    outputs: Extracted


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """A network with its weights and preprocessing.

    Attributes:
        network: the Flax module.
        weights: its variables, under "variables".
        class_counts: (K,) readable training images in each class.
        step: how many steps it has trained on those. With 0, it has never seen them.
    """

    network: Network
    weights: extractor.Weights
    decoder: Decoder
    class_counts: np.ndarray
    step: int = 0
    has_features: bool = dataclasses.field(default=True, kw_only=True)
    method: Method = dataclasses.field(default_factory=Method)

    _EXTRACTOR: ClassVar[type[extractor.FeatureExtractor]] = extractor.LogitExtractor
    __getstate__ = compiling.fields_of

    @classmethod
    def like(cls, other: "Encoder", method: Method) -> "Encoder":
        """An encoder of this type on the same weights."""
        if other._EXTRACTOR is cls._EXTRACTOR and other.method == method:
            return other  # with all that it has compiled
        parts = other.network, other.weights, other.decoder, other.class_counts, other.step
        return cls(*parts, method)

    def placed(self, placement: Placement, **changes: Any) -> extractor.FeatureExtractor:
        """In float32 unless the backbone says not, so that a verdict is the same on any device."""
        if backbones.of(self.network.settings).predicts_in_float32:
            changes["dtype"] = "float32"
        return self._EXTRACTOR(self.network.placed(placement, **changes), self.method)

    @property
    def last_layer(self) -> extractor.Layer | None:
        """The linear layer that makes `score_logits` of the features, if there is one."""
        if self.network.settings.classifier != "linear":
            return None
        layer = extractor.for_score(self.weights)["params"]["classifier"]
        return self.method.adjust_classifier(layer)

    @functools.cached_property
    def _batched(self) -> tuple[Batched, Batched]:
        """For small batches and for large ones, on one copy of the weights."""
        function, model = _shared(self.placed(local_placement())), self.network.settings
        small = Batched(function, self.weights, images_per_device(model))
        return small, Batched(function, small.constants, images_per_device(model, in_bulk=True))

    def batched(self, in_bulk: bool) -> Batched:
        """`in_bulk` is for whole sets, which suit a larger batch."""
        return self._batched[1 if in_bulk else 0]

    def of_pixels(self, pixels: np.ndarray, in_bulk: bool = False) -> Extracted:
        """For uint8 images of the decoder's size."""
        outputs = self.batched(in_bulk)(pixels)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(outputs)):
            raise UserError(
                "The network's outputs are not finite. Most likely it trained for too few "
                "steps for its BatchNorm statistics to settle, or diverged. Train it for "
                "longer, or with a larger batch or a lower train.learning_rate."
            )
        return outputs

    def nothing(self) -> Extracted:
        """The outputs of no image."""
        return self.of_pixels(self.decoder.blank(0))

    @functools.cached_property
    def _batched_patches(self) -> Batched:
        return Batched(extractor.jitted(self.placed(local_placement()).patches), self.weights, 2)

    def patches(self, pixels: np.ndarray) -> np.ndarray | None:
        """(N, rows, columns, D). None if the backbone has no stages."""
        return self._batched_patches(pixels) if backbones.of(self.network.settings).stages else None

    def _batches(self, refs: Iterable[ImageRef], in_bulk: bool) -> Iterator[Encoded]:
        size = rows_per_call(self.batched(in_bulk).size)
        for names, pixels, errors in self.decoder.batches(refs, size):
            yield Encoded(names, errors, self.of_pixels(pixels, in_bulk))

    def batches(self, refs: Iterable[ImageRef], in_bulk: bool = False) -> Iterator[Encoded]:
        with allocator.keeping_freed_memory(jax.default_backend()):
            yield from self._batches(refs, in_bulk)

    def _on_all_hosts(self, refs: list[ImageRef]) -> tuple[Extracted, list[str | None]]:
        mine, pieces, errors = [refs[row] for row in hosts.my_rows(len(refs))], [], []
        with progress.bar("Scoring", len(mine)) as bar:
            for batch in self.batches(mine, in_bulk=True):
                pieces.append(batch.outputs)
                errors += batch.errors
                bar.update(len(batch.errors))
        pieces = pieces or [self.nothing()]
        outputs = jax.tree.map(lambda *parts: hosts.concatenate(np.concatenate(parts)), *pieces)
        return outputs, [error for part in hosts.collect(errors) for error in part]

    @functools.cached_property
    def _extracted(self) -> weakref.WeakKeyDictionary[ImageSet, tuple[Extracted, np.ndarray]]:
        """So that test images which set the threshold pass the network only once."""
        return weakref.WeakKeyDictionary()

    def _encoded(self, images: ImageSet) -> extractor.EncodedSet:
        if images:
            outputs, readable = self._extracted[images]
            return extractor.EncodedSet(images, outputs).take(readable)
        # Any outputs give the shapes, for which the network need then not be compiled.
        like = next(iter(self._extracted.values()), None) or [self.nothing()]
        return extractor.EncodedSet(images, jax.tree.map(lambda x: x[:0], like[0]))

    def extract_each(self, sets: Sequence[tuple[str, ImageSet]]) -> list[extractor.EncodedSet]:
        """The outputs for the readable images of some sets, which come with their roles.

        They pass as one, so that only one batch is padded.
        """
        new = [(role, images) for role, images in sets if images and images not in self._extracted]
        if new:
            outputs, errors = self._on_all_hosts([ref for _, images in new for ref in images.refs])
        start = 0
        for role, images in new:
            rows = slice(start, start + len(images))
            readable = self.decoder.readable_rows(images, errors[rows], role)
            self._extracted[images] = jax.tree.map(operator.itemgetter(rows), outputs), readable
            start = rows.stop
        return [self._encoded(images) for _, images in sets]

    def extract(self, images: ImageSet, role: str) -> extractor.EncodedSet:
        return self.extract_each([(role, images)])[0]


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureEncoder(Encoder):
    keeps_views_apart: bool = False  # side by side, in place of their mean

    _EXTRACTOR = extractor.FeatureExtractor

    @property
    def last_layer(self) -> None:
        return None

    @functools.cached_property
    def members(self) -> dict[joined.Member, "FeatureEncoder"]:
        """Each of the backbones that are joined, as an encoder of its own."""
        model, found = self.network.settings, {}
        for member in joined.members(model.name):
            together = {key: x["backbone"] for key, x in self.weights["variables"].items()}
            own = {key: {"backbone": x} for key, x in joined.part(together, member.name).items()}
            alone = dataclasses.replace(model, name=member.name)
            network = build_network(alone, self.method, self.class_counts)
            found[member] = dataclasses.replace(self, network=network, weights={"variables": own})
        return found or {joined.Member(model.name): self}

    @functools.cached_property
    def width(self) -> int:
        """Of the features. Nothing is compiled to find it."""
        extract = self.placed(local_placement())
        return jax.eval_shape(extract, self.weights, self.decoder.blank(1)).features.shape[1]

    @functools.cached_property
    def _identity(self) -> str:
        return feature_cache.identity(self.network.settings, extractor.for_score(self.weights))

    def _views(self) -> list[tuple["FeatureEncoder", int]]:
        return [(own, n) for member, own in self.members.items() for n in range(member.views)]

    def _of_view(self, number: int, pixels: np.ndarray) -> np.ndarray:
        return super().of_pixels(joined.view(pixels, number)).features

    def _joined(self, of_each_view: Iterable[np.ndarray]) -> np.ndarray:
        rest = iter(of_each_view)
        own = [[*itertools.islice(rest, member.views)] for member in self.members]
        if self.keeps_views_apart:
            return np.concatenate([*itertools.chain(*own)], axis=-1)
        return np.concatenate([np.mean(x, axis=0) for x in own], axis=-1)

    def of_pixels(self, pixels: np.ndarray, in_bulk: bool = False) -> Extracted:
        """It passes the cache by."""
        return Extracted(self._joined(own._of_view(n, pixels) for own, n in self._views()))

    def patches(self, pixels: np.ndarray) -> np.ndarray | None:
        return Encoder.patches(next(iter(self.members.values())), pixels)

    def _batches(self, refs: Iterable[ImageRef], in_bulk: bool) -> Iterator[Encoded]:
        size = rows_per_call(images_per_device(self.network.settings) * jax.local_device_count())
        computations: dict[str, Any] = {}
        for own, n in self._views():
            computations[f"{own._identity}, view {n}"] = functools.partial(own._of_view, n)
        rest = iter(refs)
        while some := [*itertools.islice(rest, _BATCHES_PER_LOOKUP * size)]:
            results = feature_cache.features(some, self.decoder, computations, size)
            errors = [x if isinstance(x, str) else None for x in results]
            rows = [self._joined(x) for x in results if not isinstance(x, str)]
            found = np.stack(rows) if rows else self.nothing().features
            features = np.zeros((len(some), found.shape[1]), np.float32)
            features[[x is None for x in errors]] = found
            yield Encoded([ref.name for ref in some], errors, Extracted(features))
