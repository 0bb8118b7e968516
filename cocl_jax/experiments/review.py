"""Reviews a run's verdicts on new images, and its training labels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.extractor import EncodedSet, Extracted
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.data.sources import corrections, inputs
from cocl_jax.encoders import pretrained
from cocl_jax.errors import UserError, log
from cocl_jax.openset import findings, folds
from cocl_jax.reports.review import Finding, Review
from cocl_jax.support import buckets

_BORDERLINE = 48
_EXAMPLES = 4


def _training(run: Reopened, is_needed: bool) -> EncodedSet | None:
    try:
        manifest = run.stored.manifest(run.settings.sets)
        images = manifest.labelled(run.settings.sets, run.stored.class_names)
        return run.own_model.encoder.extract(images, "training")
    except UserError as error:
        if is_needed:
            message = f"With no new images, there are only the labels to review. {error}"
            raise UserError(message) from error
        log.warning("Going on without the training images. %s", error)
        return None


def _unbiased(classifier: Classifier, train: EncodedSet) -> tuple[EncodedSet, str | None]:
    """Features that were not learnt from these labels, where there are such."""
    settings, encoder = classifier.settings, classifier.encoder
    if not encoder.step:
        return train, None
    if not settings.model.pretrained:
        return train, "This network has learnt these labels, wrong ones too, so it doubts few."
    backbone = pretrained.load_backbone(settings.model, settings.sets.sources.may_download)
    variables = encoder.weights["variables"]
    original = {name: variables[name] | {"backbone": x} for name, x in backbone.items()}
    untrained = dataclasses.replace(encoder, weights={"variables": variables | original})
    return untrained.extract(train.images, "training"), None


def _wrong_labels(train: EncodedSet, earlier: corrections.Corrections) -> list[Finding]:
    images, features = train.images, train.outputs.features
    settled = corrections.matching(images, earlier)
    present, labels = np.unique(images.labels, return_inverse=True)
    groups: Any = images.groups if images.group_names else folds.look_alikes(features, labels)
    margins, suggested = findings.doubts(features, labels, groups)
    rows = [x for x in np.argsort(-margins)[: (margins > 0).sum()] if not settled[x]]
    names = np.array(images.class_names, object)
    given, likelier = names[images.labels], names[present[suggested]]
    return [Finding(images.refs[x], "label", None, given[x], likelier[x]) for x in rows]


def _examples(train: EncodedSet) -> dict[str, ImageSet]:
    """The images nearest to the centre of each class."""
    found = {}
    for label in np.unique(train.images.labels):
        images, outputs = train.take(train.images.labels == label)
        distances = np.square(outputs.features - np.median(outputs.features, axis=0)).sum(axis=1)
        found[images.class_names[label]] = images.take(np.argsort(distances)[:_EXAMPLES])
    return found


def _verdicts(classifier: Classifier, new: EncodedSet, train: EncodedSet | None) -> list[Finding]:
    features, refs = new.outputs.features, new.images.refs
    decision, _ = classifier.head.judge(new.outputs)
    oddness = decision.ood_score if decision.p_value is None else -decision.p_value
    order = np.lexsort((-decision.ood_score, -oddness))
    rejected, accepted = (order[decision.is_unknown[order] == x] for x in (True, False))
    known = (train.outputs.features, train.images.labels) if train else (features[:0], order[:0])
    numbers, names = findings.clusters(features[rejected], *known), classifier.class_names
    found, best = [], [names[label] for label in decision.label]
    for number in np.unique(numbers).tolist():
        rows = rejected[numbers == number]
        nearest = names[np.bincount(decision.label[rows]).argmax()]
        found += [Finding(refs[x], "rejected", number, best[x], nearest) for x in rows]
    borderline = accepted[:_BORDERLINE]
    return found + [Finding(refs[x], "borderline", None, best[x], best[x]) for x in borderline]


def _new_images(run: Reopened, sources: Sequence[str]) -> list[ImageRef]:
    paths = [buckets.absolute(x) if buckets.exists(x) else x for x in sources]
    return [*inputs.as_images(paths, run.settings.sets.sources)]


def ask(run: Reopened, sources: Sequence[str], budget: int) -> Review:
    """The photos of a new site that are most worth labelling."""
    model, refs = run.own_model, _new_images(run, sources)
    asked = [refs[row] for row in model.select(refs, budget)]
    best = [str(row.label) for row in model.predict(asked)]
    found = [Finding(ref, "asked", None, "", x) for ref, x in zip(asked, best, strict=True)]
    rows = model.examples.train
    train = ImageSet(model.originals.refs(rows), rows.labels, model.class_names, rows.labels < 0)
    examples = _examples(EncodedSet(train, Extracted(rows.features)))
    rules = model.settings.decoder.pixel_rules
    return Review(str(run.stored.path), model.class_names, 0, found, examples, [], [], rules)


def gather(run: Reopened, sources: Sequence[str]) -> Review:
    classifier = run.own_model
    classifier.require_verdicts()
    data, found, notes = classifier.settings.sets, [], []
    refs = _new_images(run, sources)
    if not sources and data.unlabeled:
        refs = data.sources.open(data.unlabeled, "train").refs
    try:
        earlier = data.corrected
    except UserError as error:
        earlier = {}
        notes.append(f"The saved file will lack this run's earlier corrections. {error}")
    train = _training(run, is_needed=not refs)
    distinct = ImageSet.of([*{ref.name: ref for ref in refs}.values()])
    if new := corrections.without(distinct, earlier):
        found += _verdicts(classifier, classifier.encoder.extract(new, "new"), train)
    if len(new) < len(distinct):
        notes.append("New images that an earlier round corrected are at the end of the page.")
    if train:
        unbiased, note = _unbiased(classifier, train)
        found += _wrong_labels(unbiased, earlier)
        notes += [note] if note else []
    else:
        notes.append("The training images were not found, so their labels are not reviewed.")
    examples, name = _examples(train) if train else {}, str(run.stored.path)
    located = corrections.locate([row.path for row in earlier.values()], data.sources)
    corrected = tuple(
        Finding(located[key]._replace(name=row.path), "corrected", None, row.label, row.label)
        for key, row in earlier.items()
        if key in located
    )
    about, rules = (name, classifier.class_names, len(new)), classifier.settings.decoder.pixel_rules
    return Review(*about, found, examples, [*earlier.values()], notes, rules, corrected)
