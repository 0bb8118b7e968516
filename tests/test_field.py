"""Bursts, junk and a new site, on made-up features and on made-up photos."""

import csv
import io
import shutil

import numpy as np
import pytest
from PIL import Image

from cocl_jax import Classifier, OpenSetClassifier, UserError, fit
from cocl_jax.classifier import model as models
from cocl_jax.openset import adaptation, drift
from tests import helpers
from tests.helpers import cocl, refusal
from tests.test_review import save

WIDTH, COUNTS = 64, [150, 60, 25, 10]
CENTRES = np.random.default_rng(0).normal(0, 0.9, (6, WIDTH))
LIGHT = np.random.default_rng(1).normal(0, 1.2, WIDTH)


def rows(counts, seed, widths=(1,) * 6):
    labels, rng = np.repeat(range(len(counts)), counts), np.random.default_rng(seed)
    noise = rng.normal(size=(len(labels), WIDTH)) * np.array(widths)[labels, None]
    return CENTRES[labels] + noise, labels


def burst_of(x, frames=10):
    return x.repeat(frames, 0) + np.random.default_rng(2).normal(0, 0.25, (len(x) * frames, WIDTH))


TRAIN, NEW = rows(COUNTS, 1), rows([200] * 5, 2)[0]
NOISE = np.random.default_rng(3).normal(0, 4, (50, WIDTH))


def test_bursts_in_the_pool_count_once():
    pool = rows([40] * 5, 3)[0]
    plain = OpenSetClassifier().fit(*TRAIN, unlabeled=pool)
    frames = burst_of(pool[:160:8])
    bursty = OpenSetClassifier().fit(*TRAIN, unlabeled=np.vstack([pool, frames]))
    assert bursty.unlabeled_.counts.tolist() == [True] * 200 + [False] * 200
    np.testing.assert_array_equal(bursty.is_unknown(NEW), plain.is_unknown(NEW))


def test_a_burst_among_the_labelled_rows_counts_once():
    x, labels = TRAIN
    more = np.vstack([x, burst_of(x[-1:], 30)]), np.append(labels, [3] * 30)
    plain, bursty = (OpenSetClassifier().fit(*own, range(len(own[0]))) for own in (TRAIN, more))
    np.testing.assert_allclose(bursty.p_value(NEW), plain.p_value(NEW))


@pytest.mark.parametrize("label", [0, 3])
@pytest.mark.parametrize("has_pool", [False, True])
def test_one_junk_row_lets_nothing_far_through(label, has_pool):
    x, labels = np.vstack([TRAIN[0], NOISE[0]]), np.append(TRAIN[1], label)
    model = OpenSetClassifier().fit(x, labels, unlabeled=rows([40] * 5, 3)[0] if has_pool else None)
    assert model.is_unknown(NOISE).all() and model.is_unknown(NEW[:800]).mean() < 0.09


def test_rare_classes_that_are_wider_are_still_accepted():
    widths, rates = (1, 1, 1.3, 1.3, 1, 1), []
    for seed in range(20):
        model = OpenSetClassifier().fit(*rows(COUNTS, seed, widths))
        rates.append(1 - model.is_unknown(rows([0, 0, 200, 200], 99, widths)[0]).mean())
    assert np.mean(rates) > 0.93


@pytest.mark.parametrize(
    ("counts", "light", "has_moved"),
    [
        ([30, 30, 30, 30, 20], 1, True),
        ([30, 30], 1, True),
        ([30, 30, 30, 30], 0, False),
        ([0, 0, 0, 80], 0, False),
        ([5, 5, 5, 5, 60, 60], 0, False),
        ([0, 0, 0, 0, 60, 60], 0, False),
    ],
)
def test_only_a_change_of_light_is_taken_for_one(counts, light, has_moved):
    head, x = OpenSetClassifier().fit(*TRAIN).head_.discriminant, rows(counts, 4)[0] + light * LIGHT
    assert adaptation.moves_alike(head, x) == has_moved
    move = adaptation.common_move(head, x, np.full(len(x), adaptation.UNLABELED))
    assert not has_moved or np.linalg.norm(move - LIGHT) < 0.3 * np.linalg.norm(LIGHT)


