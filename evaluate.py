"""Evaluates a stored run: `python evaluate.py --workdir=runs/cifar100lt`.

`cocl evaluate` runs this very function, and a copy of this file runs its own.
"""

import sys

import cocl_jax as cocl


def evaluate(run: "cocl.steps.Reopened") -> "cocl.steps.Evaluation":
    steps = cocl.steps

    # The network with its Eq. 8 and its threshold, and the test and OOD sets.
    model, data = run.load(), run.read()

    # Another score, or other images for the threshold, make another model on the same network.
    if run.needs_fit(model, data):
        head = steps.build_head(run.settings, model.class_counts)
        model = steps.fit(model.encoder, head, data, run.settings)

    # Accuracy, AUROC, AP and FPR95, as in the paper's tables.
    evaluation = steps.evaluate(model, data)
    if run.every_score:
        evaluation = steps.rank_scores(evaluation, data)

    steps.save_evaluation(run, evaluation)
    return evaluation


if __name__ == "__main__":
    sys.exit(cocl.main(["evaluate", *sys.argv[1:]], evaluate))
