"""OOD detectors: each turns a network's features and logits into a score, larger for OOD."""

from typing import Any

from cocl_jax.detectors import distances, last_layer, of_logits
from cocl_jax.detectors.base import Detector, Training, learned, setting
from cocl_jax.errors import UserError, suggest
from cocl_jax.support.python_files import member_of, require_subclass

__all__ = ["Detector", "Training", "get", "learned", "names", "setting"]

DETECTORS: dict[str, type[Detector]] = {
    "method": of_logits.MethodScore,
    "msp": of_logits.MaxSoftmax,
    "energy": of_logits.Energy,
    "max_logit": of_logits.MaxLogit,
    "mahalanobis": distances.Mahalanobis,
    "knn": distances.KNN,
    "fused": distances.Fused,
    "relative_mahalanobis": distances.RelativeMahalanobis,
    "vim": last_layer.ViM,
    "gen": of_logits.GEN,
    "nnguide": distances.NNGuide,
    "fdbd": last_layer.FDBD,
    "react": last_layer.ReAct,
    "scale": last_layer.Scale,
}


def names() -> list[str]:
    """The names that `get`, `eval.score` and `cocl evaluate --score` take."""
    return list(DETECTORS)


def get(name: str, **settings: Any) -> Detector:
    """A detector that is yet to be fitted.

    Args:
        name: one of `names()`, or your own class as `FILE.py:CLASS`. That file is executed.
        **settings: in place of its paper's, such as `k=10` for "knn".

    >>> import numpy as np
    >>> features, logits, labels = np.eye(3)[:2], np.eye(2), [0, 1]
    >>> detector = get("knn", k=1).fit(features, logits, labels)
    >>> detector.score(np.eye(3), np.zeros((3, 2))).tolist()  # the third is like neither
    [0.0, 0.0, 2.0]
    """
    kind = member_of("eval.score", name, DETECTORS)
    require_subclass(kind, name, Detector, "cocl_jax.detectors.Detector")
    detector = kind()
    for key in settings.keys() - (known := vars(detector).keys() - detector.arrays.keys()):
        advice = suggest(key, known) if known else "It has none."
        raise UserError(f"The detector {name} has no setting {key}. {advice}")
    return detector.replace(**settings)
