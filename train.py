"""Trains COCL and evaluates it: `python train.py --config=configs/cifar100lt.py`.

`cocl train` runs this very function. You can copy this file, change it, and run the copy. For
another method, write a class as in examples/logit_norm.py, and add
`--config.method.name=FILE.py:CLASS`. docs/architecture.md explains the steps.
"""

import sys

import cocl_jax as cocl


def train(run: "cocl.steps.Run") -> "cocl.Classifier":
    steps = cocl.steps

    # The long-tailed training images, the outliers, and the test and OOD sets.
    data = steps.read(run)

    # The loss (Eq. 2 to 7) is `method.loss`. COCL's is in cocl_jax/methods/cocl.py.
    method = run.settings.method

    # A Flax ResNet with one more logit for the outliers, and a prototype for each tail class.
    network = steps.build_network(run.settings.model, method, data.train.counts())

    # The loop: draw known images and outliers, augment them, and take a step on that loss.
    encoder = steps.train(network, method, data, run)

    # Eq. 8, `method.calibrate`, subtracts each class's log prior from its logit. The OOD score,
    # `method.score`, is then the log-odds of the outlier class.
    head = steps.build_head(run.settings, encoder.class_counts)

    # The threshold on that score accepts 95% of known images that training has not seen.
    model = steps.fit(encoder, head, data, run.settings)

    # Accuracy, AUROC, AP and FPR95, as in the paper's tables.
    evaluation = steps.evaluate(model, data)

    return steps.save(run, data, evaluation)


if __name__ == "__main__":
    sys.exit(cocl.main(["train", *sys.argv[1:]], train))
