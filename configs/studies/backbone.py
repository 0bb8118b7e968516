"""OCL and COCL on ResNet-18 and ResNet-34.

cocl sweep backbone --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {
        f"{method.upper()} on {model}": {"method.name": method, "model.name": model}
        for model in ("resnet18", "resnet34")
        for method in ("ocl", "cocl")
    }
