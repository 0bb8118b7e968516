"""Fits a classifier again with more images, from the features that it has kept of the others."""

from typing import TYPE_CHECKING

import numpy as np

from cocl_jax.classifier import album, fitting
from cocl_jax.classifier.examples import Examples, Rows
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import ImageSet, class_order, comparable
from cocl_jax.data.pipeline import splits
from cocl_jax.errors import UserError
from cocl_jax.openset import folds

if TYPE_CHECKING:
    from cocl_jax.classifier.classifier import Classifier


def _unused(wanted: np.ndarray, taken: set[str]) -> np.ndarray:
    """Images from memory are named by position, so two calls would give the same names."""
    names = []
    for name in wanted:
        while name in taken:
            name += "'"
        names.append(name)
        taken.add(name)
    return np.array(names, object)


def _without(rows: Rows, new: Rows) -> Rows:
    """An image that is given again has only its new role and class. Its features tell it."""
    closest = np.full(len(rows.names), np.inf)
    for features in new.features:
        near = np.flatnonzero(abs(rows.features[:, 0] - features[0]) < 1e-2)
        gaps = abs(rows.features[near] - features).max(axis=1)
        closest[near] = np.minimum(closest[near], gaps)
    return rows.take(closest > 1e-4 * abs(new.features).max())


def _grown(examples: Examples, new: Rows) -> Examples:
    examples = examples._replace(**{k: _without(x, new) for k, x in examples.by_role.items()})  # type: ignore[arg-type]
    old = examples.train
    new = new._replace(
        groups=new.photos + old.groups.max(initial=0) + 1,
        photos=new.photos + old.photos.max(initial=0) + 1,
    )
    train = Rows(*map(np.concatenate, zip(old, new, strict=True)))
    return examples._replace(train=train.take(np.argsort(train.labels, kind="stable")))


def refitted(classifier: "Classifier", examples: Examples, names: tuple[str, ...]) -> "Classifier":
    counts = np.bincount(examples.train.labels, minlength=len(names))
    fitted = fitting.of_estimator(fitting.open_set(classifier.settings.eval, examples))
    kept = classifier.kept._replace(examples=examples)
    changed = {"class_names": names, "class_counts": counts, "fitted": fitted, "metrics": None}
    return classifier.changed(**changed, kept=kept)


def add(classifier: "Classifier", images: ImageSet) -> "Classifier":
    settings = classifier.settings
    if not (settings.eval.fits_head and classifier.examples.is_untrained):
        raise UserError(
            "A trained network cannot take new images without training. Train it again with "
            "them, as in --config.data.train=OLD,NEW, or use --config=photos."
        )
    spelt = {comparable(name): name for name in classifier.class_names}
    images = splits.labelled(images, "The call of add")
    given = [spelt.get(comparable(x), x) for x in images.classes() if x]
    is_new = not {*given} <= {*classifier.class_names}
    names = class_order([*classifier.class_names, *given]) if is_new else classifier.class_names
    part = classifier.encoder.extract(images.relabelled(given, names), "new")
    images = part.images
    photos = near_copies.find(images, settings.decoder.pixel_rules).photos
    new = Rows.of(part)._replace(photos=photos)
    numbers, examples = np.array([*map(names.index, classifier.class_names)]), classifier.examples
    train, held_out = (x._replace(labels=numbers[x.labels]) for x in examples[:2])
    new = new._replace(names=_unused(new.names, {*_without(train, new).names}))
    examples = _grown(examples._replace(train=train, held_out=held_out), new)

    present, labels = np.unique(examples.train.labels, return_inverse=True)
    train = examples.train._replace(labels=labels)  # a class may have been renamed as a whole
    held_out = examples.held_out.take(np.isin(examples.held_out.labels, present))
    held_out = held_out._replace(labels=np.searchsorted(present, held_out.labels))
    if examples.finds_groups:
        alike = folds.groups_of(train.features, labels, train.photos)
        train = train._replace(groups=alike)
    examples = examples._replace(train=train, held_out=held_out)
    grown = refitted(classifier, examples, tuple(names[label] for label in present))
    thumbnails = {
        name: album.thumbnail(settings.decoder.resized(ref.read()), lossless=True)
        for name, ref in zip(new.names, images.refs, strict=True)
    }
    kept = grown.kept._replace(thumbnails={**grown.kept.thumbnails, **thumbnails})
    return grown.changed(kept=kept)
