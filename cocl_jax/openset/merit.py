"""How well some features serve a labelled set, by cross-validation."""

import numpy as np

from cocl_jax.openset import discriminant, folds

_FOLDS = 5


def merit(features: np.ndarray, labels: np.ndarray, groups: np.ndarray | None) -> float:
    """The mean of class-balanced accuracy and AUROC, from 0 to 1. NaN if nothing can be held out.

    For the AUROC each row is also a stranger, to the head less that row's own class.
    """
    if not (masks := folds.split(labels, groups, _FOLDS)):
        return np.nan

    def fold(mask: np.ndarray) -> np.ndarray:
        return discriminant.fit(features[~mask], labels[~mask])(features[mask])

    logits = np.concatenate(folds.each(fold, masks, len(labels)))
    truth = np.concatenate([labels[mask] for mask in masks])
    sizes = np.bincount(truth)[truth]
    weights = 1 / (sizes + 5) / (1 / (sizes + 5)).sum()  # a very small class says less
    known = logits.max(axis=1)
    strange = np.where(truth[:, None] == np.arange(logits.shape[1]), -np.inf, logits).max(axis=1)
    auroc = weights @ (known[:, None] > strange) @ weights
    return float(weights @ (logits.argmax(axis=1) == truth) + auroc) / 2
