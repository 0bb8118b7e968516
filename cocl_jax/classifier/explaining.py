"""Why an image got its class and verdict: its nearest training images, and a heat map.

As in PatchCore (Roth et al., CVPR 2022), that is each patch's distance from those of the class.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from cocl_jax.classifier.model import Bank, Model, Prediction, Rows
from cocl_jax.data import image_io, image_set
from cocl_jax.openset.discriminant import Discriminant, unit

_ALL_IMAGES, _ALL_PATCHES = 400, 20_000  # of all the classes together
_CLASSES, _OF_EACH = 3, 3
_LONGEST_SIDE = 1024


def _spread_rows(z: np.ndarray, count: int) -> np.ndarray:
    """Of rows of unit length, the most central, and then always the farthest from those taken."""
    rows, nearness = [int((z @ z.mean(axis=0)).argmax())], np.full(len(z), -np.inf)
    while len(rows) < min(count, len(z)):
        nearness = np.maximum(nearness, z @ z[rows[-1]])
        nearness[rows[-1]] = np.inf
        rows.append(int(nearness.argmin()))
    return np.array(rows)


def _bank_of(patches: np.ndarray, classes: int) -> Bank:
    """From the (N, rows, columns, D) patches of a few images of one of so many classes."""
    z = unit(patches.reshape(-1, patches.shape[-1]))
    owners = np.arange(len(z)) * len(patches) // len(z)
    kept = _spread_rows(z, int(np.clip(_ALL_PATCHES // classes, 32, 1024)))
    is_other = owners[:, None] != owners[kept]
    distances = 1 - np.where(is_other, z @ z[kept].T, 0).max(axis=1)
    usual = np.quantile(distances, [0.95]).clip(1e-3)
    return Bank(z[kept].astype(np.float16), usual.astype(np.float32))


class Neighbor(NamedTuple):
    """A training image.

    Attributes:
        path: its file. A saved model says only its class and its number in that class.
        label: its class. None for an outlier, or an unlabelled image that was taken for one.
        similarity: the cosine between its features and the explained image's, from -1 to 1.
    """

    path: str
    label: str | None
    similarity: float


class Explanation(NamedTuple):
    """Why one image got its result.

    Attributes:
        prediction: as `predict` gives it. If that has an `error`, the other two are empty.
        neighbors: the three nearest training images in each of its three best classes, from the
            best class down and the nearest first. If it is more like the model's outliers than like
            any class, the three nearest of those follow.
        heatmap: (H, W), over the upright image, shrunk to 1,024 pixels if it is larger. It is high
            where the image is unlike its best class; 95% of that class's own patches lie below 1.
            None if the class's training images are gone, or the backbone has no patches.
    """

    prediction: Prediction
    neighbors: list[Neighbor]
    heatmap: np.ndarray | None


def _laid_over(heat: np.ndarray, size: tuple[int, int], rule: str) -> np.ndarray:
    scale = min(1, _LONGEST_SIDE / max(size))
    width, height = (max(1, round(side * scale)) for side in size)
    seen, whole = (width, height), Image.new("F", (width, height))
    if fraction := image_io.CROP_FRACTIONS[rule]:
        seen = (side := max(1, round(fraction * min(seen)))), side
    corner = (width - seen[0]) // 2, (height - seen[1]) // 2
    whole.paste(Image.fromarray(heat).resize(seen, Image.Resampling.BILINEAR), corner)
    return np.array(whole)


class Explainer:
    def __init__(self, model: Model) -> None:
        self._model, self._banks = model, dict(model.banks)  # by class, as far as they were needed

    def _placed(self, features: np.ndarray) -> np.ndarray:
        head = self._model.head.learned
        return unit(head.whitened(features) if isinstance(head, Discriminant) else features)

    @functools.cached_property
    def _training(self) -> np.ndarray:
        return self._placed(self._model.examples.train.features)

    def _bank(self, label: int) -> Bank | None:
        model, train = self._model, self._model.examples.train
        name, classes = model.class_names[label], len(model.class_names)
        if name not in self._banks and len(rows := np.flatnonzero(train.labels == label)):
            count = int(np.clip(_ALL_IMAGES // classes, 2, 16))
            chosen = train.take(rows[_spread_rows(self._training[rows], count)])
            pixels = [x for x in model.originals.pixels(chosen) if x is not None]
            if pixels and (found := model.encoder.patches(np.stack(pixels))) is not None:
                self._banks[name] = _bank_of(found, classes)
        return self._banks.get(name)

    def all_banks(self) -> dict[str, Bank]:
        names = enumerate(self._model.class_names)
        return {name: bank for label, name in names if (bank := self._bank(label))}

    def _neighbors(self, features: np.ndarray, classes: np.ndarray) -> Iterator[Neighbor]:
        train, names = self._model.examples.train, self._model.class_names
        similarities = self._training @ self._placed(features)
        for label in classes:
            rows = np.flatnonzero(train.labels == label)
            for row in rows[np.argsort(-similarities[rows])[:_OF_EACH]]:
                yield Neighbor(train.names[row], names[label], float(similarities[row].clip(-1, 1)))

    @functools.cached_property
    def _strangers(self) -> Rows:
        rows = self._model.examples.outliers.followed_by(self._model.examples.unlabeled)
        return rows.take(self._are_like_outliers(rows.features))

    def _are_like_outliers(self, features: np.ndarray) -> np.ndarray:
        head = self._model.head.learned
        if not isinstance(head, Discriminant):
            return np.zeros(len(features), bool)
        return head(features).argmax(axis=1) == len(head.means)

    def _near_strangers(self, features: np.ndarray) -> Iterator[Neighbor]:
        if self._are_like_outliers(features[None])[0]:
            similarities = self._placed(self._strangers.features) @ self._placed(features)
            for row in np.argsort(-similarities)[:_OF_EACH]:
                yield Neighbor(self._strangers.names[row], None, float(similarities[row]))

    def _heatmap(self, ref: image_set.ImageRef, label: int) -> np.ndarray | None:
        if not (known := self._bank(label)):
            return None
        encoder, raw = self._model.encoder, ref.read()
        own = encoder.patches(encoder.decoder.resized(raw)[None])
        assert own is not None
        size = image_io.size_of(raw, encoder.decoder.pixel_rules)
        distances = 1 - (unit(own[0]) @ known.patches.astype(np.float32).T).max(axis=-1)
        heat = gaussian_filter(distances.clip(0) / known.usual, len(distances) / 11, mode="nearest")
        return _laid_over(heat, size, encoder.decoder.rule)

    def __call__(self, refs: list[image_set.ImageRef]) -> Iterator[Explanation]:
        model, rest = self._model, iter(refs)
        for batch in model.encoder.batches(refs):
            ranks = np.argsort(-model.head.judge(batch.outputs)[1].for_label, axis=1)
            for row, x, best in zip(model.rows(batch), batch.outputs.features, ranks, strict=True):
                ref = next(rest)
                if row.error:
                    yield Explanation(row, [], None)
                else:
                    neighbors = [*self._neighbors(x, best[:_CLASSES]), *self._near_strangers(x)]
                    yield Explanation(row, neighbors, self._heatmap(ref, best[0]))
