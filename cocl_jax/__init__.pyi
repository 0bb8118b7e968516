from . import (
    detectors as detectors,
    losses as losses,
    methods as methods,
    priors as priors,
    scores as scores,
    steps as steps,
)
from .classifier.classifier import Classifier as Classifier
from .classifier.explaining import Explanation as Explanation, Neighbor as Neighbor
from .classifier.model import Prediction as Prediction
from .classifier.storage import load_network as load_network
from .cli.main import main as main
from .encoders.backbones.base import Backbone as Backbone
from .errors import UserError as UserError
from .experiments.api import fit as fit, train_and_evaluate as train_and_evaluate
from .experiments.side_by_side import compare as compare
from .methods.base import Batch as Batch, Method as Method
from .metrics import ood_metrics as ood_metrics
from .openset.drift import Drift as Drift
from .openset.estimator import OpenSetClassifier as OpenSetClassifier
from .openset.p_values import CostCurve as CostCurve
from .runs.config import base_config as base_config
from .scores import calibrated_probabilities as calibrated_probabilities

__version__: str
