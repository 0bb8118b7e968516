"""The public face of a model: all that users call on it."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import lazy_loader
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from cocl_jax.classifier import bursts, explaining, export, extractor, storage
from cocl_jax.classifier.encoder import Encoder
from cocl_jax.classifier.head import DiscriminantHead, build_head
from cocl_jax.classifier.model import Model, Prediction
from cocl_jax.data import contents, image_set
from cocl_jax.data.sources.inputs import Inputs, as_images, labelled, require_no_splits, roots
from cocl_jax.encoders import backbones, pretrained
from cocl_jax.errors import UserError, log
from cocl_jax.methods.base import build_network
from cocl_jax.openset import calibration, drift, p_values
from cocl_jax.runs import config as configs, folder, model_file
from cocl_jax.runs.settings import Settings
from cocl_jax.support.python_files import Named

_Path = str | os.PathLike[str]
adding = lazy_loader.load("cocl_jax.classifier.adding", suppress_warning=True)  # slow to import


class Classifier(Model):
    """Names an image's class, or calls it unknown. Get one from `fit`, `load` or `from_torch`.

    It never changes: a method such as `add` gives a new one. Each method that takes images takes a
    source (such as a folder, an archive or a CSV), a PIL image, an array, an image file's bytes, an
    open file, a table's row, or several of those, such as a DataFrame. For an image that cannot be
    read, those that return an array raise a `UserError`.

    Attributes:
        class_names: (K,), in the order of the logits.
        class_counts: (K,) training images in each class.
        metrics: its figures from when it was made, as in `metrics.json`. None if it has none.
        checksum: of its weights, head and threshold. Figures give it as their `model`.
    """

    def __repr__(self) -> str:
        parts = self.settings.model.name, self.settings.method_name, self.settings.eval.score
        return "<Classifier of {} classes: {}, {}, score {}>".format(len(self.class_names), *parts)

    @classmethod
    def load(cls, workdir: _Path, method_file: Named = None) -> "Classifier":
        """Opens a `.cocl` file or a run's folder, on a disk or in a bucket. It needs no data.

        `method_file` is the Python file of its own method, backbone or detector, or a list of
        them, if you have not trained with them. They are executed.
        """
        return storage.load(cls, folder.StoredRun.open(workdir, method_file), {})

    def save(self, path: _Path, *, thumbnails: bool = False, overwrite: bool = False) -> None:
        """Writes one file that `load`, and every command's `--workdir`, can open.

        It holds the weights, the calibration, the settings, the metrics, and the training images'
        features and hashes, as safetensors and JSON. It does not say where your images lie.

        Args:
            path: its name, which ends in `.cocl`.
            thumbnails: whether it also holds a small copy of each training image, with its file's
                name, and features of their patches, for `explain`. By default it holds no image.
            overwrite: whether to replace a file that cocl did not write, or that has changed since.
        """
        self.require_verdicts()
        storage.save(self, os.fspath(path), overwrite, thumbnails)

    def export(self, path: _Path, *, int8: bool = False, overwrite: bool = False) -> None:
        """Writes one file, as `cocl export` does.

        Args:
            path: ends in `.onnx` or `.stablehlo`, for use without this package, or in `.cocl`.
            int8: whether an ONNX file's transformer multiplies in 8 bits. The head and the
                threshold are then fitted again on that arithmetic, which needs the training images.
            overwrite: as in `save`.
        """
        if int8 and not os.fspath(path).lower().endswith(".onnx"):
            raise UserError("Only an ONNX file can have 8 bits. End the name in .onnx.")
        if os.fspath(path).lower().endswith(model_file.SUFFIX):
            self.save(path, overwrite=overwrite)
        else:
            export.export(self, os.fspath(path), overwrite, int8)

    @classmethod
    def from_torch(
        cls,
        state_dict: Mapping[str, Any],
        class_counts: ArrayLike,
        class_names: Sequence[str] | None = None,
    ) -> "Classifier":
        """Opens a checkpoint of COCL's authors. PyTorch is not needed.

        With no held-out images to set thresholds by, it calls an image unknown when the outlier
        class has more than half of the calibrated probability.

        Args:
            state_dict: the entry `model` of their `latest.pth`, as NumPy arrays.
            class_counts: (K,) training images in each class.
            class_names: (K,). By default, the classes' numbers.
        """
        (variables, config), counts = backbones.from_authors(state_dict), np.asarray(class_counts)
        settings = Settings.of(configs.resolve(config | {"method": {"name": "ocl", "tau": 1}}, {}))
        backbone = {collection: tree["backbone"] for collection, tree in variables.items()}
        pretrained.require_fit(backbone, settings.model)
        outputs = len(variables["params"].get("classifier", {}).get("bias", ()))
        names = tuple(map(str, range(len(counts)) if class_names is None else class_names))
        if not outputs - 1 == len(counts) == len(names) or counts.min() <= 0:
            raise UserError(
                f"These weights have {outputs} outputs, the last for outliers. Give {outputs - 1} "
                "positive class counts, and as many class names if any."
            )
        network = build_network(settings.model, settings.method, counts)
        encoder = Encoder(network, {"variables": variables}, settings.decoder, counts)
        fixed = calibration.fixed(np.zeros(len(counts), np.float32))
        head = dataclasses.replace(build_head(settings, counts), calibration=fixed)
        return cls(settings, names, head.suited(encoder), head)

    @functools.cached_property
    def explainer(self) -> explaining.Explainer:
        return explaining.Explainer(self)

    def _require_p_values(self) -> None:
        if not self.has_p_values:
            raise UserError(
                "This model has fixed thresholds and no p-values. If it is a run, repeat its "
                "training command, which calibrates it and trains nothing again."
            )

    def with_acceptance(self, acceptance: float) -> "Classifier":
        """The same model, set to accept this fraction of known images. It needs no data.

        The result has no `metrics`, since they were measured at the other threshold.
        """
        if not 0 < acceptance < 1:
            raise UserError(f"The acceptance is {acceptance:g}, but must be between 0 and 1.")
        if acceptance == self.settings.eval.acceptance:
            return self
        self._require_p_values()
        settings = self.settings.changed({"eval.acceptance": acceptance})
        head = dataclasses.replace(self.head, acceptance=acceptance)
        changed = dataclasses.replace(self, settings=settings, head=head)
        changed.require_verdicts()
        return changed

    def cost_curve(
        self, unknown: Inputs, miss_cost: float, unknown_share: float = 0.5
    ) -> p_values.CostCurve:
        """What each acceptance would cost, and the best one, to give to `with_acceptance`.

        Args:
            unknown: at least ten images of no known class. Any that the model has learnt from,
                or that cannot be read, are left out.
            miss_cost: of accepting an unknown image, where rejecting a known one costs 1.
            unknown_share: the fraction of the images in use that will be unknown.
        """
        self._require_p_values()
        images, outputs = self.encoder.extract(contents.hashed(self._listed(unknown)), "unknown")
        if (is_learnt := self.has_learnt(images)).any():
            log.warning("%d images that the model learnt from are left out.", is_learnt.sum())
        found = self.head.judge(outputs)[0].p_value[~is_learnt]
        lowest = float(self.calibration.reference.levels.min())
        return p_values.cost_curve(found, lowest, miss_cost, unknown_share)

    def add(self, images: Inputs, labels: ArrayLike | None = None) -> "Classifier":
        """A new classifier with more images, of new classes or old ones. It needs no old image.

        The head and its calibration are fitted again on the features that were kept, so the result
        is that of `fit` on all the images with the same encoders. A trained network cannot do this.

        Args:
            images: N of them. Without `labels`, a source that has classes.
            labels: (N,) class names, or one name for all. An image that the model already has, or
                a copy of one, takes its new label.
        """
        given = labelled(images, labels, self.settings.sets.sources, "add")
        return adding.add(self, given, roots(images, self.settings.sets.sources))

    def select(self, images: Inputs, count: int = 30) -> list[int]:
        """The rows of a new site's images, in `predict`'s order, that are most worth labelling."""
        return adding.select(self, self._listed(images), count)

    def adapt(self, images: Inputs, labels: Mapping[int, str | None] | None = None) -> "Classifier":
        """A new classifier for the camera or light of these images. It needs no old image.

        Args:
            images: twenty or more from the site, of known classes and strangers alike.
            labels: for the rows from `select`, a class's name, or None for a stranger. Without
                them the acceptance is not assured.
        """
        require_no_splits(images, self.settings.sets.sources)
        return adding.adapt(self, self._listed(images), labels or {})

    def _listed(self, images: Inputs) -> image_set.ImageSet:
        return image_set.ImageSet.of([*as_images(images, self.settings.sets.sources)])

    def explain(self, images: Inputs) -> list[explaining.Explanation]:
        """Each image's result, its nearest training images, and where it is unlike its class."""
        self.require_verdicts()
        return [*self.explainer(self._listed(images).refs)]

    @property
    def sees_drift(self) -> bool:
        return self.calibration.usual is not None

    def drift(self, predictions: Iterable[Prediction]) -> drift.Drift:
        """Tests whether twenty images or more look less familiar than known ones do."""
        if (usual := self.calibration.usual) is None:
            raise UserError(
                "This model has kept no held-out p-values to compare with. Repeat its training "
                "command, with data.calibration if it holds no images out."
            )
        numbers = {name: label for label, name in enumerate(self.class_names)}
        pairs = ((x.p_value, numbers[x.label]) for x in predictions if x.label is not None)
        found = np.fromiter(pairs, (float, 2))
        return drift.test(found[:, 0], found[:, 1].astype(int), usual)

    def _of_each(self, images: Inputs, get: Callable[[extractor.Extracted], Any]) -> np.ndarray:
        rows = []
        for names, errors, outputs in self.encoder.batches(self._listed(images).refs):
            for name, error in zip(names, errors, strict=True):
                if error:
                    raise UserError(f"Cannot read {name}: {error}")
            rows.append(get(outputs))
        return np.concatenate(rows or [get(self.encoder.nothing())])

    def embed(self, images: Inputs) -> np.ndarray:
        """(N, D) float32: the encoder's features, in the order of `predict`'s rows."""
        return self._of_each(images, lambda outputs: outputs.features)

    def logits(self, images: Inputs) -> np.ndarray:
        """(N, K) logits before calibration, or (N, K+1) with an outlier class last."""
        if isinstance(self.head, DiscriminantHead):  # which has none until it is fitted
            self.require_verdicts()
        return self._of_each(images, lambda outputs: self.head.logits(outputs).raw)

    def predict_proba(self, images: Inputs) -> np.ndarray:
        """(N, K) calibrated probabilities of `class_names`. A row's largest is its `confidence`."""
        self.require_verdicts()
        return softmax(self._of_each(images, lambda x: self.head.judge(x)[1].for_label), axis=1)

    def p_value(self, images: Inputs) -> np.ndarray:
        """(N,): the class-balanced fraction of known images that look at least as unfamiliar.

        An image is unknown if `p_value <= 1 - acceptance`.
        """
        self._require_p_values()
        return self._of_each(images, lambda outputs: self.head.judge(outputs)[0].p_value)

    def predict_iter(self, inputs: Inputs) -> Iterator[Prediction]:
        """Like `predict`, but holds only one batch in memory."""
        self.require_verdicts()
        for batch in self.encoder.batches(as_images(inputs, self.settings.sets.sources)):
            yield from self.rows(batch)

    def predict(self, inputs: Inputs, groups: str | None = None) -> list[Prediction]:
        """Each image's class, OOD score and verdict, in order, or else why it cannot be read.

        With `groups`, the frames of a burst share one verdict. It is "auto", or a regular
        expression that finds the burst's name in a path.
        """
        if groups is None:
            return list(self.predict_iter(inputs))
        refs, paths = self._listed(inputs).refs, roots(inputs, self.settings.sets.sources)
        return bursts.shared(self.predict(refs), bursts.names_of(self, refs, groups, paths))
