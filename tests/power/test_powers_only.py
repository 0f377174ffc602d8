"""tune_baselines=False gives the same powers, beside the rules that have nothing to tune."""

import pytest
import yaml

import mmimo_torch as mm
from tests.commands.jobs import SMALL, mmimo
from tests.helpers import close

CELLS = mm.hex_network(2, 1, 16, 2, num_cells=3)
FREE = mm.cell_free_network(6, 4, 2, 2, side=300.0)
WATTS = {"budget": mm.Budget(peak_watts=0.1), "combiner": "mf"}
PROBLEMS = {
    "cells": (CELLS, {}, ["channel inversion", "full power"]),
    "downlink": (CELLS, {"direction": "downlink", "combiner": "mf"}, ["equal power", "duality, scaled to fit"]),
    "cell-free": (FREE, WATTS | {"lsfd": "optimal"}, ["full power"]),
    "links": (FREE, WATTS | {"direction": "downlink", "distributed": True}, ["equal shares", "the book's rule"]),
}


@pytest.mark.parametrize("objective", ["proportional-fair", "sum", "max-min", "min-energy"])
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.one_in(15)
def test_the_result_is_that_of_the_whole_call(problem, objective):
    net, options, rules = PROBLEMS[problem]
    options = options | {"target_se": 0.2 if objective == "min-energy" else None}
    whole, alone = (mm.optimize_power(net, objective, tune_baselines=tune, **options) for tune in (True, False))
    assert list(alone.baselines) == rules and alone.converged.all()
    close(alone.objective, whole.objective, 2e-3)
    for name in rules:
        assert alone.baselines[name].se.equal(whole.baselines[name].se)


def test_it_is_a_flag_and_a_run_keeps_it(tmp_path, capsys):
    assert mmimo("power-opt", *SMALL, "--num_drops", 1, "--tune_baselines", "false", "--out", tmp_path) == 0
    assert yaml.safe_load((tmp_path / "config.yaml").read_text("utf-8"))["tune_baselines"] is False
    assert "not tuned" in capsys.readouterr().out and "not tuned" in str(mm.load_result(tmp_path))
    assert mmimo("power-opt", "--resume", tmp_path, "--tune_baselines", "true") != 0
    with pytest.raises(TypeError, match="tune_baselines must be True or False"):
        mm.optimize_power(CELLS, tune_baselines="false")
