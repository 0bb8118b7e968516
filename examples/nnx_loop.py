"""COCL's loss and its calibration in a Flax nnx loop of one's own. It needs no download."""

import importlib.resources

import jax
import numpy as np
import optax
from flax import nnx

from cocl_jax import losses, ood_metrics, priors, scores

folder = importlib.resources.files("cocl_jax.data.sources") / "demo"
train, test, outliers, bags = (
    dict(np.load(folder / f"{name}.npz")) for name in ("train", "test", "outliers", "bags")
)
classes, labels, counts = np.unique(train["labels"], return_inverse=True, return_counts=True)
head, tail = priors.head_classes(counts), priors.tail_classes(counts)


class Model(nnx.Module):
    def __init__(self, rngs):
        self.body = nnx.Linear(train["images"][0].size, 256, rngs=rngs)
        self.classifier = nnx.Linear(256, len(classes) + 1, rngs=rngs)  # the last is for outliers
        self.projection = nnx.Linear(256, 64, rngs=rngs)
        self.prototypes = nnx.Param(0.1 * rngs.normal((len(tail), 64)))

    def __call__(self, images):
        features = nnx.relu(self.body(images.reshape(len(images), -1) / 255))
        return self.classifier(features), losses.l2_normalize(self.projection(features))


@nnx.jit
def step(model, optimizer, images, labels, outliers, key):
    def loss(model):
        (logits, z), (outlier_logits, outlier_z) = model(images), model(outliers)
        return losses.cocl_loss(
            losses.id_loss(logits, labels),
            losses.outlier_loss(outlier_logits),
            losses.tail_loss(z, labels, outlier_z, model.prototypes[...], tail),
            losses.head_loss(z, outlier_z, losses.draw_head_rows(key, labels, head, len(outliers))),
        )

    optimizer.update(model, nnx.grad(loss)(model))


model, rng = Model(nnx.Rngs(0)), np.random.default_rng(0)
optimizer = nnx.Optimizer(model, optax.adam(1e-3), wrt=nnx.Param)
for key in jax.random.split(jax.random.key(0), 500):
    rows, drawn = rng.choice(len(labels), 64), rng.choice(outliers["images"], 128)
    step(model, optimizer, train["images"][rows], labels[rows], drawn, key)

known, unknown = (scores.calibrated_logits(model(x["images"])[0], counts) for x in (test, bags))
accuracy = np.mean(classes[known[:, :-1].argmax(axis=1)] == test["labels"])
auroc = ood_metrics(scores.outlier_log_odds(known), scores.outlier_log_odds(unknown)).auroc
print(f"accuracy {accuracy:.1%}, AUROC against bags {auroc:.1f}")