def test_the_drift_test_is_near_uniform_on_known_rows_and_finds_strangers():
    known, mixed = [], []
    for seed in range(60):
        model = OpenSetClassifier().fit(*rows([100] * 4, seed))
        for found, counts in ((known, [50] * 4), (mixed, [45] * 4 + [20])):
            x = rows(counts, 100 + seed)[0]
            found.append(drift.test(model.p_value(x), model.predict(x), model.calibration_.usual))
    p = np.array([x.p_value for x in known])
    assert 0.3 < np.mean(p < 0.5) < 0.65 and np.mean(p < 0.05) <= 0.1
    assert np.median([x.p_value for x in mixed]) < 0.01
    assert "cocl review --budget=30" in (said := str(drift.Drift(True, 0, 20, 0.1)))
    assert "cocl adapt" in said


def dimmed(folder):
    for path in folder.rglob("*.png"):
        Image.open(path).point(lambda x: int(0.8 * x)).save(path)
    return folder


@pytest.fixture(scope="module")
def site(keys, photos, tmp_path_factory):
    """A saved model whose training photos are gone, and photos in a dimmer light."""
    folder, counts = tmp_path_factory.mktemp("site"), dict.fromkeys(helpers.COUNTS, 20)
    train = helpers.write_classes(folder / "train", dict.fromkeys(helpers.COUNTS, 30))
    fit(train, overrides=keys).save(folder / "old.cocl")
    shutil.rmtree(train)
    helpers.write_noise(dimmed(helpers.write_classes(folder / "new", counts, 5)) / "other", 15)
    dimmed(helpers.write_classes(folder / "judged", counts, 6))
    return folder


def accepted(model, folder):
    return np.mean([not row.is_unknown for row in model.predict(folder)])


def truth(path):
    return None if (name := path.split("/")[-2]) == "other" else name


def test_thirty_labels_win_a_new_site_back_from_a_saved_model_alone(site, tmp_path, caplog):
    old = Classifier.load(site / "old.cocl")
    paths, checksum = [row.path for row in old.predict(site / "new")], old.checksum
    asked = old.select(site / "new", 30)
    assert len(set(asked)) == 30 and {truth(paths[x]) for x in asked} == {*helpers.COUNTS, None}
    new = old.adapt(site / "new", labels={row: truth(paths[row]) for row in asked})
    assert accepted(old, site / "judged") < 0.5 < 0.88 < accepted(new, site / "judged")
    assert accepted(new, helpers.write_noise(tmp_path / "noise", 20, seed=5)) == 0
    assert old.checksum == checksum and new.metrics is None and "assured" not in caplog.text
    new.save(tmp_path / "new.cocl")
    grown = Classifier.load(tmp_path / "new.cocl").add(paths[0], truth(paths[0]))
    assert accepted(grown, site / "judged") > 0.88
    with pytest.raises(UserError, match="new site"):
        new.export(tmp_path / "a.onnx", int8=True)


def test_what_adapt_says_and_refuses(site, tmp_path):
    before, output = (site / "old.cocl").read_bytes(), f"--output={tmp_path}/a.cocl"
    command = "adapt", f"--workdir={site}/old.cocl"
    (tmp_path / "empty").mkdir()
    assert "holds no images" in refusal(*command, tmp_path / "empty", output)
    assert "15 different photos are too few" in refusal(*command, site / "new/other", output)
    (tmp_path / "c.csv").write_text(f"path,action,label\n{site}/judged/robin/00.png,label,robin\n")
    labels = f"--corrections={tmp_path}/c.csv"
    assert "not among these" in refusal(*command, site / "new", labels, output)
    assert "read and written" in refusal(*command, site / "new", f"--output={site}/old.cocl")
    with pytest.raises(UserError, match="no row 115"):
        Classifier.load(site / "old.cocl").adapt(site / "new", {115: "robin"})
    assert not (tmp_path / "a.cocl").exists()
    assert "not assured" in cocl(*command, site / "new", output).err
    assert (site / "old.cocl").read_bytes() == before


