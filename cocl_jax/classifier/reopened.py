"""A stored run or a saved model that is opened to be judged, perhaps with other settings."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cocl_jax.classifier import storage
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.data import contents, datasets, decoding, groups
from cocl_jax.data.image_set import NOTHING, ImageSet
from cocl_jax.data.manifest import Dataset, Manifest
from cocl_jax.errors import UserError, log, some
from cocl_jax.runs import config as configs, folder, model_file, settings
from cocl_jax.runs.settings import Settings

_FITTED_ON = ("calibration", "unlabeled")


def _is_at_hand(images: ImageSet) -> bool:
    tried = images.refs[:: 1 + len(images) // 5]
    return not tried or any(decoding.attempt(ref, lambda _: True) is True for ref in tried)


@dataclasses.dataclass(frozen=True)
class Reopened:
    """A stored run or a saved model, as `cocl evaluate` opens it from its flags.

    Attributes:
        settings: its own, with the command's changes.
        every_score: whether `--score=all` was given.
    """

    stored: folder.StoredRun
    settings: Settings
    output: str | None = None
    overwrite: bool = False
    every_score: bool = False

    @classmethod
    def open(
        cls,
        workdir: Any,
        changes: Mapping,
        method_file: Any = None,
        step: Any = None,
        **options: Any,
    ) -> "Reopened":
        stored = folder.StoredRun.open(workdir, method_file, step)
        changed = Settings.of(configs.pin_paths(configs.resolve(stored.config, changes)))
        if fixed := sorted(changes.keys() - settings.FREE_ON_RESUME):
            raise UserError(f"Training has settled {some(fixed)}. To change that, train a new run.")
        if idle := [x for x in changes if settings.is_for_training(x) or x == "model.pretrained"]:
            raise UserError(f"{some(idle)} has no effect on an evaluation. Leave it out.")
        return cls(stored, changed, **options)

    @functools.cached_property
    def manifest(self) -> Manifest | None:
        if model_file.is_one(self.stored.path):
            return None
        try:
            return self.stored.manifest(self.settings.sets)
        except UserError as error:
            log.warning("Going on without the training images. %s", error)
            return None

    @functools.cached_property
    def _stored_sets(self) -> Dataset:
        names = self.stored.class_names
        nothing = dataclasses.replace(NOTHING, class_names=names)
        if not self.manifest:
            return Dataset(nothing)
        return self.manifest.dataset(self.settings.sets, names)

    @functools.cached_property
    def own_model(self) -> Classifier:
        values = configs.flatten(self.settings.config)
        places = {key: values[key] for key in settings.PATH_KEYS | settings.MACHINE_KEYS}
        places["data.max_unreadable"] = values["data.max_unreadable"]
        model = storage.load(Classifier, self.stored, places)
        if model.learnt or not self.manifest:
            return model
        learnt = datasets.learnt(self._stored_sets, self.settings.sets)
        return dataclasses.replace(model, learnt=learnt).with_metrics(model.metrics)

    def _new_sources(self) -> list[str]:
        own, now = self.stored.config.data, self.settings.config.data
        return [role for role in _FITTED_ON if own[role] != now[role]]

    @property
    def changes_model(self) -> bool:
        is_other = self.stored.step is not None or self.settings.eval != self.stored.settings.eval
        return is_other or bool(self._new_sources())

    def load(self) -> Classifier:
        """Its model, at the acceptance that is asked for if it needs no new fit for that."""
        model = self.own_model
        if model.head.calibration and model.has_p_values:
            return model.with_acceptance(self.settings.eval.acceptance)
        return model

    def needs_fit(self, model: Classifier, data: Dataset) -> bool:
        """Whether the settings ask for another model, or this one cannot be judged as it is."""
        has_test = data.test or (model.kept and model.kept.out_of_fold)
        is_changed = model.settings.eval != self.settings.eval or self._new_sources()
        return bool(is_changed or not (has_test and model.head.calibration))

    def _labelled(self, role: str) -> ImageSet:
        data, stored = self.settings.sets, self.stored
        images, source = datasets.open_labelled(data, role), data.by_role[role]
        images = datasets.with_classes(images, stored.class_names, stored.renamed, source)
        return contents.hashed(images)

    def test_images(self) -> ImageSet:
        data, stored = self.settings.sets, self._stored_sets
        test = stored.test
        if data.test:
            given = self._labelled("test")
            is_same = [*given.hashes, *given.labels] == [*test.hashes, *test.labels]
            if test and not is_same:
                log.warning("These test images are not those that the run began with.")
            test = dataclasses.replace(given, groups=test.groups) if is_same else given
        elif not self.manifest:
            raise UserError("This model holds no images. Add --config.data.test=SOURCE.")
        test = dataclasses.replace(test, is_benchmark=data.is_the_papers(data.test))
        return groups.with_seen(stored.train, test)

    def read(self) -> Dataset:
        """Its test and OOD sets. The images that it learnt from are found by its manifest."""
        data, sets = self.settings.sets, self._stored_sets
        sets = dataclasses.replace(sets, test=self.test_images(), learnt=self.own_model.learnt)
        if "calibration" in self._new_sources():
            given = self._labelled("calibration") if data.calibration else NOTHING
            unseen = given.take(~groups.seen_in(sets.train, given))
            sets = dataclasses.replace(sets, calibration=unseen)
        if "unlabeled" in self._new_sources():
            pool = datasets.open_unlabeled(data, [sets.train, sets.calibration])
            sets = dataclasses.replace(sets, unlabeled=pool)
        if self._new_sources():
            sets = dataclasses.replace(sets, learnt=datasets.learnt(sets, data))
        if (self.every_score or self.changes_model) and not all(map(_is_at_hand, sets.learnt_from)):
            log.warning("Going on without the training images, which are gone or have changed.")
            sets = Dataset(sets.train.take(np.arange(0)), sets.test, learnt=sets.learnt)
        return datasets.with_ood(sets, data)
