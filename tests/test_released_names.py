"""Every name, argument, default and flag of a release is still there."""

import json

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.efficiency.received_powers import received_powers_of
from tests.helpers import DATA, small
from tests.public_names import public_names


def breaks(then, now):
    """Whether a call that fits the released signature can fail, or mean something else, under today's."""
    if not isinstance(then, list) or not isinstance(now, list):
        return then != now
    by_position = [one for one in then if one[1].startswith("POSITIONAL")]
    today, released = {one[0]: one for one in now}, {one[0] for one in then}
    moved = [one[0] for one in by_position] != [one[0] for one in now[: len(by_position)] if one[1] != "KEYWORD_ONLY"]
    changed = any(one[0] not in today or one[2:] and one[2:] != today[one[0]][2:] for one in then if one[0][0] != "_")
    required = any(one[0] not in released and not one[2:] and not one[1].startswith("VAR") for one in now)
    return moved or changed or required


@pytest.mark.parametrize("path", sorted(DATA.glob("released_*.json")), ids=lambda path: path.stem)
def test_nothing_that_was_released_is_gone_or_changed(path):
    then, now = json.loads(path.read_text("utf-8")), public_names()
    assert len(then) > 500
    assert [name for name in then if name not in now or breaks(then[name], now[name])] == []


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    for now in ([a], [b, a], [a, [*b[:2], "2"]], [a, ["b", "KEYWORD_ONLY", "1"]], [a, b, ["c", "KEYWORD_ONLY"]]):
        assert breaks([a, b], now)
    assert not breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]])


def test_assumed_floor_takes_both_of_its_released_keywords():
    received = received_powers_of(*small())
    for combiner in (mm.SingleCellMMSE(), mm.RegularizedZF()):
        expected = combiner.assumed_floor(received)
        assert all(torch.equal(combiner.assumed_floor(**{name: received}), expected) for name in ("loads", "per_pilot"))
