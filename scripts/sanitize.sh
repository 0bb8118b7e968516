#!/bin/sh
# Runs tests/sanitized.cc under the sanitisers, for each width of vector. $1 holds `python`.
set -eu
cd "$(dirname "$0")/.."
include=$("$1/python" -c 'import jax; print(jax.ffi.include_dir())')
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

check() {
    echo "$*"
    sources="tests/sanitized.cc cocl_jax/encoders/kernels/convolution.cc"
    if ${CXX:-c++} -march=native "$@" -dM -E -x c++ /dev/null | grep -q __AVX512BF16__; then
        sources="$sources cocl_jax/encoders/kernels/transformer.cc"
    fi
    ${CXX:-c++} -std=c++17 -O1 -g1 -w -march=native -pthread -fno-sanitize-recover=all "$@" \
        -DEMULATE_BFLOAT16 -I"$include" $sources -o "$folder/program"
    "$folder/program"
}

check -O3 -ffp-contract=fast  # as the product builds them, for the bits
check -fsanitize=address,undefined
check -fsanitize=thread
if [ "$(uname -m)" = x86_64 ]; then
    check -fsanitize=address,undefined -mno-avx512f
    check -fsanitize=address,undefined -mno-avx
fi
