"""OE against COCL alone, for settings that are too slow for a whole study."""

from ml_collections import ConfigDict


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    return {"OE": {"method.name": "oe"}, "COCL": {}}
