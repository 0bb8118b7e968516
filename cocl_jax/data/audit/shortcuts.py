"""Whether outliers differ from known images in ways that have nothing to do with what they show.

A network learns such a difference first, and then misses unknown images that lack it.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from cocl_jax.data import decoding, image_io, splits
from cocl_jax.data.image_set import ImageSet

WARNING_AUROC = 80.0  # images of other classes from one source reach 60 to 75 by content alone
_SAMPLE = 500  # of each side, which gives an AUROC to about two points
_FEWEST = 50
_BANDS = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])


class Shortcut(NamedTuple):
    auroc: float  # of all the cues together, in percent
    by_cue: dict[str, float]

    @property
    def is_likely(self) -> bool:
        return self.auroc >= WARNING_AUROC

    def __str__(self) -> str:
        figure = f"Low-level statistics tell outliers from known images at AUROC {self.auroc:.0f}"
        if not self.is_likely:
            return f"{figure}, where 50 is chance: no sign of a shortcut."
        cue = max(self.by_cue, key=self.by_cue.__getitem__)
        return (
            f"{figure} ({cue} alone: {self.by_cue[cue]:.0f}). The model may learn that shortcut. "
            "Take outliers from the same camera or source, and save them in the same way."
        )


def _cues(pixels: np.ndarray, stored_size: tuple[int, int]) -> dict[str, np.ndarray]:
    rgb = pixels / 255
    grey = rgb.mean(axis=-1)
    frequency = np.arange(len(grey)) / len(grey)
    band = np.digitize(np.maximum(frequency[:, None], frequency), _BANDS).ravel()

    def spectrum(plane: np.ndarray) -> np.ndarray:
        power = np.square(fft.dctn(plane - plane.mean(), norm="ortho")).ravel()
        return np.log(np.bincount(band, power, len(_BANDS) + 1) + 1e-6)

    steps = np.abs(np.diff(grey, axis=0)).mean(axis=1) + np.abs(np.diff(grey, axis=1)).mean(axis=0)
    at_block_edge = np.arange(len(steps)) % 8 == 7  # JPEG works in blocks of 8
    blockiness = np.log((steps[at_block_edge].sum() + 1e-6) / (steps.sum() + 1e-6))
    return {
        "sharpness and noise": spectrum(grey),
        "compression": np.append(np.diff(spectrum(rgb[..., 0] - rgb[..., 2])), blockiness),
        "colour": np.append(rgb.mean(axis=(0, 1)), [grey.std(), np.ptp(rgb, axis=-1).mean()]),
        "size": np.log(stored_size),
    }


def _measure(images: ImageSet, decoder: decoding.Decoder) -> list[dict[str, np.ndarray]]:
    def cues(raw: image_io.Raw) -> dict[str, np.ndarray]:
        return _cues(decoder.resized(raw), image_io.size_of(raw, decoder.pixel_rules))

    results = (decoding.attempt(ref, cues) for ref in splits.at_most(images, _SAMPLE).refs)
    return [result for result in results if not isinstance(result, str)]


def find(known: ImageSet, outliers: ImageSet, decoder: decoding.Decoder) -> Shortcut | None:
    """Cross-validated, on a sample of each side as the network sees it. None if too few."""
    if not outliers:
        return None
    # scikit-learn is slow to import.
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import StratifiedKFold, cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    sides = _measure(known, decoder), _measure(outliers, decoder)
    if min(map(len, sides)) < _FEWEST:
        return None
    rows, is_outlier = sides[0] + sides[1], np.repeat([0, 1], list(map(len, sides)))
    cues = {name: np.stack([row[name] for row in rows]) for name in rows[0]}

    def auroc(x: np.ndarray) -> float:
        model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500))
        folds = StratifiedKFold(shuffle=True, random_state=0)
        areas = cross_val_score(model, x, is_outlier, cv=folds, scoring="roc_auc")
        return 100 * float(areas.mean())

    return Shortcut(auroc(np.hstack(list(cues.values()))), {k: auroc(x) for k, x in cues.items()})
