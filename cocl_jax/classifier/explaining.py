"""Why an image got its class and verdict: its nearest training images, and a heat map."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image

from cocl_jax.classifier import patches
from cocl_jax.data import image_io
from cocl_jax.data.image_set import ImageRef
from cocl_jax.openset.discriminant import unit

if TYPE_CHECKING:
    from cocl_jax.classifier.classifier import Classifier, Prediction

_CLASSES, _OF_EACH = 3, 3
_LONGEST_SIDE = 1024


class Neighbor(NamedTuple):
    """A training image.

    Attributes:
        path: its file. A saved model says only its class and its number in that class.
        label: its class.
        similarity: the cosine between its features and the explained image's, from -1 to 1.
    """

    path: str
    label: str
    similarity: float


class Explanation(NamedTuple):
    """Why one image got its result.

    Attributes:
        prediction: as `predict` gives it. If that has an `error`, the other two are empty.
        neighbors: the three nearest training images in each of its three best classes, from the
            best class down and the nearest first.
        heatmap: (H, W), over the upright image, shrunk to 1,024 pixels if it is larger. It is high
            where the image is unlike its best class; 95% of that class's own patches lie below 1.
            None if the class's training images are gone, or the backbone has no patches.
    """

    prediction: "Prediction"
    neighbors: list[Neighbor]
    heatmap: np.ndarray | None


def _laid_over(heat: np.ndarray, size: tuple[int, int], rule: str) -> np.ndarray:
    scale = min(1, _LONGEST_SIDE / max(size))
    width, height = (max(1, round(side * scale)) for side in size)
    seen, whole = (width, height), Image.new("F", (width, height))
    if rule == "center_crop":
        seen = (side := max(1, round(image_io.CENTER_CROP_FRACTION * min(seen)))), side
    corner = (width - seen[0]) // 2, (height - seen[1]) // 2
    whole.paste(Image.fromarray(heat).resize(seen, Image.Resampling.BILINEAR), corner)
    return np.array(whole)


@dataclasses.dataclass(frozen=True, eq=False)
class Explainer:
    classifier: "Classifier"
    banks: dict[str, patches.Bank]  # by class, as far as they have been needed

    def _placed(self, features: np.ndarray) -> np.ndarray:
        head = self.classifier.fitted.head
        return unit(head.whitened(features) if head else features)

    @functools.cached_property
    def _training(self) -> np.ndarray:
        return self._placed(self.classifier.examples.train.features)

    def bank(self, label: int) -> patches.Bank | None:
        classifier, train = self.classifier, self.classifier.examples.train
        name, classes = classifier.class_names[label], len(classifier.class_names)
        if name not in self.banks and len(rows := np.flatnonzero(train.labels == label)):
            count = patches.images_for_a_bank(classes)
            chosen = train.names[rows[patches.spread_rows(self._training[rows], count)]]
            pixels = [x for x in map(classifier.album.pixels, chosen) if x is not None]
            if pixels and (found := classifier.encoder.patches(np.stack(pixels))) is not None:
                self.banks[name] = patches.bank(found, classes)
        return self.banks.get(name)

    def _neighbors(self, features: np.ndarray, classes: np.ndarray) -> Iterator[Neighbor]:
        train, names = self.classifier.examples.train, self.classifier.class_names
        similarities = self._training @ self._placed(features)
        for label in classes:
            rows = np.flatnonzero(train.labels == label)
            for row in rows[np.argsort(-similarities[rows])[:_OF_EACH]]:
                yield Neighbor(train.names[row], names[label], float(similarities[row].clip(-1, 1)))

    def __call__(self, refs: list[ImageRef]) -> Iterator[Explanation]:
        classifier, decoder = self.classifier, self.classifier.settings.decoder
        rest = iter(refs)
        for batch in classifier.encoder.batches(refs):
            ranks = np.argsort(-classifier.decider.correct(batch.outputs).for_label, axis=1)
            rows = classifier.rows(batch)
            for row, features, best in zip(rows, batch.outputs.features, ranks, strict=True):
                ref, heatmap = next(rest), None
                if row.error:
                    yield Explanation(row, [], None)
                    continue
                if known := self.bank(best[0]):
                    own = classifier.encoder.patches(decoder.resized(raw := ref.read())[None])
                    assert own is not None
                    size = image_io.size_of(raw, decoder.pixel_rules)
                    heatmap = _laid_over(patches.heat(own[0], known), size, decoder.rule)
                yield Explanation(row, [*self._neighbors(features, best[:_CLASSES])], heatmap)
