#!/bin/sh
# Builds the wheel and uses it in a fresh environment outside the checkout.
# Usage: scripts/try_wheel.sh BIN [REQUIREMENT], where BIN holds python and uv.
set -eu
bin=$(cd "$1" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$bin/uv" build --quiet --python "$bin/python" --out-dir "$scratch"
cd "$scratch"
"$bin/uv" venv --quiet --python "$bin/python" env
"$bin/uv" pip install --quiet --python env "${2:-$(ls ./*.whl)}"
env/bin/cocl train --config=demo --config.train.steps=5
env/bin/cocl evaluate --workdir=runs/demo
env/bin/cocl predict --workdir=runs/demo demo:bags --output=bags.csv
test "$(wc -l < bags.csv)" -eq 301
env/bin/cocl sweep ablation --config=cifar10lt --dry_run
