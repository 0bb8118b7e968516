"""A trained model, ready for images: a decoder, an extractor and a decider."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from cocl_jax import priors
from cocl_jax.conformal import p_values
from cocl_jax.conformal.thresholds import Thresholds
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.data.pipeline import decoding
from cocl_jax.data.sources.inputs import Inputs, as_images
from cocl_jax.errors import UserError
from cocl_jax.inference import feature_cache
from cocl_jax.inference.batching import Batched, images_per_device, local_placement
from cocl_jax.inference.decider import Decider
from cocl_jax.inference.extractor import Extracted, Extractor, Part, Weights
from cocl_jax.inference.fitted import FILE, Fitted
from cocl_jax.methods.base import Method
from cocl_jax.methods.nearest_class import NearestClass
from cocl_jax.methods.networks import build_network
from cocl_jax.models import backbones, pretrained
from cocl_jax.models.backbones.base import Placement
from cocl_jax.runs import config as configs
from cocl_jax.runs import weights
from cocl_jax.runs.files import read_arrays
from cocl_jax.runs.folder import Run
from cocl_jax.runs.settings import Settings
from cocl_jax.runs.trust import Named
from cocl_jax.support import hosts, progress


def weights_in(checkpoint: Mapping[str, Any]) -> Weights:
    return {name: checkpoint[name] for name in ("variables", "detector") if name in checkpoint}


class Prediction(NamedTuple):
    """One image's result.

    Attributes:
        path: the file, or the image's position among the inputs.
        label: the best known class, even when `is_unknown`.
        confidence: that class's probability among the known classes.
        ood_score: larger means more out-of-distribution.
        is_unknown: whether it is past the threshold.
        error: why the image could not be read. If it is set, all but `path` is None.
    """

    path: str
    label: str | None
    confidence: float | None
    ood_score: float | None
    is_unknown: bool | None
    error: str | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """Names an image's class, or calls it unknown. Get one from `fit`, `load` or `from_torch`.

    Its public members are those on the API page. Each method that takes images takes a source
    (such as a folder, an archive or a CSV), a PIL image, an array, or several of those.

    Attributes:
        class_names: (K,), in the order of the logits.
        class_counts: (K,) training images in each class.
    """

    settings: Settings
    class_names: tuple[str, ...]
    class_counts: np.ndarray
    weights: Weights
    fitted: Fitted = dataclasses.field(default_factory=Fitted)
    step: int = 0
    trained_by: Method | None = None  # if a study scores these weights with another method

    def __repr__(self) -> str:
        parts = self.settings.model.name, self.settings.method_name, self.settings.eval.score
        return "<Classifier of {} classes: {}, {}, score {}>".format(len(self.class_names), *parts)

    def __getstate__(self) -> dict[str, Any]:
        """Without what was compiled, so that it can go to another process."""
        return {field.name: vars(self)[field.name] for field in dataclasses.fields(self)}

    @classmethod
    def load(cls, workdir: str | os.PathLike[str], method_file: Named = None) -> "Classifier":
        """Opens a run's newest checkpoint. It needs none of the run's data, and writes nothing.

        Args:
            workdir: the run's folder, on a disk or in a bucket.
            method_file: the Python file of the run's own method, backbone or detector, or a list
                of them, if you have not trained with them. They are executed.
        """
        run = Run.open(workdir, method_file)
        restored = weights.newest(run.path)
        if restored is None:
            raise UserError(f"{workdir} has no checkpoint yet. Let its training run longer.")
        step, arrays = restored
        classifier = dataclasses.replace(cls.from_arrays(run, arrays), step=step)
        stored = read_arrays(run.path / FILE)
        if str(stored.pop("fitted_for", "")) != classifier.identity:
            return classifier
        fitted = Fitted.from_arrays(stored, classifier.decider.detector)
        return dataclasses.replace(classifier, fitted=fitted)

    @classmethod
    def from_arrays(cls, run: Run, arrays: Mapping[str, Any]) -> "Classifier":
        return cls(run.settings, run.class_names, run.class_counts, weights_in(arrays))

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
        zeros = np.zeros(len(counts), np.float32)
        fitted = Fitted(thresholds=Thresholds(zeros, zeros[0], zeros, np.array(False)))
        return cls(settings, names, counts, {"variables": variables}, fitted)

    def own_head(self) -> "Classifier":
        """With the network's last layer, even if the run replaces that after training."""
        own = dataclasses.replace(self.settings.eval, head="network")
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, eval=own))

    @property
    def identity(self) -> str:
        """What stored thresholds must have been fitted for."""
        settings = self.settings.eval
        rebalanced = ", rebalanced" * settings.rebalance
        head = f", {settings.head}" * settings.fits_head
        rule = ", p-values" * (settings.thresholds != "pools")
        score = settings.score.rpartition(":")[2]  # a user's file may move
        return f"step {self.step}, {score}, {settings.acceptance}{rebalanced}{head}{rule}"

    def build_extractor(self, placement: Placement, **changes: Any) -> Extractor:
        """In float32 unless the backbone says not, so that a verdict is the same on any device."""
        model, method = self.settings.model, self.settings.method
        if backbones.find(model.name).predicts_in_float32:
            changes["dtype"] = "float32"
        model = dataclasses.replace(model, **changes)
        network = build_network(model, self.trained_by or method, self.class_counts, placement)
        return Extractor(network, method, self.settings.eval.fits_head)

    @functools.cached_property
    def decider(self) -> Decider:
        settings, counts = self.settings, self.class_counts
        drawn = priors.drawn_counts(counts, settings.feed.balance)
        method = NearestClass() if settings.eval.fits_head else settings.method
        return Decider(method, counts, drawn, settings.eval, self.fitted)

    @functools.cached_property
    def _forward(self) -> Batched:
        size = images_per_device(self.settings.decoder.size)
        return Batched(self.build_extractor(local_placement()), self.weights, size)

    def _batches(self, refs: Iterable[ImageRef]) -> Iterator[tuple[decoding.Decoded, Extracted]]:
        for batch in self.settings.decoder.batches(refs, self._forward.size):
            outputs = self._forward(batch.pixels)
            if not all(np.isfinite(x).all() for x in jax.tree.leaves(outputs)):
                raise UserError(
                    "The network's outputs are not finite. Most likely it trained for too few "
                    "steps for its BatchNorm statistics to settle, or diverged. Train it for "
                    "longer, or with a larger batch or a lower train.learning_rate."
                )
            yield batch, outputs

    def _joined(self, pieces: list[Extracted]) -> Extracted:
        pieces = pieces or [self._forward(self.settings.decoder.blank(0))]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)

    @functools.cached_property
    def _features_identity(self) -> str:
        variables = self.weights.get("detector", self.weights["variables"])
        return feature_cache.identity(self.settings.model, variables)

    def _computed(self, refs: list[ImageRef], bar: tqdm) -> tuple[Extracted, list[str | None]]:
        pieces, problems = [], []
        for batch, outputs in self._batches(refs):
            pieces.append(outputs)
            problems += batch.errors
            bar.update(len(batch.names))
        return self._joined(pieces), problems

    def _cached(self, refs: list[ImageRef], bar: tqdm) -> tuple[Extracted, list[str | None]]:
        width = len(self.weights["variables"]["params"]["classifier"]["kernel"])
        features = np.zeros((len(refs), width), np.float32)
        problems: list[str | None] = [None] * len(refs)
        for row, result in feature_cache.features(
            refs,
            self.settings.decoder,
            lambda pixels: self._forward(pixels).features,
            self._features_identity,
            4 * self._forward.size,
        ):
            if isinstance(result, str):
                problems[row] = result
            else:
                features[row] = result
            bar.update()
        return Extracted(None, None, features, features), problems

    def extract(self, images: ImageSet, role: str) -> Part:
        """The network's outputs for a set's readable images, each from exactly one host."""
        mine = images.take(hosts.my_rows(len(images)))
        with progress.bar(f"Scoring {role}", len(mine)) as bar:
            get = self._cached if self.settings.eval.fits_head else self._computed
            outputs, problems = get(mine.refs, bar)
        outputs = jax.tree.map(hosts.concatenate, outputs)
        problems = [problem for part in hosts.collect(problems) for problem in part]
        limit = self.settings.decoder.max_unreadable
        readable, part = (
            decoding.readable_rows(images, problems, role, limit),
            Part(images, outputs),
        )
        return part if readable.all() else part.take(readable)

    def _of_each(self, images: Inputs, get: Callable[[Extracted], Any]) -> np.ndarray:
        rows = []
        for batch, outputs in self._batches(as_images(images, self.settings.sets.sources)):
            for name, error in zip(batch.names, batch.errors, strict=True):
                if error:
                    raise UserError(f"Cannot read {name}: {error}")
            rows.append(get(outputs))
        return np.concatenate(rows) if rows else get(self._joined([]))

    def logits(self, images: Inputs) -> np.ndarray:
        """The network's logits, before calibration.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N, K+1) with the outlier class last, or (N, K) for a method that has none.
        """
        if self.settings.eval.fits_head:
            self.require_thresholds()
        return self._of_each(images, lambda outputs: self.decider.with_logits(outputs).logits)

    def embed(self, images: Inputs) -> np.ndarray:
        """The backbone's features, as the detectors see them.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N, D) float32, in the order of `predict`'s rows.
        """
        return self._of_each(images, lambda outputs: outputs.features)

    def require_thresholds(self) -> None:
        if not self.fitted.thresholds:
            raise UserError(
                f"This run has no thresholds for its checkpoint of step {self.step}. "
                "Let its training finish, or run `cocl evaluate` on it."
            )

    def require_verdicts(self) -> None:
        """Refuses a model that could never say "unknown"."""
        self.require_thresholds()
        thresholds, acceptance = self.fitted.thresholds, self.settings.eval.acceptance
        assert thresholds
        limits = (
            self.fitted.reference.limit(acceptance) if self.fitted.reference else thresholds.limits
        )
        if not np.isfinite(limits).all():
            raise UserError(
                f"{p_values.too_few(int(thresholds.counts.sum()), acceptance)} Lower the "
                "acceptance, or train again with more photos, from more than one time or place in "
                "each class."
            )

    def _require_p_values(self) -> None:
        self.require_thresholds()
        if not self.fitted.reference:
            raise UserError(
                "This run has fixed thresholds and no p-values. Repeat its training command with "
                "--config.eval.thresholds=p_values, which trains nothing again."
            )

    def with_acceptance(self, acceptance: float) -> "Classifier":
        """The same model at another operating point. It needs no data, and changes no file.

        Args:
            acceptance: the fraction of known images to accept, from 0.5 to 0.999.
        """
        if not 0.5 <= acceptance <= 0.999:
            raise UserError(f"The acceptance is {acceptance:g}, but must be between 0.5 and 0.999.")
        if acceptance == self.settings.eval.acceptance:
            return self
        self._require_p_values()
        other = dataclasses.replace(self.settings.eval, acceptance=acceptance)
        changed = dataclasses.replace(self, settings=dataclasses.replace(self.settings, eval=other))
        changed.require_verdicts()
        return changed

    def p_value(self, images: Inputs) -> np.ndarray:
        """The fraction of known images that look at least as unfamiliar, with classes alike.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N,). An image is unknown if this is at most 1 less the acceptance.
        """
        self._require_p_values()
        return self._of_each(images, lambda outputs: self.decider.compiled(outputs).p_value)

    def rows(self, inputs: Inputs) -> Iterator[tuple[Prediction, float | None]]:
        """Each image's prediction and p-value."""
        self.require_verdicts()
        for batch, outputs in self._batches(as_images(inputs, self.settings.sets.sources)):
            nothing = [None] * len(batch.names)
            columns = (nothing if x is None else x.tolist() for x in self.decider.compiled(outputs))
            for name, error, label, *rest, p in zip(
                batch.names, batch.errors, *columns, strict=True
            ):
                if error:
                    yield Prediction(name, None, None, None, None, error), None
                else:
                    yield Prediction._make([name, self.class_names[label], *rest, None]), p

    def predict_iter(self, inputs: Inputs) -> Iterator[Prediction]:
        """Like `predict`, but holds only one batch in memory."""
        return (prediction for prediction, _ in self.rows(inputs))

    def predict(self, inputs: Inputs) -> list[Prediction]:
        """Each image's class, OOD score and verdict.

        Args:
            inputs: the images. One that cannot be read gets a row with only its `error`.

        Returns:
            One `Prediction` for each, in order.
        """
        return list(self.predict_iter(inputs))
