"""The paper's main comparison, on any of its three benchmarks.

cocl sweep comparison --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict

# These pass fewer or more images in a step than the rest, so their number of steps is scaled.
_EQUAL = {"train.equal_passes": True}


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    other = "paper" if config.method.get("variant") == "released" else "released"
    return {
        "OE": {"method.name": "oe"},
        "MSP": {"method.name": "msp", **_EQUAL},
        "EnergyOE": {"method.name": "energy_oe", **_EQUAL},
        "OCL": {"method.name": "ocl"},
        "PASCL": {"method.name": "pascl", **_EQUAL},
        "Open-Sampling": {"method.name": "open_sampling"},
        "Class Prior": {"method.name": "class_prior", **_EQUAL},
        "BERL": {"method.name": "berl", "method.tau": 1.0, **_EQUAL},
        "COCL": {},
        f"COCL, {other}": {"method.variant": other},
    }
