"""Puts the configs and the two scripts inside the wheel. An editable install reads the checkout."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ShipConfigs(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self.target_name == "wheel" and version != "editable":
            build_data["force_include"]["configs"] = "cocl_jax/configs"
            build_data["force_include"] |= {x: f"cocl_jax/{x}" for x in ("train.py", "evaluate.py")}
