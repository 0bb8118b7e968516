"""OE, OCL and COCL: the paper's tables for each OOD set, and of head and tail against OOD.

cocl sweep head_tail --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {"OE": {"method.name": "oe"}, "OCL": {"method.name": "ocl"}, "COCL": {}}
