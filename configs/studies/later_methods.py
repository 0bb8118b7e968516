"""COCL against two methods that came after it, with equal image passes unless a row says.

cocl sweep later_methods --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict

_EQUAL = {"train.equal_passes": True}


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {
        "COCL": {},
        "PATT": {"method.name": "patt", **_EQUAL},
        "PATT, as many steps as COCL": {"method.name": "patt"},
        "AdaptOD": {"method.name": "adaptod", **_EQUAL},
    }
