"""COCL's parts, added to OCL: tail prototypes (TCPL), head triplets (DHCL), calibration (OLC).

cocl sweep ablation --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    no_tcpl, no_dhcl, no_olc = (
        {"method.tail_weight": 0},
        {"method.head_weight": 0},
        {"method.tau": 0},
    )
    return {
        "OCL": {**no_tcpl, **no_dhcl, **no_olc},
        "+ TCPL": {**no_dhcl, **no_olc},
        "+ DHCL": {**no_tcpl, **no_olc},
        "+ OLC": {**no_tcpl, **no_dhcl},
        "+ TCPL + DHCL": {**no_olc},
        "COCL": {},
        "OE": {"method.name": "oe"},
    }
