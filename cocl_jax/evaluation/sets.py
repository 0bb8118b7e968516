"""The images that an evaluation needs."""

import dataclasses
import functools
import itertools
import logging

import numpy as np

from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import ImageSet, MissingData
from cocl_jax.data.pipeline import groups, splits
from cocl_jax.data.sources.names import is_named
from cocl_jax.errors import UserError
from cocl_jax.runs.folder import Run
from cocl_jax.support import buckets

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Sets:
    test: ImageSet
    ood: dict[str, ImageSet]
    missing: tuple[str, ...]  # OOD sets that the config names, but that are not there
    train: ImageSet | None = None
    calibration: ImageSet | None = None
    unlabeled: ImageSet | None = None

    @functools.cached_property
    def unseen_test(self) -> ImageSet:
        """The test images of which training has no copy, and nothing of the same group."""
        trained = set(contents.identities(self.train.refs if self.train else []))
        is_copy = np.array([x in trained for x in contents.identities(self.test.refs)], bool)
        is_seen = False if self.test.is_seen is None else self.test.is_seen
        return self.test.take(~(is_copy | is_seen))


def _with_pool(sets: Sets, data: datasets.SetSettings) -> Sets:
    """An image that is learnt from without its label is neither labelled too, nor tested on."""
    if (pool := datasets.open_unlabeled(data)) is None:
        return sets
    labelled = [ref for x in (sets.train, sets.calibration) if x for ref in x.refs]
    seen, own, is_new = {*contents.identities(labelled)} - {""}, contents.identities(pool.refs), []
    for identity in own:
        is_new.append(identity not in seen)
        seen |= {identity} - {""}
    if not any(is_new):
        _log.warning("data.unlabeled has no image that is not labelled too, so it adds nothing.")
        return sets
    if not all(is_new):
        _log.info("%d unlabelled images repeat others, and are left out.", is_new.count(False))
    learnt = {*itertools.compress(own, is_new)} - {""}

    def untouched(images: ImageSet, name: str) -> ImageSet:
        is_learnt = np.array([x in learnt for x in contents.identities(images.refs)], bool)
        if images and is_learnt.all():
            raise UserError(f"data.unlabeled has every image of {name}. Test on other images.")
        if is_learnt.any():
            _log.info("%s loses %d images that data.unlabeled has too.", name, is_learnt.sum())
        return images.take(~is_learnt)

    test, ood = (
        untouched(sets.test, "The test set"),
        {k: untouched(x, k) for k, x in sets.ood.items()},
    )
    return dataclasses.replace(sets, test=test, ood=ood, unlabeled=pool.take(np.array(is_new)))


def around(known: datasets.Known, data: datasets.SetSettings) -> Sets:
    ood, missing = datasets.open_ood(data)
    return _with_pool(Sets(known.test, ood, tuple(missing), known.train, known.calibration), data)


def _known_again(run: Run, data: datasets.SetSettings) -> datasets.Known:
    own = run.settings.sets  # other held-out sets must not change how the images split
    is_gone = not all(
        x and (is_named(x) or buckets.exists(x)) for x in own.sources.parts(own.calibration)
    )
    calibration = data.calibration if is_gone else own.calibration
    as_split = dataclasses.replace(data, test=own.test and data.test, calibration=calibration)
    known, _ = datasets.open_for_training(as_split, with_outliers=False)
    if not contents.are_same(
        run.fingerprints, contents.fingerprints("train", known.train), "train"
    ):
        raise MissingData(
            f"The training images changed since {run.path} began. Put them back, or give "
            "images that it has not trained on as --config.data.test."
        )
    if data.calibration == as_split.calibration:
        return known
    given = datasets.open_labelled(data, "calibration")
    given = splits.with_classes(given, run.class_names, data.calibration)
    return dataclasses.replace(known, calibration=given.take(~groups.seen_in(known.train, given)))


def reopen(run: Run, data: datasets.SetSettings, wants_training: bool) -> Sets:
    """A finished run's sets. Its training images are opened only if something needs them."""
    if not data.test:  # the test images were split off the training images
        return around(_known_again(run, data), data)
    given = datasets.open_labelled(data, "test")
    test = splits.with_classes(given, run.class_names, data.test)
    found = contents.fingerprints("test", test)
    if "test" in run.fingerprints and not contents.are_same(run.fingerprints, found, "test"):
        _log.warning("These test images are not those that the run began with.")
    ood, missing = datasets.open_ood(data)
    sets = Sets(test, ood, tuple(missing))
    may_overlap = test.groups is not None or (
        data.plan.find_groups and (data.calibration or data.plan.calibration_share)
    )
    if not (data.train and (wants_training or may_overlap)):
        return sets
    try:
        known = _known_again(run, data)
    except UserError as error:
        _log.warning("Going on without the training images. %s", error)
        return sets
    test = known.test if run.settings.sets.test else test  # which knows what training has seen
    whole = dataclasses.replace(sets, test=test, train=known.train, calibration=known.calibration)
    try:
        return _with_pool(whole, data)
    except MissingData as error:  # a head that was fitted without them would be another model
        _log.warning("Going on without the training images. %s", error)
        return dataclasses.replace(sets, test=test)


def are_the_papers(sets: Sets, data: datasets.SetSettings, paper_ood: str) -> bool | None:
    """Whether the OOD sets are the benchmark's. None if the config is not one of the paper's."""
    if not paper_ood:
        return None
    sources = data.sources
    ours, papers = (
        sorted(sources.absolute(sources.chosen(x)) for x in sources.named(listed).values())
        for listed in (data.ood, paper_ood)
    )
    # A built-in set is its publisher's, and not the benchmark's list.
    return ours == papers and not sets.missing and not any(map(is_named, ours))
