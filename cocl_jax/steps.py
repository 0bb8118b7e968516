"""The steps of a run, which `train.py` and `evaluate.py` call: read, train, fit and evaluate.

The fifth step, predict, is a method of the `Classifier` that `fit` gives.
"""

from cocl_jax.classifier import choosing, fitting, storage
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.encoder import Encoder, FeatureEncoder
from cocl_jax.classifier.head import Head, build_head
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data import contents, datasets
from cocl_jax.data.manifest import Dataset
from cocl_jax.data.sources.corrections import Correction
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError, log
from cocl_jax.evaluation.evaluation import Evaluation, evaluate, rank_scores, to_judge
from cocl_jax.methods.base import Method, build_network
from cocl_jax.openset import p_values
from cocl_jax.reports import results
from cocl_jax.reports.results import save_evaluation
from cocl_jax.runs import files, folder, migrate, model_file
from cocl_jax.runs.folder import Run
from cocl_jax.runs.settings import Settings
from cocl_jax.support import csv_text, hosts, progress

__all__ = ["Dataset", "Encoder", "Evaluation", "Reopened", "Run"]
__all__ += ["build_head", "build_network", "evaluate", "fit", "pretrained", "rank_scores", "read"]
__all__ += ["save", "save_evaluation", "train"]


def _require_evidence(data: Dataset, settings: Settings) -> None:
    """Before any work, that the model will be able to say "unknown", and can be tested."""
    learnt = contents.Learnt.of(data.learnt_from, None)  # the slow search for copies can wait
    rules, acceptance = settings.decoder.pixel_rules, settings.eval.acceptance
    count = data.calibration.photo_count()
    if not settings.sets.must_hold_out:
        count += data.train.photo_count()
    elif not data.test:
        raise UserError("A trained network needs test images. Set data.test_share or data.test.")
    elif not count:
        is_unseen = fitting.may_set_threshold(data.test, learnt.has(data.test, rules))
        count = data.test.take(is_unseen).photo_count()
    if count < (fewest := p_values.fewest(acceptance)):
        remedy = f"Add at least {fewest - count} photos"
        if settings.sets.must_hold_out:
            remedy = (
                "Training images do not count. Give others as data.calibration, hold some out "
                "with data.calibration_share"
            )
        raise UserError(
            f"{p_values.too_few(count, acceptance)} Copies and bursts count as one. {remedy}, or "
            "lower eval.acceptance."
        )
    for name, images in [("test", data.test), *data.ood.items()]:
        to_judge(images, learnt.has(images, rules), name)


def read(run: Run) -> Dataset:
    """Opens every source that the run names, and gives each image its role.

    The sets are `.train`, `.calibration`, `.test`, `.outliers`, `.unlabeled` and `.ood[NAME]`.
    A run that has saved before must have the same training images, which split as they did.
    """
    with progress.clock("Opening the data"):
        finds_span = run.settings.config.data.pixel_range == "auto"
        data = datasets.read(run.settings.sets, run.manifest, finds_span)
        if data.span:
            run.settings = run.settings.changed({"data.pixel_range": "{},{}".format(*data.span)})
        _require_evidence(data, run.settings)
    if outputs := run.outputs:
        outputs.require(*results.FILES, *_listings(run, data))
    run.notes += data.notes
    return data


def train(network: Network, method: Method, data: Dataset, run: Run) -> Encoder:
    """Trains the network, or resumes from the run's newest checkpoint.

    Each step draws and augments a batch, and minimises `method.loss`. The run gives the optimiser
    and the schedule, and keeps the checkpoints and the history.
    """
    from cocl_jax.training.trainer import Trainer  # optax and orbax are slow to import

    if method != run.settings.method:
        raise UserError(
            "A run records its method by the config. Set method.name=FILE.py:CLASS and the "
            "method's keys there, and pass run.settings.method."
        )
    return Trainer(network, data, run).train()


def pretrained(data: Dataset, run: Run) -> Encoder:
    """The run's pretrained encoder as it is, in place of `train`.

    Of several that are joined, `model.chosen=auto` keeps those that suit the training images.
    """

    def encoder() -> FeatureEncoder:
        assert run.backbone
        settings, counts = run.settings, data.train.counts()
        variables = {collection: {"backbone": x} for collection, x in run.backbone.items()}
        network = build_network(settings.model, Method(), counts)
        return FeatureEncoder(network, {"variables": variables}, settings.decoder, counts)

    model = run.settings.model
    if run.backbone and model.chosen == "auto" and joined.members(model.name):
        chosen = choosing.choose(encoder(), data.train, run.settings.sets.find_groups)
        run.settings = run.settings.changed({"model.chosen": chosen})
        run.backbone = joined.only(run.backbone, chosen)
    if run.settings.model.chosen not in ("", "auto"):
        run.notes.append(choosing.note(run.settings.model.name, run.settings.config.model.name))
        log.info("%s", run.notes[-1])
    return encoder()


def fit(encoder: Encoder, head: Head, data: Dataset, settings: Settings) -> Classifier:
    """Fits the head and its detector on the encoder's outputs, and sets the threshold.

    The threshold comes from images that the encoder has not trained on: those that are held out,
    or else the test images. A discriminant on a pretrained encoder also uses cross-validation.
    """
    names, renamed = data.train.class_names, data.train.renamed
    learnt = data.learnt or (datasets.learnt(data, settings.sets) if data.train else None)
    bare = Classifier(settings, names, head.suited(encoder), head, learnt, renamed=renamed)
    model = fitting.fit(bare, data)
    model.require_verdicts()
    return model


def _listings(run: Run, data: Dataset) -> dict[str, bytes]:
    found = {"split.csv": results.split_csv(data)} if data.split_off else {}
    if corrected := run.settings.sets.corrected:
        found[folder.CORRECTIONS] = csv_text.encode([Correction._fields, *corrected.values()])
    return found


def save(run: Run, data: Dataset, evaluation: Evaluation) -> Classifier:
    """Stores the evaluated model in the run's folder with its report, and returns it."""
    model = evaluation.model.with_metrics(evaluation.metrics)
    assert isinstance(model, Classifier)
    if outputs := run.outputs:
        with progress.clock("Writing the report"):
            contents = results.of(evaluation, outputs.folder, run.notes) | _listings(run, data)
        if not run.stored:
            run.write(data, model.class_counts)
        with files.replacing(outputs.folder / model_file.IN_A_RUN) as file:
            storage.write(model, file)
            outputs.write(contents)  # so the model is replaced only if all the rest is
        if run.stored:
            run.write(data, model.class_counts)
            migrate.remove_old_model(run.stored.record, outputs.folder)
    hosts.wait_for_all()
    return model