@pytest.mark.slow
def test_a_new_site_in_a_browser(site, tab, tmp_path):
    model, page = f"--workdir={site}/old.cocl", tmp_path / "ask.html"
    cocl("review", model, site / "new", "--budget=30", f"--output={page}")
    tab.goto(page.as_uri())
    for photo in tab.locator(".photo").all():
        name = truth(photo.get_attribute("title")) or "None of these classes"
        photo.locator("select").select_option(label=name)
    assert "30 of 30" in tab.locator("#status").inner_text()
    saved = save(tab, tmp_path / "c.csv")
    assert [label.lstrip("'") or None for _, label in saved.values()] == [*map(truth, saved)]
    cocl("adapt", model, site / "new", f"--corrections={tmp_path}/c.csv", f"--output={page}.cocl")
    assert accepted(Classifier.load(f"{page}.cocl"), site / "judged") > 0.88


@pytest.mark.parametrize("groups", [r"(\w+)-\d", "auto"])
def test_a_burst_gets_one_verdict(site, tmp_path, groups):
    rng = np.random.default_rng(0)
    for scene in range(30):
        for frame in range(4):
            pixels = np.array(helpers.scene(scene), int) + rng.integers(-1, 2, (32, 32, 3))
            helpers.save(tmp_path / f"s{scene:02}-{frame}.png", pixels.clip(0, 255).astype("B"))
    (tmp_path / "s00-4.png").write_text("no image")
    said = cocl("predict", f"--workdir={site}/old.cocl", tmp_path, f"--groups={groups}")
    found = [*csv.DictReader(io.StringIO(said.out))]
    assert [*found[0]][-2:] == ["candidates", "group"] and found.pop(4)["error"]
    verdicts = [(x["group"], x["label"], x["ood_score"]) for x in found]
    assert len(set(verdicts)) == 30 and verdicts == [x for x in verdicts[::4] for _ in range(4)]
    alone = Classifier.load(site / "old.cocl").predict(sorted(tmp_path.glob("s01*")))
    assert float(found[4]["ood_score"]) == pytest.approx(
        sorted(x.ood_score for x in alone)[1], 1e-4
    )


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_prediction_that_is_cut_off_resumes(site, tmp_path, monkeypatch, suffix):
    command = "predict", f"--workdir={site}/old.cocl", site / "new"
    cocl(*command, f"--output={tmp_path}/whole.{suffix}")
    real, seen = models.Model.rows, []

    def rows_until(count):
        def cut_off(self, batch):
            for row in real(self, batch):
                if len(seen) == count:
                    raise KeyboardInterrupt
                seen.append(row.path)
                yield row

        return cut_off

    monkeypatch.setattr(models.Model, "rows", rows_until(70))
    cocl(*command, f"--output={tmp_path}/cut.{suffix}", status=130)
    (unfinished,) = tmp_path.glob("cut*")
    unfinished.write_bytes(unfinished.read_bytes()[:-9])  # a kill in the middle of a row
    monkeypatch.setattr(models.Model, "rows", rows_until(-1))
    cocl(*command, f"--output={tmp_path}/cut.{suffix}")
    assert len(seen) == 115 + 1 and [x.name for x in tmp_path.glob("cut*")] == [f"cut.{suffix}"]
    ours, whole = ((tmp_path / f"{x}.{suffix}").read_text().split("\n") for x in ("cut", "whole"))
    assert [x.split(",")[:2] for x in ours] == [x.split(",")[:2] for x in whole]


@pytest.mark.slow
def test_the_report_and_the_explanation_name_the_strangers_that_were_found(keys, photos, tmp_path):
    field = helpers.write_classes(tmp_path / "field", dict.fromkeys("abcde", 8), seed=7)
    helpers.write_noise(field / "odd", 20, seed=8)
    model = fit(photos / "train", unlabeled=field, workdir=tmp_path / "run", overrides=keys)
    found = model.metrics["unlabeled"]["strangers"]
    assert f"of the {found} that it found there" in (tmp_path / "run/report.html").read_text()
    (explained,) = model.explain(photos / "ood/00.png")
    assert [x.label for x in explained.neighbors[9:]] == [None] * 3
    assert all("/odd/" in x.path for x in explained.neighbors[9:])
    cocl("explain", f"--workdir={tmp_path}/run", photos / "ood", f"--output={tmp_path}/a.html")
    assert "more like the strangers" in (tmp_path / "a.html").read_text()
