"""A network with its weights and preprocessing: from images to features, and any logits."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cocl_jax.classifier.batching import Batched, images_per_device, jitted, local_placement
from cocl_jax.classifier.extractor import EncodedSet, Extracted, Extractor, Weights
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.data.pipeline import decoding
from cocl_jax.encoders import backbones, feature_cache
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.encoders.backbones.joined import Member
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method
from cocl_jax.methods.networks import build_network
from cocl_jax.runs.settings import Settings
from cocl_jax.support import allocator, hosts, progress

_BATCHES_PER_LOOKUP = 16  # in the cache
# Equal networks share one program, so that validation, evaluation and a study's runs compile once.
_shared = functools.lru_cache(maxsize=4)(jitted)


def _rows_per_call(size: int) -> int:
    """An accelerator gets several batches at once, so that one travels while one is computed."""
    return size if jax.default_backend() == "cpu" else 4 * size


class Encoded(NamedTuple):
    """A batch. The outputs of an image that has an error mean nothing."""

    names: list[str]
    errors: list[str | None]
    outputs: Extracted


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    settings: Settings
    class_counts: np.ndarray
    weights: Weights
    trained_by: Method
    keeps_views_apart: bool = False  # side by side, in place of their mean

    def extractor(self, placement: Placement, **changes: Any) -> Extractor:
        """In float32 unless the backbone says not, so that a verdict is the same on any device."""
        settings = self.settings
        if backbones.of(settings.model).predicts_in_float32:
            changes["dtype"] = "float32"
        model = dataclasses.replace(settings.model, **changes)
        network = build_network(model, self.trained_by, self.class_counts, placement)
        return Extractor(network, settings.method, settings.eval.fits_head)

    @functools.cached_property
    def _batched(self) -> Batched:
        size = images_per_device(self.settings.decoder.size)
        return Batched(_shared(self.extractor(local_placement())), self.weights, size)

    def batched(self, in_bulk: bool) -> Batched:
        """`in_bulk` is for whole sets, which suit a larger batch."""
        return self._batched.resized(images_per_device(self.settings.decoder.size, in_bulk))

    def _forward(self, pixels: np.ndarray, in_bulk: bool = False) -> Extracted:
        outputs = self.batched(in_bulk)(pixels)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(outputs)):
            raise UserError(
                "The network's outputs are not finite. Most likely it trained for too few "
                "steps for its BatchNorm statistics to settle, or diverged. Train it for "
                "longer, or with a larger batch or a lower train.learning_rate."
            )
        return outputs

    @functools.cached_property
    def members(self) -> dict[Member, "Encoder"]:
        """Each of the backbones that are joined, as an encoder of its own."""
        model, found = self.settings.model, {}
        for member in joined.members(model.name):
            together = {key: x["backbone"] for key, x in self.weights["variables"].items()}
            own = {key: {"backbone": x} for key, x in joined.part(together, member.name).items()}
            alone = dataclasses.replace(model, name=member.name)
            found[member] = dataclasses.replace(
                self,
                settings=dataclasses.replace(self.settings, model=alone),
                weights={"variables": own},
            )
        return found or {Member(model.name): self}

    @functools.cached_property
    def _identity(self) -> str:
        variables = self.weights.get("detector", self.weights["variables"])
        return feature_cache.identity(self.settings.model, variables)

    def _of_view(self, number: int, pixels: np.ndarray) -> np.ndarray:
        return self._forward(joined.view(pixels, number)).features

    def _joined(self, of_each_view: Iterable[np.ndarray]) -> np.ndarray:
        rest = iter(of_each_view)
        own = [[*itertools.islice(rest, member.views)] for member in self.members]
        if self.keeps_views_apart:
            return np.concatenate([*itertools.chain(*own)], axis=-1)
        return np.concatenate([np.mean(x, axis=0) for x in own], axis=-1)

    def _views(self) -> list[tuple["Encoder", int]]:
        return [(own, n) for member, own in self.members.items() for n in range(member.views)]

    def of_pixels(self, pixels: np.ndarray) -> Extracted:
        """For uint8 images of the decoder's size. It passes the cache by."""
        if not self.settings.eval.fits_head:
            return self._forward(pixels)
        features = self._joined(own._of_view(n, pixels) for own, n in self._views())
        return Extracted(None, None, features, features)

    def nothing(self) -> Extracted:
        """The outputs of no image."""
        return self.of_pixels(self.settings.decoder.blank(0))

    @functools.cached_property
    def width(self) -> int:
        """Of the features. Nothing is compiled to find it."""
        blank = self.settings.decoder.blank(1)
        return jax.eval_shape(
            self.extractor(local_placement()), self.weights, blank
        ).features.shape[1]

    @functools.cached_property
    def _batched_patches(self) -> Batched:
        return Batched(jitted(self.extractor(local_placement()).patches), self.weights, 2)

    def patches(self, pixels: np.ndarray) -> np.ndarray | None:
        """(N, rows, columns, D), from the first backbone. None if it has no stages."""
        first = next(iter(self.members.values()))
        return first._batched_patches(pixels) if backbones.of(first.settings.model).stages else None

    def _cached(self, refs: list[ImageRef], size: int) -> Encoded:
        computations = {
            f"{own._identity}, view {n}": functools.partial(own._of_view, n)
            for own, n in self._views()
        }
        results = feature_cache.features(refs, self.settings.decoder, computations, size)
        rows = [self._joined(x) for x in results if not isinstance(x, str)]
        width = len(rows[0]) if rows else self.nothing().features.shape[1]
        errors = [x if isinstance(x, str) else None for x in results]
        features = np.zeros((len(refs), width), np.float32)
        features[[x is None for x in errors]] = np.reshape(rows, (-1, width))
        return Encoded([x.name for x in refs], errors, Extracted(None, None, features, features))

    def batches(self, refs: Iterable[ImageRef], in_bulk: bool = False) -> Iterator[Encoded]:
        with allocator.keeping_freed_memory(jax.default_backend()):
            yield from self._batches(refs, in_bulk)

    def _batches(self, refs: Iterable[ImageRef], in_bulk: bool) -> Iterator[Encoded]:
        decoder = self.settings.decoder
        if not self.settings.eval.fits_head:
            size = _rows_per_call(self.batched(in_bulk).size)
            for names, pixels, errors in decoder.batches(refs, size):
                yield Encoded(names, errors, self._forward(pixels, in_bulk))
            return
        size = _rows_per_call(images_per_device(decoder.size) * jax.local_device_count())
        rest = iter(refs)
        while some := [*itertools.islice(rest, _BATCHES_PER_LOOKUP * size)]:
            yield self._cached(some, size)

    def extract(self, images: ImageSet, role: str) -> EncodedSet:
        return self.extract_each([(role, images)])[0]

    def extract_each(self, sets: Sequence[tuple[str, ImageSet]]) -> list[EncodedSet]:
        """The outputs for the readable images of some sets, each from exactly one host.

        The sets come with their roles. They pass as one, so that only one batch is padded.
        """
        refs = [ref for _, images in sets for ref in images.refs]
        mine, pieces, problems = [refs[row] for row in hosts.my_rows(len(refs))], [], []
        with progress.bar("Scoring", len(mine)) as bar:
            for _, errors, outputs in self.batches(mine, in_bulk=True):
                pieces.append(outputs)
                problems += errors
                bar.update(len(errors))
        pieces = pieces or [self.nothing()]
        if pieces[0].logits is None:  # keep one copy of the features
            pieces = [x._replace(embeddings=None) for x in pieces]
        outputs = jax.tree.map(lambda *parts: hosts.concatenate(np.concatenate(parts)), *pieces)
        if outputs.logits is None:
            outputs = outputs._replace(embeddings=outputs.features)
        problems = [problem for part in hosts.collect(problems) for problem in part]
        found, start, limit = [], 0, self.settings.decoder.max_unreadable
        for role, images in sets:
            rows = slice(start, start + len(images))
            start = rows.stop
            readable = decoding.readable_rows(images, problems[rows], role, limit)
            own = EncodedSet(images, jax.tree.map(operator.itemgetter(rows), outputs))
            found.append(own if readable.all() else own.take(readable))
        return found
