"""Long-tailed classification that can say "unknown": COCL (AAAI 2024) in JAX.

The names in `__all__` are the public interface, which docs/api.md describes. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cocl_jax import detectors, losses, priors, scores
    from cocl_jax.classifier.classifier import Classifier, Prediction
    from cocl_jax.classifier.explaining import Explanation, Neighbor
    from cocl_jax.encoders.backbones.base import Backbone
    from cocl_jax.errors import UserError
    from cocl_jax.experiments.api import fit, train_and_evaluate
    from cocl_jax.experiments.side_by_side import compare
    from cocl_jax.methods.base import Batch, Method
    from cocl_jax.metrics import ood_metrics
    from cocl_jax.openset.costs import CostCurve
    from cocl_jax.openset.drift import Drift
    from cocl_jax.openset.estimator import OpenSetClassifier
    from cocl_jax.runs.config import base_config
    from cocl_jax.scores import calibrated_probabilities

__version__ = "0.1.0"
__all__ = [
    "Backbone",
    "Batch",
    "Classifier",
    "CostCurve",
    "Drift",
    "Explanation",
    "Method",
    "Neighbor",
    "OpenSetClassifier",
    "Prediction",
    "UserError",
    "base_config",
    "calibrated_probabilities",
    "compare",
    "detectors",
    "fit",
    "losses",
    "ood_metrics",
    "priors",
    "scores",
    "train_and_evaluate",
]

# Imported on first use, so that `cocl --help` does not wait for JAX.
_HOMES = {
    "Backbone": "encoders.backbones.base",
    "Batch": "methods.base",
    "Classifier": "classifier.classifier",
    "CostCurve": "openset.costs",
    "Drift": "openset.drift",
    "Explanation": "classifier.explaining",
    "Neighbor": "classifier.explaining",
    "Method": "methods.base",
    "OpenSetClassifier": "openset.estimator",
    "Prediction": "classifier.classifier",
    "UserError": "errors",
    "base_config": "runs.config",
    "calibrated_probabilities": "scores",
    "compare": "experiments.side_by_side",
    "fit": "experiments.api",
    "ood_metrics": "metrics",
    "train_and_evaluate": "experiments.api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"cocl_jax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"cocl_jax.{name}")
    raise AttributeError(f"module 'cocl_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
