"""Methods that make up for the class sizes: in the loss, in the outliers, or in the score."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.errors import UserError, require_choice
from cocl_jax.methods.base import Batch, Method, Stage, Terms


@dataclasses.dataclass(frozen=True)
class Adjusted(Method):
    """Logit adjustment in the loss (Menon et al., ICLR 2021), with an outlier class if it can."""

    outlier_class = True

    outlier_weight: float = 0.3
    label_smoothing: float = 0.0
    outlier_score: bool = False
    outlier_logit_weight: float = 1.0  # in that score; at 1 it is the outlier class's log-odds

    def __post_init__(self) -> None:
        if not 0 <= self.label_smoothing < 1:
            raise UserError("method.label_smoothing must be at least 0, and below 1.")

    def loss(self, batch: Batch) -> Terms:
        known = scores.calibrated_logits(batch.known.logits, batch.class_counts, tau=-1)
        outliers = scores.calibrated_logits(batch.outliers.logits, batch.class_counts, tau=-1)
        id_term = losses.id_loss(known, batch.labels)
        if self.label_smoothing:
            # Towards the prior: an even share, once adjusted, would let rare classes win outright.
            prior = batch.class_counts / batch.class_counts.sum()
            smooth = -(jax.nn.log_softmax(known)[:, :-1] * prior).sum(axis=1).mean()
            id_term += self.label_smoothing * (smooth - id_term)
        if not len(outliers):
            return {"loss": id_term, "id_loss": id_term}
        outlier_term = losses.outlier_loss(outliers)
        total = id_term + self.outlier_weight * outlier_term
        return {"loss": total, "id_loss": id_term, "outlier_loss": outlier_term}

    def stages(self) -> list[Stage]:
        return [Stage(self.loss, needs_outliers=False)]

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        energy = scores.energy(logits[..., :-1])
        if self.outlier_score:
            return self.outlier_logit_weight * logits[..., -1] + energy
        return energy

    def as_trained(self) -> Method:
        return dataclasses.replace(self, outlier_score=False, outlier_logit_weight=1.0)


@dataclasses.dataclass(frozen=True)
class OpenSampling(Method):
    """Wei et al., ICML 2022: outliers get random labels that favour rare classes."""

    uses_outliers = True

    outlier_weight: float = 1.0

    def loss(self, batch: Batch) -> Terms:
        counts, logits = batch.class_counts, batch.outliers.logits
        complement = jnp.asarray(counts.max() + counts.min() - counts, jnp.float32)
        labels = jax.random.categorical(batch.key, jnp.log(complement), shape=(len(logits),))
        each = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        outlier = jnp.average(each, weights=complement[labels])
        known = losses.id_loss(batch.known.logits, batch.labels)
        total = known + self.outlier_weight * outlier
        return {"loss": total, "id_loss": known, "outlier_loss": outlier}


@dataclasses.dataclass(frozen=True)
class ClassPrior(Method):
    """Jiang et al., ICML 2023: rescoring of a plain classifier by the class sizes."""

    rule: str = "rw_energy"

    def __post_init__(self) -> None:
        require_choice("method.rule", self.rule, ("rw_energy", "rp_msp"))

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        probabilities, prior = jax.nn.softmax(logits), class_counts / class_counts.sum()
        if self.rule == "rp_msp":
            return -(probabilities - prior).max(axis=-1)
        cosine = losses.l2_normalize(probabilities) @ (prior / np.linalg.norm(prior))
        return scores.energy(logits) * (1 - cosine)

    def as_trained(self) -> Method:
        return Method()
