import csv
import html.parser
import itertools
import re
import shutil

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

from cocl_jax import Classifier, detectors
from cocl_jax.classifier.encoder import Encoder
from tests import helpers
from tests.helpers import cocl, contents, refusal


def evaluated(run, tmp_path, *flags):
    cocl("evaluate", f"--workdir={run}", f"--output={tmp_path}/metrics.json", *flags)
    return helpers.metrics(tmp_path)


def test_a_moved_run_gives_the_same_metrics_and_says_how(run, trained):
    (run / "metrics.json").unlink()
    out = cocl("evaluate", f"--workdir={run}").out
    assert "1 x CPU" in out and "Calibration is on" in out
    assert helpers.metrics(run) == helpers.metrics(trained)


def test_metrics_follow_from_the_logits_by_equation_8(trained, photos):
    classifier, counts = Classifier.load(trained), np.array(list(helpers.COUNTS.values()))
    test, ood = (classifier.logits(photos / x) - np.log([*counts / 85, 1]) for x in ("test", "ood"))
    labels = np.repeat(range(5), [23, 20, 20, 20, 20])
    scores = np.concatenate([x[:, 5] - logsumexp(x[:, :5], axis=1) for x in (test, ood)])
    found = helpers.metrics(trained)
    assert found["accuracy"]["all"] == pytest.approx(100 * np.mean(test[:, :5].argmax(1) == labels))
    assert found["mean"]["auroc"] == pytest.approx(
        100 * roc_auc_score([0] * 103 + [1] * 21, scores)
    )
    with (trained / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_allclose([float(row["ood_score"]) for row in rows], scores, atol=1e-4)
    assert {row["true_label"] for row in rows} == {
        "",
        "<script>",
        "'=cmd()",
        "café 鳥",
        "robin",
        "unknown",
    }


def test_the_test_set_against_itself_is_chance(trained, photos, tmp_path):
    flags = f"--ood=same={photos}/test", "--ood=gone=absent", "--config.eval.paper_ood=a=absent"
    found = evaluated(trained, tmp_path, *flags)
    assert list(found["ood"]) == ["same"] and found["mean"]["auroc"] == pytest.approx(50)
    assert (found["missing_ood"], found["mean_is_papers"]) == (["gone"], False)


@pytest.fixture(scope="module")
def by_formula(trained, photos):
    """Each score of the test and OOD images, in NumPy from the logits and features."""
    classifier, counts = Classifier.load(trained), np.array(list(helpers.COUNTS.values()))
    parts = [photos / "train"], [photos / "test", photos / "ood"]
    (train, x), labels = (classifier.embed(part) for part in parts), np.repeat(range(5), counts)
    logits = [classifier.logits(part).astype(float) - np.log([*counts / 85, 1]) for part in parts]
    z, odds = logits[1][:, :5], [z[:, 5] - logsumexp(z[:, :5], axis=1) for z in logits]
    means = np.array([normalize(train)[labels == c].mean(axis=0) for c in range(5)])
    near = [(cdist(f, means, "cosine") - 0.4 / np.sqrt(counts)).min(axis=1) for f in (train, x)]
    layer = classifier.encoder.weights["variables"]["params"]["classifier"]
    clipped = x.clip(max=np.percentile(train, 90)) @ layer["kernel"] + layer["bias"]
    return {
        "energy": -logsumexp(z, axis=1),
        "knn": np.sort(cdist(normalize(x), normalize(train), "sqeuclidean"))[:, 49],
        "fused": sum((new - old.mean()) / (old.std() + 1e-4) for old, new in (odds, near)),
        "react": -logsumexp(clipped[:, :5], b=85 / counts, axis=1),
    }


@pytest.mark.parametrize("score", ["energy", "knn", "fused", "react"])
def test_other_scores_follow_their_formula(run, by_formula, score):
    cocl("evaluate", f"--workdir={run}", f"--score={score}")
    with next(run.glob("evaluations/*/scores.csv")).open() as file:
        ours = [float(row["ood_score"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(ours, by_formula[score], atol=2e-3)


def test_all_scores_are_ranked_on_one_pass(run, trained, by_formula, monkeypatch):
    passes, extract = [], Encoder.extract_each
    monkeypatch.setattr(Encoder, "extract_each", lambda *x: passes.extend(x[1]) or extract(*x))
    assert "Tail AUROC" in cocl("evaluate", f"--workdir={run}", "--score=all").out
    assert sorted(role for role, _ in passes) == ["cifar", "test", "training"]
    found = helpers.metrics(run)
    ranked = found.pop("scores")
    assert not found.pop("skipped_scores") and found == helpers.metrics(trained)
    aurocs = [figures["mean"]["auroc"] for figures in ranked.values()]
    assert set(ranked) == set(detectors.names()) and aurocs == sorted(aurocs, reverse=True)
    labels = np.repeat(range(6), [23, 20, 20, 20, 20, 21])
    sides = {"mean": range(5), "head_against_ood": [1, 3], "tail_against_ood": [2, 4]}
    for (name, scores), (side, classes) in itertools.product(by_formula.items(), sides.items()):
        rows = np.isin(labels, [*classes, 5])
        expected = 100 * roc_auc_score(labels[rows] == 5, scores[rows])
        assert ranked[name][side]["auroc"] == pytest.approx(expected, abs=0.15), (name, side)


def test_a_read_only_run_with_a_half_written_save(run):
    shutil.copytree(run / "checkpoints" / "60", run / "checkpoints" / "61.orbax-checkpoint-tmp")
    before = contents(run)
    run.chmod(0o555)
    result = cocl("evaluate", f"--workdir={run}")
    run.chmod(0o755)
    assert "step 60" in result.out and "read-only" in result.err
    assert contents(run) == before


def test_a_damaged_model_is_named_and_its_command_restores_it(run, tiny, trained, photos):
    (file := run / "classifier.safetensors").write_bytes(file.read_bytes()[:200])
    assert "repeat the training command" in refusal("predict", f"--workdir={run}", photos / "ood")
    cocl("train", tiny, f"--workdir={run}")
    file.unlink()  # as if its training had been stopped
    assert "run `cocl evaluate`" in refusal("predict", f"--workdir={run}", photos / "ood")
    cocl("evaluate", f"--workdir={run}")
    ours, before = (Classifier.load(path).predict(photos / "ood") for path in (run, trained))
    assert ours == before


def test_without_the_training_images(run, photos, tmp_path):
    for name in ("config.json", "manifest.json"):
        text = (run / name).read_text()
        (run / name).write_text(re.sub(f"{photos}/(train|outliers)", f"{tmp_path}/gone", text))
    assert len(Classifier.load(run).predict(photos / "ood")) == 21
    assert "accepted" in evaluated(run, tmp_path)
    assert evaluated(run, tmp_path, "--score=energy")["thresholds"]["cross_fitted"]
    assert "needs the run's training images" in refusal(
        "evaluate", f"--workdir={run}", "--score=knn"
    )


def test_the_report_is_self_contained_and_keeps_names_as_text(run, drawn_plots):
    cocl("evaluate", f"--workdir={run}")
    tags, texts = [], []

    class Parser(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            texts.append(data)

    Parser().feed((run / "report.html").read_text())
    assert "<script>" in texts and "script" not in [tag for tag, _ in tags]
    sources = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert sum(source.startswith("data:image/svg") for source in sources) == 10
    assert all(source.startswith("data:image/") for source in sources)
