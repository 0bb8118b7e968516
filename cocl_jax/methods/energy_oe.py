"""Methods that fine-tune a classifier to part the energies of known images and outliers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from cocl_jax import losses, scores
from cocl_jax.methods.base import Batch, Learned, Method, Stage, Terms, by_benchmark, cross_entropy


@dataclasses.dataclass(frozen=True)
class FineTuned(Method):
    """Plain cross-entropy, and then a short stage of `loss`. The score is the energy."""

    uses_outliers = True

    fine_tune_share: float = 0.1
    fine_tune_rate: float = 1e-3

    def stages(self) -> list[Stage]:
        settings = {"optimizer": "sgd", "learning_rate": self.fine_tune_rate, "decay_every": "step"}
        first = Stage(cross_entropy, 1 - self.fine_tune_share, uses_outliers=False)
        return [first, Stage(self.loss, self.fine_tune_share, settings=settings)]

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.energy(logits)


@dataclasses.dataclass(frozen=True)
class EnergyOE(FineTuned):
    """Liu et al., NeurIPS 2020."""

    energy_weight: float = 0.1
    id_margin: float | None = None
    outlier_margin: float = -5.0

    def outlier_term(self, batch: Batch) -> Array:
        return (jax.nn.relu(self.outlier_margin - scores.energy(batch.outliers.logits)) ** 2).mean()

    def loss(self, batch: Batch) -> Terms:
        margin = by_benchmark(self.id_margin, batch, cifar10=-23, cifar100=-27)
        known = losses.id_loss(batch.known.logits, batch.labels)
        id_energy = (jax.nn.relu(scores.energy(batch.known.logits) - margin) ** 2).mean()
        outlier = self.outlier_term(batch)
        total = known + self.energy_weight * (id_energy + outlier)
        return {"loss": total, "id_loss": known, "energy_loss": id_energy, "outlier_loss": outlier}


@dataclasses.dataclass(frozen=True)
class BERL(EnergyOE):
    """Balanced energy regularisation (Choi et al., CVPR 2023) pushes head-like outliers harder.

    `prior_power` and `margin_gain` are that paper's gamma and alpha; `tau` adjusts logits.
    """

    fine_tune_share: float = 0.2
    prior_power: float = 0.75
    margin_gain: float | None = None
    tau: float = 0.0

    def outlier_term(self, batch: Batch) -> Array:
        assert batch.outlier_shares is not None
        prior = batch.outlier_shares**self.prior_power
        headness = jax.nn.softmax(batch.outliers.logits) @ (prior / prior.sum())
        gain = by_benchmark(self.margin_gain, batch, cifar10=10, cifar100=100)
        gap = self.outlier_margin + gain * headness - scores.energy(batch.outliers.logits)
        return (headness * jax.nn.relu(gap) ** 2).sum() / headness.sum()

    def stages(self) -> list[Stage]:
        pre_training, fine_tuning = super().stages()
        return [pre_training, dataclasses.replace(fine_tuning, needs_outlier_shares=True)]

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.calibrated_logits(logits, class_counts, self.tau)

    def as_trained(self) -> Method:
        return dataclasses.replace(self, tau=0.0)


@dataclasses.dataclass(frozen=True)
class AdaptOD(FineTuned):
    """Miao et al., NeurIPS 2024, but with no adaptation, which ties a score to other images."""

    fits = True

    class_weight: float = 2.0
    fine_tune_share: float = 0.15

    def loss(self, batch: Batch) -> Terms:
        """Each class shares an energy of 1 over the batch, and the known images should get it."""
        count, classes = batch.known.logits.shape
        shares = jax.nn.softmax(jnp.vstack([batch.known.logits, batch.outliers.logits]), axis=0)
        ours, theirs = shares[:count], shares[count:]
        known = losses.id_loss(batch.known.logits, batch.labels)
        by_class = (theirs.sum(axis=0) ** 2).mean()
        by_image = (jax.nn.relu(classes / count - ours.sum(axis=1)) ** 2).mean()
        by_image += (theirs.sum(axis=1) ** 2).mean()
        total = known + self.class_weight * by_class + by_image
        return {"loss": total, "id_loss": known, "class_loss": by_class, "energy_loss": by_image}

    def stages(self) -> list[Stage]:
        first, second = super().stages()
        second = dataclasses.replace(second, trains=lambda path: path.startswith("classifier"))
        return [first, dataclasses.replace(second, freezes_statistics=True)]

    def fit(self, layer: dict[str, Array], batch: Batch) -> Learned:
        """Energies are sums of exp(logit), and are kept as their logs."""
        outliers = np.asarray(batch.outliers.logits, np.float64)
        return {
            "outlier_energy": logsumexp(outliers, axis=0, b=1 / len(outliers)),
            "prior": np.log(batch.class_counts / batch.class_counts.sum()),
        }

    def revise(self, fitted: Learned, logits: Array, features: Array) -> tuple[Array, Array]:
        return logits - fitted["prior"], logits - jax.nn.softplus(fitted["outlier_energy"])
