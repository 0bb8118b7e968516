"""Five methods against synthetic noise. It reuses the runs of `comparison`.

cocl sweep noise --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict

_SETS = "gaussian=noise:gaussian,rademacher=noise:rademacher,blobs=noise:blobs"
_NOISE = {"data.ood": _SETS, "eval.paper_ood": _SETS}


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {
        "OE": {"method.name": "oe", **_NOISE},
        "Open-Sampling": {"method.name": "open_sampling", **_NOISE},
        "BERL": {"method.name": "berl", "method.tau": 1.0, "train.equal_passes": True, **_NOISE},
        "OCL": {"method.name": "ocl", **_NOISE},
        "COCL": {**_NOISE},
    }
