"""What a practitioner would otherwise write: logistic regression on frozen ImageNet features.

python -m benchmarks.linear_probe TRAIN TEST OOD
"""

import sys

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize as l2_normalize

from cocl_jax import Method, base_config, ood_metrics
from cocl_jax.classifier.extractor import Batched, images_per_device, jitted, local_placement
from cocl_jax.data import datasets
from cocl_jax.encoders import pretrained
from cocl_jax.methods.base import build_network
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.support import allocator
from cocl_jax.training import feeds, states


def main(train: str, test: str, ood: str) -> None:
    settings = Settings.of(resolve(base_config("custom"), {"data.train": train, "data.test": test}))
    network = build_network(settings.model, Method(), np.ones(2)).placed(local_placement())
    backbone = pretrained.load_backbone(settings.model, may_download=True)
    encode = Batched(
        jitted(lambda variables, x: network.apply(variables, x / 255).features),
        states.initial_variables(network, 0, backbone),
        images_per_device(settings.model),
    )
    sets = datasets.open_given(settings.sets) | {"ood": settings.sets.sources.open(ood)}
    x, y = {}, {}
    for role, images in sets.items():
        x[role], readable = feeds.load(settings.decoder, images, role, encode)
        y[role] = readable.labels
    neighbours = NearestNeighbors(n_neighbors=1).fit(l2_normalize(x["train"]))
    distances = [neighbours.kneighbors(l2_normalize(x[role]))[0] for role in ("test", "ood")]
    print(f"nearest neighbour: AUROC {ood_metrics(*distances).auroc:.1f}")
    for strength in (1, 0.1, 0.01, 0.001):
        probe = LogisticRegression(C=strength, class_weight="balanced", max_iter=1000)
        accuracy = 100 * probe.fit(x["train"], y["train"]).score(x["test"], y["test"])
        doubts = [-probe.predict_proba(x[role]).max(axis=1) for role in ("test", "ood")]
        print(f"C={strength}: accuracy {accuracy:.1f}, AUROC {ood_metrics(*doubts).auroc:.1f}")


if __name__ == "__main__":
    allocator.keep_freed_memory()
    main(*sys.argv[1:])
