"""How `make preflight` counts. The GPU's compiler itself is too large for the tests."""

from types import SimpleNamespace

import pytest

from benchmarks import hlo, preflight
from tests import helpers

PROGRAM = """HloModule step

%trip (p: (s32[])) -> (s32[]) {
  ROOT %p = (s32[]) parameter(0)
}

%steps (p: (u8[50,4], bf16[8,4])) -> (u8[50,4], bf16[8,4]) {
  %p = (u8[50,4]{1,0}, bf16[8,4]{1,0}) parameter(0)
  %set = u8[50,4]{1,0} get-tuple-element(%p), index=0
  %x = bf16[8,4]{1,0} get-tuple-element(%p), index=1
  %drawn = f32[8,4]{1,0} fusion(%set), kind=kLoop, metadata={op_name="jit(<a b>)/gather"}
  %y = (bf16[8,4]{1,0}, pred[8]{0}) fusion(%x, %drawn), metadata={op_name="jit(<a b>)/Network/max"}
  %z = bf16[8,2]{1,0} custom-call(%x), custom_call_target="__cudnn$convForward"
  %sum = bf16[8,2]{1,0} all-reduce-start(%z), channel_id=1
  %done = bf16[8,2]{1,0} all-reduce-done(%sum)
  %inner = (s32[]) while(%nothing), condition=%more, body=%trip
}

ENTRY %main (p: (u8[50,4], bf16[8,4])) -> (u8[50,4], bf16[8,4]) {
  %p = (u8[50,4]{1,0}, bf16[8,4]{1,0}) parameter(0)
  ROOT %loop = (u8[50,4]{1,0}, bf16[8,4]{1,0}) while(%p), condition=%more, body=%steps
}
"""


def test_a_step_is_the_body_of_the_outer_loop_and_whole_sets_do_not_count():
    assert [x[:2] for x in hlo.launches_of_a_step(PROGRAM, True, {"u8[50,4]"})] == [
        ("elementwise, elsewhere", 128),
        ("elementwise, in the network", 64 + 128 + 64 + 8),
        ("convolution", 64 + 32),
        ("all-reduce", 32),
        ("inner loop", 4),
    ]


@pytest.mark.parametrize(("gigabytes", "fits"), [(60, True), (63, False)])
def test_a_step_must_fit_in_the_three_quarters_that_jax_takes(gigabytes, fits):
    sizes = {"argument": 2e9, "output": 1e9, "alias": 1e9, "temp": gigabytes * 1e9}
    found = SimpleNamespace(**{f"{name}_size_in_bytes": x for name, x in sizes.items()})
    compiled = SimpleNamespace(memory_analysis=lambda: found)
    note, verdict = preflight.memory_note(compiled, preflight.GPUS["h100"])
    assert verdict == fits != ("WILL NOT FIT" in note) and f"{gigabytes + 2}.00 GB" in note


@pytest.mark.parametrize(("name", "images"), [("cifar10lt", 12406), ("cifar100lt", 10847)])
def test_the_papers_sizes_stand_in_for_data_that_is_absent(name, images, tmp_path):
    settings = helpers.settings(name, {"data.dir": tmp_path, "data.download": False})
    counts, outliers = preflight.sizes_of(settings)
    assert (counts.sum(), outliers) == (images, 300_000)
