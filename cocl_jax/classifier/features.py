"""An encoder of features alone. It may join several backbones, and it caches what it computes."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from cocl_jax.classifier import extractor
from cocl_jax.classifier.batching import images_per_device, local_placement
from cocl_jax.classifier.encoder import Encoded, Encoder, rows_per_call
from cocl_jax.classifier.extractor import Extracted
from cocl_jax.data.image_set import ImageRef
from cocl_jax.encoders import feature_cache
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.joined import Member
from cocl_jax.methods.networks import build_network

_BATCHES_PER_LOOKUP = 16  # in the cache


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureEncoder(Encoder):
    keeps_views_apart: bool = False  # side by side, in place of their mean

    _EXTRACTOR = extractor.FeatureExtractor

    @property
    def last_layer(self) -> None:
        return None

    @functools.cached_property
    def members(self) -> dict[Member, "FeatureEncoder"]:
        """Each of the backbones that are joined, as an encoder of its own."""
        model, found = self.network.settings, {}
        for member in joined.members(model.name):
            together = {key: x["backbone"] for key, x in self.weights["variables"].items()}
            own = {key: {"backbone": x} for key, x in joined.part(together, member.name).items()}
            alone = dataclasses.replace(model, name=member.name)
            network = build_network(alone, self.method, self.class_counts)
            found[member] = dataclasses.replace(self, network=network, weights={"variables": own})
        return found or {Member(model.name): self}

    @functools.cached_property
    def width(self) -> int:
        """Of the features. Nothing is compiled to find it."""
        extract = self.extractor(local_placement())
        return jax.eval_shape(extract, self.weights, self.decoder.blank(1)).features.shape[1]

    @functools.cached_property
    def _identity(self) -> str:
        return feature_cache.identity(self.network.settings, extractor.for_score(self.weights))

    def _views(self) -> list[tuple["FeatureEncoder", int]]:
        return [(own, n) for member, own in self.members.items() for n in range(member.views)]

    def _of_view(self, number: int, pixels: np.ndarray) -> np.ndarray:
        return self._forward(joined.view(pixels, number)).features

    def _joined(self, of_each_view: Iterable[np.ndarray]) -> np.ndarray:
        rest = iter(of_each_view)
        own = [[*itertools.islice(rest, member.views)] for member in self.members]
        if self.keeps_views_apart:
            return np.concatenate([*itertools.chain(*own)], axis=-1)
        return np.concatenate([np.mean(x, axis=0) for x in own], axis=-1)

    def of_pixels(self, pixels: np.ndarray) -> Extracted:
        """It passes the cache by."""
        return Extracted(self._joined(own._of_view(n, pixels) for own, n in self._views()))

    def patches(self, pixels: np.ndarray) -> np.ndarray | None:
        return Encoder.patches(next(iter(self.members.values())), pixels)

    def _batches(self, refs: Iterable[ImageRef], in_bulk: bool) -> Iterator[Encoded]:
        size = rows_per_call(images_per_device(self.decoder.size) * jax.local_device_count())
        computations = {
            f"{own._identity}, view {n}": functools.partial(own._of_view, n)
            for own, n in self._views()
        }
        rest = iter(refs)
        while some := [*itertools.islice(rest, _BATCHES_PER_LOOKUP * size)]:
            results = feature_cache.features(some, self.decoder, computations, size)
            errors = [x if isinstance(x, str) else None for x in results]
            rows = [self._joined(x) for x in results if not isinstance(x, str)]
            found = np.stack(rows) if rows else self.nothing().features
            features = np.zeros((len(some), found.shape[1]), np.float32)
            features[[x is None for x in errors]] = found
            yield Encoded([ref.name for ref in some], errors, Extracted(features))
