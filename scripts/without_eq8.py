"""One training of COCL, scored with and without its calibration (Eq. 8)."""

from ml_collections import ConfigDict


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {"COCL": {}, "without Eq. 8": {"method.tau": 0}}
