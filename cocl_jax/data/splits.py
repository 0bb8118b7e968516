"""Cuts, splits and relabels sets of images, without reading any."""

import dataclasses
import unicodedata
from collections import defaultdict

import numpy as np

from cocl_jax import priors
from cocl_jax.data.image_set import NO_LABEL, ImageSet, comparable, is_integer
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import partition

FOR_A_MEAN = 30_000  # outliers, at most


def labelled(images: ImageSet, source: str) -> ImageSet:
    """The images that have a class. Refuses a source that has no classes."""
    has_label = images.labels != NO_LABEL
    if not has_label.any():
        raise UserError(
            f"{source} has no classes. Use a folder for each class (photos/robin/1.jpg), a CSV "
            "with `path` and `label` columns (or name the second as data.label_column), a list of "
            "`path label` lines, or a labelled .npz."
        )
    if not has_label.all():
        stray = [ref.name for ref in images.take(~has_label).refs]
        log.warning("%d images have no class and are left out: %s.", len(stray), some(stray))
    return images.take(has_label)


def without_empty_classes(images: ImageSet) -> ImageSet:
    filled = images.counts() > 0
    if filled.all():
        return images
    names = np.array(images.class_names)
    log.warning("Classes with no usable image are left out: %s.", some(names[~filled], 10))
    labels = (np.cumsum(filled, dtype=np.int32) - 1)[images.labels]
    return dataclasses.replace(images, labels=labels, class_names=tuple(names[filled].tolist()))


def require_every_class(readable: ImageSet) -> None:
    if lost := np.array(readable.class_names)[readable.counts() == 0].tolist():
        raise UserError(f"No image of {some(lost)} can be read. Mend or remove the class.")


def warn_of_twins(class_names: tuple[str, ...]) -> None:
    """Names are kept as typed, so `Robin` and `robin.` are two classes, probably by mistake."""
    spellings = defaultdict(list)
    for name in class_names:
        spellings[unicodedata.normalize("NFKC", name).casefold().strip(" .")].append(repr(name))
    if twins := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        log.warning("These count as different classes: %s. Rename any that are one.", some(twins))


def long_tailed(images: ImageSet, imbalance: float) -> ImageSet:
    """Keeps the first images of each class, fewer and fewer from the largest class down."""
    counts = images.counts()
    wanted = priors.long_tailed_counts(counts.max(), len(counts), imbalance)
    order = priors.by_falling_count(counts)
    if short := [images.class_names[label] for label in order[counts[order] < wanted]]:
        raise UserError(
            f"data.imbalance={imbalance:g} needs more images than there are of {some(short)}. "
            "Raise it, or set it to none."
        )
    if not wanted[-1]:
        message = "data.imbalance=%g leaves the rarest class empty. Lower it to %d or less."
        log.warning(message, imbalance, counts.max() - 1)
    rows = [np.flatnonzero(images.labels == c)[:n] for c, n in zip(order, wanted, strict=True)]
    return images.take(np.sort(np.concatenate(rows)))


def _parts_by_group(images: ImageSet, fractions: list[float], seed: int) -> np.ndarray:
    assert images.groups is not None
    labels, groups, rest = images.labels, images.groups, len(fractions)
    room = np.maximum([*fractions, 1 - sum(fractions)], 1e-9)
    part = partition.by_group(labels, groups, room.tolist(), seed)
    for label in np.unique(labels):
        if rest not in part[labels == label]:
            names, sizes = np.unique(groups[labels == label], return_counts=True)
            part[groups == names[sizes.argmax()]] = rest
    for empty in np.setdiff1d(np.flatnonzero(fractions), part):  # every group was too large for it
        names, sizes = np.unique(groups[part == rest], return_counts=True)
        for rows in (groups == name for name in names[np.argsort(sizes, kind="stable")]):
            if np.isin(labels[rows], labels[(part == rest) & ~rows]).all():
                part[rows] = empty
                break
    return part


def stratified(images: ImageSet, fractions: list[float], seed: int) -> list[ImageSet]:
    """A held-out set for each fraction, then the rest. Every class keeps an image in the rest."""
    if any(fractions) and images.groups is not None and len(set(images.groups)) < len(images):
        part = _parts_by_group(images, fractions, seed)
        return [images.take(part == index) for index in range(len(fractions) + 1)]
    rng = np.random.default_rng(seed)
    part = np.full(len(images), len(fractions))
    for label in range(len(images.class_names)):
        rows = rng.permutation(np.flatnonzero(images.labels == label))
        start = 0
        for index, fraction in enumerate(fractions):
            size = min(int(fraction * len(rows) + 0.5), max(len(rows) - 1 - start, 0))
            part[rows[start : start + size]] = index
            start += size
    return [images.take(part == index) for index in range(len(fractions) + 1)]


def balanced_rows(labels: np.ndarray, balance: float) -> np.ndarray:
    """Every row, with those of the smaller classes repeated up to `priors.drawn_counts`."""
    counts = np.bincount(labels)
    extra = priors.drawn_counts(counts, balance) - counts
    repeats = [np.resize(np.flatnonzero(labels == c), size) for c, size in enumerate(extra)]
    return np.concatenate([np.arange(len(labels)), *repeats]).astype(np.int32)


def at_most(images: ImageSet, count: int, seed: int = 0) -> ImageSet:
    if len(images) <= count:
        return images
    return images.take(np.sort(np.random.default_rng(seed).permutation(len(images))[:count]))


def with_classes(images: ImageSet, class_names: tuple[str, ...], source: str) -> ImageSet:
    """Relabels held-out images by the training classes, matched by name."""
    index = {comparable(name): label for label, name in enumerate(class_names)}
    if all(map(is_integer, images.class_names)) and not any(map(is_integer, class_names)):
        raise UserError(
            f"The classes of {source} are numbers, and those of training are names. Use the "
            "names, or give the file that names the numbers as data.class_names."
        )
    mapping = np.array([index.get(comparable(n), NO_LABEL) for n in images.class_names], np.int32)
    strangers = np.array(images.class_names)[(mapping == NO_LABEL) & (images.counts() > 0)]
    if len(strangers):
        raise UserError(
            f"{source} has classes that training lacks: {some(strangers, 10)}. Rename them, add "
            "them to the training images, or move them to a set of their own in data.ood."
        )
    matched = dataclasses.replace(images, labels=mapping[images.labels], class_names=class_names)
    if absent := np.array(class_names)[matched.counts() == 0].tolist():
        log.warning("%s has no image of: %s.", source, some(absent, 10))
    return matched
