"""Learning from unlabelled rows, on made-up features whose classes are known."""

import shutil

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from cocl_jax import OpenSetClassifier, UserError, fit
from cocl_jax.openset import pool
from tests import helpers
from tests.helpers import cocl, refusal

WIDTH, COUNTS = 48, [120, 50, 20, 10]
CENTRES = np.random.default_rng(0).normal(0, 0.9, (6, WIDTH))
CENTRES[4:] = CENTRES[:2] + 0.6 * CENTRES[4:]  # each stranger resembles a known class
LIGHT = np.random.default_rng(1).normal(0, 1, WIDTH)


def rows(counts, seed):
    labels, rng = np.repeat(range(len(counts)), counts), np.random.default_rng(seed)
    noise = rng.normal(size=(len(labels), WIDTH)) * rng.lognormal(0, 0.25, (len(labels), 1))
    return (CENTRES[labels] + noise).astype(np.float32), labels


TRAIN, (NEW, TRUTH) = rows(COUNTS, 1), rows([300] * 5, 2)


def figures(unlabeled, light=0):
    model = OpenSetClassifier().fit(*TRAIN, np.arange(sum(COUNTS)), unlabeled=unlabeled)
    accepted = ~model.is_unknown(NEW + light)
    by_class = [accepted[label == TRUTH].mean() for label in range(5)]
    return model, roc_auc_score(TRUTH == 4, model.ood_score(NEW + light)), by_class


def test_strangers_in_the_pool_are_stopped_and_the_acceptance_holds():
    (_, before, was), (x, labels) = figures(None), rows([60] * 5, 3)
    model, after, accepted = figures(x)
    assert before < 0.85 and after > 0.93 and accepted[4] < was[4] - 0.4
    assert 0.92 < np.mean(accepted[:4]) < 0.98 and min(accepted[:4]) > 0.87
    found = model.unlabeled_
    assert found.is_stranger[labels == 4].mean() > 0.8 > 0.2 > found.is_stranger[labels < 4].mean()
    assert (found.labels == labels)[found.is_familiar].mean() > 0.95


@pytest.mark.parametrize(
    "counts", [[60] * 4, [60, 60, 60, 60, 0, 60], [5, 10, 30, 400], [1], [2, 1]], ids=str
)
@pytest.mark.slow
def test_a_pool_without_these_strangers_does_no_harm(counts):
    (_, before, was), (_, after, accepted) = figures(None), figures(rows(counts, 3)[0])
    assert after > before - 0.02 and abs(np.mean(accepted[:4]) - np.mean(was[:4])) < 0.03


def test_known_classes_in_a_new_light_are_not_taken_for_strangers():
    model, auroc, _ = figures(rows([60] * 4, 3)[0] + LIGHT, LIGHT)
    assert model.unlabeled_.is_shifted.mean() > 0.8 and not model.unlabeled_.is_stranger.any()
    assert auroc > figures(None, LIGHT)[1] - 0.02


@pytest.mark.slow
def test_a_pool_of_several_graphs_keeps_each_rows_place(monkeypatch):
    monkeypatch.setattr(pool, "_UNLABELED_NODES", 300)
    monkeypatch.setattr(pool, "_MOST_STRANGERS", 60)
    x, labels = rows([180] * 5, 3)
    found = figures(x)[0].unlabeled_.is_stranger
    assert found[labels == 4].mean() > 0.8 > 0.2 > found[labels < 4].mean()


@pytest.mark.slow
def test_a_pipeline_passes_unlabelled_rows_through_its_steps():
    x, labels = rows([60] * 5, 3)
    model = make_pipeline(PCA(40), OpenSetClassifier(unlabeled_label=-1))
    model.fit(np.vstack([TRAIN[0], x]), np.append(TRAIN[1], np.full(len(x), -1)))
    assert model.classes_.tolist() == [0, 1, 2, 3]
    assert model[-1].unlabeled_.is_stranger[labels == 4].mean() > 0.7
    with pytest.raises(UserError, match="unlabeled_label"):
        model.fit(*TRAIN, opensetclassifier__unlabeled=x)
    with pytest.raises(UserError, match="unlabeled has no rows"):
        OpenSetClassifier().fit(*TRAIN, unlabeled=x[:0])


@pytest.mark.slow
def test_a_run_says_what_it_found_and_the_review_opens_on_it(keys, photos, tmp_path):
    field = tmp_path / "field"
    helpers.write_classes(field / "known", dict.fromkeys("abcde", 8), seed=7)
    helpers.write_noise(field / "odd", 20, seed=8)
    shutil.copy(photos / "train/robin/00.png", field / "labelled.png")
    shutil.copy(photos / "ood/00.png", field / "odd/tested.png")
    flags = [f"--config.{key}={x}" for key, x in keys.items()]
    command = "train", "--config=photos", *flags, f"--config.data.train={photos}/train"
    command += f"--workdir={tmp_path}/run", f"--config.data.ood={photos}/ood"
    said = cocl(*command, f"--config.data.unlabeled={field}")
    found = helpers.metrics(tmp_path / "run")
    assert "Of 61 unlabelled images" in said.out and found["ood"]["ood"]["n_ood"] == 20
    assert 21 <= found["unlabeled"]["strangers"] <= 28
    review = cocl("review", f"--workdir={tmp_path}/run", f"--output={tmp_path}/a.csv").out
    assert f"in {found['unlabeled']['clusters']} clusters" in review
    assert (tmp_path / "a.csv").read_text().count("/odd/") == 21
    pixels = [x.read_bytes() for x in sorted(field.rglob("*.png"))]
    again = fit(photos / "train", unlabeled=pixels, overrides=keys)
    assert again.metrics["unlabeled"]["images"] == 61

    (tmp_path / "empty").mkdir()
    assert "data.unlabeled" in refusal(*command, f"--config.data.unlabeled={tmp_path}/empty")
    helpers.write_files(tmp_path / "broken", {"a.jpg": b"no", "b.jpg": b"photo"})
    broken = refusal(*command, f"--config.data.unlabeled={tmp_path}/broken")
    assert "2 of the 2 unlabelled images cannot be read" in broken
    assert "trains no network" in refusal("train", "--config=demo", "--config.data.unlabeled=x")
