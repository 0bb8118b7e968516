import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import spatial
from sklearn import metrics as sk

from cocl_jax import UserError, ood_metrics, priors, scores
from cocl_jax.metrics import rate_by_group

with_ties = st.lists(st.integers(-5, 5), min_size=1, max_size=40)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(with_ties, with_ties)
def test_against_counting_and_scikit_learn(known, unknown):
    ours = ood_metrics(known, unknown)
    wins = [(b > a) + (b == a) / 2 for a in known for b in unknown]
    assert ours.auroc == pytest.approx(100 * np.mean(wins))
    is_known, all_scores = [1] * len(known) + [0] * len(unknown), -np.array(known + unknown)
    false, true, _ = sk.roc_curve(is_known, all_scores, drop_intermediate=False)
    assert ours.fpr95 == pytest.approx(100 * false[np.argmax(true >= 0.95)])
    precision, recall, _ = sk.precision_recall_curve(is_known, all_scores)
    assert ours.ap_in == pytest.approx(-100 * np.diff(recall) @ precision[:-1])
    assert ours.ap_out == pytest.approx(ood_metrics(-np.array(unknown), -np.array(known)).ap_in)


def test_the_two_meanings_of_fpr95():
    ours = ood_metrics(np.arange(1, 101), [80.5] * 10 + [200] * 10)
    assert (ours.fpr95, ours.fpr95_ood_positive) == (50, 20)


@pytest.mark.parametrize("unknown", [[], [np.nan]])
def test_unusable_scores_are_refused(unknown):
    with pytest.raises(UserError, match="finite"):
        ood_metrics([1], unknown)


def test_ranking_survives_a_saturated_softmax():
    logits = np.zeros((20, 4), "f")
    logits[:, -1] = np.append(np.linspace(20, 30, 10), np.linspace(40, 50, 10))
    score = scores.outlier_log_odds(scores.calibrated_logits(logits, [5, 3, 1]))
    assert ood_metrics(score[:10], score[10:]).auroc == 100
    assert ood_metrics(*np.split(scores.max_softmax(logits)[::-1], 2)).auroc == 100


def test_accuracy_groups():
    groups = priors.accuracy_groups(priors.long_tailed_counts(5000, 10, 100))
    assert [mask.sum() for mask in groups.values()] == [3, 4, 3]
    groups = priors.accuracy_groups([101] * 50 + [100] * 30 + [20] * 20 + [19] * 5)
    assert [mask.sum() for mask in groups.values()] == [50, 50, 5]


def test_a_group_is_the_mean_of_its_classes_or_null():
    rates = rate_by_group(np.array([1, 1, 1, 0]), np.array([0, 0, 0, 1]), [4, 4])
    assert rates == {"all": 75, "head": None, "medium": 50, "tail": None}


def test_feature_scores_against_scipy():
    rng = np.random.default_rng(0)
    train, test = rng.normal(1, 1, (90, 5)).astype("f"), rng.normal(1, 1, (7, 5)).astype("f")
    labels = np.arange(90) % 3
    unit, unit_test = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (train, test))
    means = np.stack([unit[labels == label].mean(axis=0) for label in range(3)])
    inverse = np.linalg.inv(np.cov((unit - means[labels]).T, bias=True) + 1e-5 * np.eye(5))
    expected = spatial.distance.cdist(unit_test, means, "mahalanobis", VI=inverse).min(axis=1) ** 2
    ours = scores.mahalanobis(test, *scores.fit_gaussians(train, labels))
    np.testing.assert_allclose(ours, expected, rtol=1e-3)
    expected = spatial.KDTree(unit).query(unit_test, 50)[0][:, -1] ** 2
    np.testing.assert_allclose(scores.knn(test, train, 50), expected, rtol=1e-4)
