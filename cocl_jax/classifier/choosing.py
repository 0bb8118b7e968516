"""Chooses among joined encoders and their turned views, on the training images alone."""

import dataclasses
import itertools

import numpy as np

from cocl_jax.classifier.encoder import FeatureEncoder
from cocl_jax.data.image_set import ImageSet
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.joined import Member
from cocl_jax.openset import discriminant, folds
from cocl_jax.support import partition

_FOLDS = 5
_SAMPLE, _MOST_OF_A_CLASS, _FEWEST_OF_A_CLASS = 1500, 100, 5
_WORTH = 0.002  # of `cross_validated`, that a further encoder must add
# Turned views mostly help, by less than a small set can measure. So they stay unless they do harm.
_HARM = 0.02


def cross_validated(features: np.ndarray, labels: np.ndarray, groups: np.ndarray | None) -> float:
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
    weights = 1 / (sizes + _FEWEST_OF_A_CLASS)  # a very small class says less
    weights /= weights.sum()
    known = logits.max(axis=1)
    strange = np.where(truth[:, None] == np.arange(logits.shape[1]), -np.inf, logits).max(axis=1)
    auroc = weights @ (known[:, None] > strange) @ weights
    return float(weights @ (logits.argmax(axis=1) == truth) + auroc) / 2


def _apart(encoder: FeatureEncoder, images: ImageSet) -> tuple[ImageSet, dict[Member, np.ndarray]]:
    """The readable images, and their features from each encoder with each number of views."""
    apart = dataclasses.replace(encoder, keeps_views_apart=True)
    images, outputs = apart.extract(images, "training")
    found, start = dict[Member, np.ndarray](), 0
    for (name, most), own in apart.members.items():
        stop = start + most * own.width
        views = outputs.features[:, start:stop].reshape(len(images), most, -1)
        found |= {Member(name, n): views[:, :n].mean(axis=1) for n in joined.VIEWS if n <= most}
        start = stop
    return images, found


def choose(encoder: FeatureEncoder, train: ImageSet, finds_groups: bool) -> str:
    """The name of the best part of this encoder."""
    each = np.clip(_SAMPLE // len(train.class_names), _FEWEST_OF_A_CLASS, _MOST_OF_A_CLASS)
    rows = np.sort(partition.rows_of_each_class(train.labels, each))
    sample = train.take(rows[: 2 * _SAMPLE])  # of very many classes, the first will do
    images, features = _apart(encoder, sample)
    labels, groups = np.unique(images.labels, return_inverse=True)[1], images.groups
    if finds_groups and not images.group_names:
        groups = folds.groups_of(next(iter(features.values())), labels, groups)

    def worth(members: tuple[Member, ...]) -> float:
        joint = np.hstack([features[x] for x in members])
        return cross_validated(joint, labels, groups) - _WORTH * len(members)

    viewed = []
    for name, _ in encoder.members:
        own = [x for x in features if x.name == name]
        worths = [worth((x,)) for x in own] if own[1:] else [0.0]
        viewed.append(own[np.flatnonzero(~np.less(worths, max(worths) - _HARM))[-1]])
    subsets = [x for n in range(len(viewed)) for x in itertools.combinations(viewed, n + 1)]
    return joined.name_of(max(subsets, key=worth))


def note(chosen: str, offered: str) -> str:
    members = joined.members(chosen) or [Member(chosen)]
    words = [f"{x.name} on {x.views} turned views" if x.views > 1 else x.name for x in members]
    return f"Features: {' and '.join(words)}, chosen from {offered} by cross-validation."
