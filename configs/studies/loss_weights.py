"""The grid of Eq. 7's weights from the paper's appendix. `loss_weights:0.05` keeps to one gamma.

cocl sweep loss_weights --config=cifar10lt --baseline="gamma 0.05 alpha 0.05 beta 0.1"
"""

from ml_collections import ConfigDict

_BETAS_BY_ALPHA = {
    0.01: (0.01, 0.02),
    0.02: (0.01, 0.02, 0.05),
    0.05: (0.02, 0.05, 0.1),
    0.1: (0.05, 0.1),
}


def get_rows(config: ConfigDict, only: str = "") -> dict[str, dict[str, object]]:
    return {
        f"gamma {gamma} alpha {alpha} beta {beta}": {
            "method.outlier_weight": gamma,
            "method.tail_weight": alpha,
            "method.head_weight": beta,
        }
        for gamma in ([float(only)] if only else (0.01, 0.02, 0.05, 0.1))
        for alpha, betas in _BETAS_BY_ALPHA.items()
        for beta in betas
    }
