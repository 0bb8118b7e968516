"""A classifier: an encoder, and a head with its calibration."""

import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from cocl_jax import priors
from cocl_jax.classifier import export, storage
from cocl_jax.classifier.album import Album
from cocl_jax.classifier.decider import Decider
from cocl_jax.classifier.encoder import Encoded, Encoder
from cocl_jax.classifier.examples import Examples
from cocl_jax.classifier.explaining import Explainer, Explanation
from cocl_jax.classifier.extractor import Extracted, Weights
from cocl_jax.classifier.fitted import Fitted
from cocl_jax.data.sources.inputs import Inputs, as_images, labelled
from cocl_jax.encoders import backbones, pretrained
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method
from cocl_jax.openset import calibration, costs, drift, p_values
from cocl_jax.openset.costs import CostCurve
from cocl_jax.runs import config as configs
from cocl_jax.runs import model_file
from cocl_jax.runs.folder import Run
from cocl_jax.runs.settings import Settings
from cocl_jax.runs.trust import Named

_log = logging.getLogger(__name__)
_Path = str | os.PathLike[str]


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
        p_value: the class-balanced fraction of known images that look at least as unfamiliar.
        candidates: the fewest classes that hold a known image's own at the rate `eval.coverage`,
            from the likeliest down. None if the model had no held-out images to set that by.
    """

    path: str
    label: str | None
    confidence: float | None
    ood_score: float | None
    is_unknown: bool | None
    error: str | None
    p_value: float | None
    candidates: tuple[str, ...] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """Names an image's class, or calls it unknown. Get one from `fit`, `load` or `from_torch`.

    Its public members are those on the API page. Each method that takes images takes a source
    (such as a folder, an archive or a CSV), a PIL image, an array, an image file's bytes, an open
    file, a table's row, or several of those, such as a DataFrame.

    Attributes:
        class_names: (K,), in the order of the logits.
        class_counts: (K,) training images in each class.
        metrics: its latest evaluation, as in a run's `metrics.json`, or None if it has had none.
    """

    settings: Settings
    class_names: tuple[str, ...]
    class_counts: np.ndarray
    weights: Weights
    fitted: Fitted = dataclasses.field(default_factory=Fitted)
    step: int = 0
    metrics: dict[str, Any] | None = None
    trained_by: Method | None = None  # if a study scores these weights with another method
    kept: storage.Kept = dataclasses.field(default_factory=storage.Kept)

    def __repr__(self) -> str:
        parts = self.settings.model.name, self.settings.method_name, self.settings.eval.score
        return "<Classifier of {} classes: {}, {}, score {}>".format(len(self.class_names), *parts)

    def __getstate__(self) -> dict[str, Any]:
        """Without what was compiled, so that it can go to another process."""
        return {field.name: vars(self)[field.name] for field in dataclasses.fields(self)}

    @classmethod
    def load(cls, workdir: _Path, method_file: Named = None) -> "Classifier":
        """Opens a saved model, or a run's newest checkpoint. It needs no data and no network.

        Args:
            workdir: a `.cocl` file or a run's folder, on a disk or in a bucket.
            method_file: the Python file of its own method, backbone or detector, or a list of them,
                if you have not trained with them. They are executed.
        """
        run = Run.open(workdir, method_file)
        step, checkpoint, arrays, metrics, kept = storage.read(run)
        about = run.settings, run.class_names, run.class_counts
        bare = cls(*about, weights_in(checkpoint), step=step, metrics=metrics, kept=kept)
        if not model_file.is_one(run.path) and str(arrays.get("fitted_for")) != bare.identity:
            return bare
        try:
            fitted = Fitted.from_arrays(arrays, bare.decider.detector)
        except (KeyError, TypeError) as error:
            raise UserError(
                f"The calibration in {workdir} does not fit its detector ({error}). Repeat the "
                "training command, which trains nothing again."
            ) from error
        if (
            fitted.calibration
            and fitted.calibration.counts.any()
            and not fitted.calibration.held_out
        ):
            _log.warning(
                "An earlier version set the threshold of %s on training images, so it may reject "
                "many known images. Repeat its training command, which trains nothing again.",
                workdir,
            )
        return dataclasses.replace(bare, fitted=fitted)

    def save(self, path: _Path, *, thumbnails: bool = False, overwrite: bool = False) -> None:
        """Writes one file that `load`, and every command's `--workdir`, can open.

        It holds the weights, the calibration, the settings, the metrics and the training images'
        features, as safetensors and JSON. It does not say where your images lie.

        Args:
            path: its name, which ends in `.cocl`.
            thumbnails: whether it also holds a small copy of each training image, with its file's
                name, for `cocl explain` to show. By default it holds no image.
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
        fitted = Fitted(calibration=calibration.fixed(np.zeros(len(counts), np.float32)))
        return cls(settings, names, counts, {"variables": variables}, fitted)

    def own_head(self) -> "Classifier":
        """With the network's last layer, even if the run replaces that after training."""
        own = dataclasses.replace(self.settings.eval, head="network")
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, eval=own))

    @property
    def identity(self) -> str:
        """What a stored calibration must have been fitted for."""
        settings = self.settings.eval
        rebalanced = ", rebalanced" * settings.rebalance
        head = f", {settings.head}" * settings.fits_head
        coverage = f", coverage {settings.coverage}" * (settings.coverage != 0.95)
        score = settings.score.rpartition(":")[2]  # a user's file may move
        return f"step {self.step}, {score}, {settings.acceptance}{rebalanced}{head}{coverage}"

    @functools.cached_property
    def encoder(self) -> Encoder:
        method = self.trained_by or self.settings.method
        return Encoder(self.settings, self.class_counts, self.weights, method)

    @functools.cached_property
    def decider(self) -> Decider:
        settings, counts = self.settings, self.class_counts
        drawn = priors.drawn_counts(counts, settings.feed.balance)
        method = Method() if settings.eval.fits_head else settings.method
        return Decider(method, counts, drawn, settings.eval, self.fitted)

    @functools.cached_property
    def album(self) -> Album:
        return Album(self.settings.sets, self.settings.decoder, self.kept.thumbnails)

    @functools.cached_property
    def explainer(self) -> Explainer:
        return Explainer(self, dict(self.kept.banks))

    @property
    def examples(self) -> Examples:
        if self.kept.examples is None:
            raise UserError(
                "This model has not kept its training images' features. If it is a run, repeat its "
                "training command, which stores them and trains nothing again."
            )
        return self.kept.examples

    def changed(self, **fields: Any) -> "Classifier":
        """With these fields replaced. None may bear on the encoder, which is not compiled again."""
        other = dataclasses.replace(self, **fields)
        vars(other)["encoder"] = self.encoder
        return other

    @property
    def has_p_values(self) -> bool:
        return not self._calibration().is_fixed

    def _calibration(self) -> calibration.Calibration:
        if not self.fitted.calibration:
            raise UserError(
                f"This run has no thresholds for its checkpoint of step {self.step}. "
                "Let its training finish, or run `cocl evaluate` on it."
            )
        return self.fitted.calibration

    def require_verdicts(self) -> None:
        """Refuses a model that could never say "unknown"."""
        fitted, acceptance = self._calibration(), self.settings.eval.acceptance
        if not np.isfinite(fitted.limits(acceptance)).all():
            raise UserError(
                f"{p_values.too_few(int(fitted.counts.sum()), acceptance)} Lower the acceptance, "
                "or train again with more photos, from more than one time or place in each class."
            )

    def _require_p_values(self) -> None:
        if not self.has_p_values:
            raise UserError(
                "This model has fixed thresholds and no p-values. If it is a run, repeat its "
                "training command, which calibrates it and trains nothing again."
            )

    def with_acceptance(self, acceptance: float) -> "Classifier":
        """The same model with another threshold. It needs no data, and changes no file.

        The result has no `metrics`, since they were measured at the other threshold.

        Args:
            acceptance: the fraction of known images to accept, between 0 and 1.
        """
        if not 0 < acceptance < 1:
            raise UserError(f"The acceptance is {acceptance:g}, but must be between 0 and 1.")
        if acceptance == self.settings.eval.acceptance:
            return self
        self._require_p_values()
        other = dataclasses.replace(self.settings.eval, acceptance=acceptance)
        settings = dataclasses.replace(self.settings, eval=other)
        changed = self.changed(settings=settings, metrics=None)
        changed.require_verdicts()
        return changed

    def cost_curve(
        self, unknown: Inputs, miss_cost: float, unknown_share: float = 0.5
    ) -> CostCurve:
        """What each acceptance would cost, and the best one, to give to `with_acceptance`.

        Args:
            unknown: at least ten images of no known class, which the model has not learnt from.
            miss_cost: of accepting an unknown image, where rejecting a known one costs 1.
            unknown_share: the fraction of the images in use that will be unknown.
        """
        lowest = float(self._calibration().reference.levels.min())
        return costs.curve(self.p_value(unknown), lowest, miss_cost, unknown_share)

    def add(self, images: Inputs, labels: ArrayLike | None = None) -> "Classifier":
        """A new classifier with more images, of new classes or old ones. It needs no old image.

        The head and its calibration are fitted again on the features that were kept, so the result
        is that of `fit` on all the images with the same encoders. A trained network cannot do this.

        Args:
            images: N of them. Without `labels`, a source that has classes.
            labels: (N,) class names, or one name for all. An image that the model already has
                takes its new label.
        """
        from cocl_jax.classifier import adding  # scikit-learn is slow to import

        return adding.add(self, labelled(images, labels, self.settings.sets.sources, "add"))

    def explain(self, images: Inputs) -> list[Explanation]:
        """Each image's result, its nearest training images, and where it is unlike its class.

        Args:
            images: as for `predict`.
        """
        self.require_verdicts()
        return [*self.explainer([*as_images(images, self.settings.sets.sources)])]

    @property
    def sees_drift(self) -> bool:
        return self._calibration().usual is not None

    def drift(self, predictions: Iterable[Prediction]) -> drift.Drift:
        """Tests whether a batch looks less familiar than known images of the same classes do.

        Args:
            predictions: from `predict`, for twenty images or more.
        """
        if (usual := self._calibration().usual) is None:
            raise UserError(
                "This model has kept no held-out p-values to compare with. Repeat its training "
                "command, with data.calibration if it holds no images out."
            )
        numbers = {name: label for label, name in enumerate(self.class_names)}
        pairs = ((x.p_value, numbers[x.label]) for x in predictions if x.label is not None)
        found = np.fromiter(pairs, (float, 2))
        return drift.test(found[:, 0], found[:, 1].astype(int), usual)

    def _batches(self, images: Inputs) -> Iterator[Encoded]:
        return self.encoder.batches(as_images(images, self.settings.sets.sources))

    def _of_each(self, images: Inputs, get: Callable[[Extracted], Any]) -> np.ndarray:
        rows = []
        for names, errors, outputs in self._batches(images):
            for name, error in zip(names, errors, strict=True):
                if error:
                    raise UserError(f"Cannot read {name}: {error}")
            rows.append(get(outputs))
        return np.concatenate(rows or [get(self.encoder.nothing())])

    def embed(self, images: Inputs) -> np.ndarray:
        """The encoder's features, as the head sees them.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N, D) float32, in the order of `predict`'s rows.
        """
        return self._of_each(images, lambda outputs: outputs.features)

    def logits(self, images: Inputs) -> np.ndarray:
        """The head's logits, before calibration.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N, K+1) with the outlier class last, or (N, K) for a model that has none.
        """
        if self.settings.eval.fits_head:
            self._calibration()
        return self._of_each(images, lambda outputs: self.decider.with_logits(outputs).logits)

    def predict_proba(self, images: Inputs) -> np.ndarray:
        """Calibrated probabilities among the known classes.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N, K), in the order of `class_names`. A row's largest is its `confidence`.
        """
        self._calibration()
        return softmax(self._of_each(images, lambda x: self.decider.correct(x).for_label), axis=1)

    def p_value(self, images: Inputs) -> np.ndarray:
        """The class-balanced fraction of known images that look at least as unfamiliar.

        Args:
            images: N of them. One that cannot be read raises a `UserError`.

        Returns:
            (N,). An image is unknown if `p_value <= 1 - acceptance`.
        """
        self._require_p_values()
        return self._of_each(images, lambda outputs: self.decider.compiled(outputs).p_value)

    def rows(self, batch: Encoded) -> Iterator[Prediction]:
        (names, errors, outputs), classes = batch, self.class_names
        decision, probabilities = self.decider.with_candidates(outputs)
        columns = ([None] * len(names) if x is None else x.tolist() for x in decision)
        for row, (label, *rest, p) in enumerate(zip(*columns, strict=True)):
            if errors[row]:
                yield Prediction(names[row], None, None, None, None, errors[row], None, None)
                continue
            candidates = None
            if probabilities is not None:
                order = np.argsort(-probabilities[row], kind="stable")
                candidates = tuple(
                    classes[x] for x in order[: np.count_nonzero(probabilities[row])]
                )
            yield Prediction._make([names[row], classes[label], *rest, None, p, candidates])

    def predict_iter(self, inputs: Inputs) -> Iterator[Prediction]:
        """Like `predict`, but holds only one batch in memory."""
        self.require_verdicts()
        for batch in self._batches(inputs):
            yield from self.rows(batch)

    def predict(self, inputs: Inputs) -> list[Prediction]:
        """Each image's class, OOD score and verdict.

        Args:
            inputs: the images. One that cannot be read gets a row with only its `error`.

        Returns:
            One `Prediction` for each, in order.
        """
        return list(self.predict_iter(inputs))
