"""A user's own rules as the subject, and the tables for a paper."""

import re
import shutil
import subprocess

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.power.search import steps
from tests.commands.jobs import SMALL, mmimo, refusal
from tests.helpers import close, small_cell_free

NET = mm.hex_network(2, 1, 8, 3, num_cells=3)
FREE = small_cell_free(drops=(2,))[0]
FEW = {"training_blocks": 32, "scoring_blocks": 32}


def half(net):
    return (mm.channel_inversion(net) / 2,) * 2


def one_pilot(net):
    return *half(net), 0 * net.pilots


@pytest.mark.parametrize(
    ("net", "rule", "options"),
    [
        (NET, half, {"objective": "max-min"}),
        (NET, half, {"objective": "sum", "combiner": "s-mmse", "scoring_blocks": 32}),
        (NET, lambda net: 1e9, {"direction": "downlink", **FEW}),
        (FREE, half, {"objective": "max-min", **FEW}),
        (FREE, lambda net: 0.01, {"direction": "downlink", **FEW}),
        (FREE, lambda net: 0.01, {"direction": "downlink", "combiner": "lp-mmse", **FEW}),
    ],
)
@pytest.mark.slow
def test_compare_gives_the_numbers_of_the_search_without_a_step_of_it(net, rule, options, monkeypatch):
    searched = mm.optimize_power(net, baselines={"mine": rule}, **options)
    both = mm.compare(net, {"mine": rule}, search=True, **options)
    close(both.baselines["optimised"].se, searched.se)
    monkeypatch.delattr(steps, "maximize")
    result = mm.compare(net, {"mine": rule}, **options)
    assert {"mine", *result.baselines} == set(searched.baselines) and not result.iterations.any()
    for name, one in (result.baselines | {"mine": result}).items():
        close(one.se, searched.baselines[name].se)


@pytest.mark.slow
def test_a_rule_brings_its_pilots_and_the_gain_is_paired():
    result = mm.compare(NET, {"crowded": one_pilot, "half": half}, "sum")
    close(result.se, mm.ExactSE()(NET.replace(pilots=0 * NET.pilots), *half(NET)))
    assert not result.network.pilots.any() and result.baselines["half"].network.pilots.any()
    ours, theirs, gain = result.objective, result.baselines["half"].objective, result.gain_over("half")
    close(gain.mean, ours.mean() / theirs.mean() - 1)
    close(gain.half_width, 4.3027 * (ours - (1 + gain.mean) * theirs).std() / theirs.mean() / 3**0.5, 1e-3)
    records = {record["allocation"]: record for record in result.to_records()}
    assert records["half"]["gain"] == gain.mean and records["crowded"]["gain"] is None
    with pytest.raises(ValueError, match="Did you mean 'half'"):
        result.gain_over("halv")


def test_names_are_escaped_in_latex(tmp_path):
    table = mm.compare(NET, {"my_rule & 5% #1": half, "[β] $x^2$ {a}~\\": one_pilot}).to_latex()
    body = "\n".join(line for line in table.splitlines() if not line.startswith("%"))
    assert r"my\_rule \& 5\% \#1" in body and not re.search(r"(?<!\\)[%#_]", body)
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in body.splitlines() if "&" in line}) == 1
    if shutil.which("pdflatex"):
        text = f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{table}\n\\end{{document}}"
        (tmp_path / "a.tex").write_text(text, "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.slow
def test_the_command_compares_and_sweeps(tmp_path, capsys):
    job = ["compare", *SMALL, "--num_drops", 3, "--rules", f"{__file__}:half", f"{__file__}:one_pilot"]
    assert mmimo(*job, "--num_antennas", 8, 16, "--out", tmp_path) == 0
    found = mm.load_sweep(tmp_path)
    assert list(found) == ["num_antennas=8", "num_antennas=16"]
    close(found["num_antennas=8"].se, mm.compare(NET, {"half": half}).se, 1e-6)
    assert r"one\_pilot" in (tmp_path / "num_antennas=8" / "table.tex").read_text("utf-8")
    assert "needs --rules" in refusal(capsys, "compare", *SMALL)


def test_clip_makes_powers_feasible_and_has_their_gradient():
    net, p, tau = small_cell_free(users=8)
    budget = mm.Budget(energy=20.0, peak_watts=2.0)
    clipped = budget.clip(net, p, tau)
    assert torch.stack(clipped).max() <= 2 and (2 * clipped[0] + 18 * clipped[1]).max() <= 20 + 1e-12
    kept = (2 * p + 18 * tau <= 20) & (p <= 2)
    assert kept.any() and not kept.all() and torch.stack(clipped)[:, kept].equal(torch.stack([p, tau])[:, kept])
    assert torch.autograd.gradcheck(lambda *x: budget.clip(net, *x), (p.requires_grad_(), tau.requires_grad_()))


@pytest.mark.slow
def test_a_table_has_the_decimals_that_a_narrow_interval_needs():
    net = mm.hex_network(2, 1, 16, num_drops=8, num_cells=3)
    p = mm.channel_inversion(net)
    result = mm.compare(net, {"a little less": (0.995 * p, 0.995 * p)})
    gain = result.gain_over("channel inversion")
    assert 0 < gain.half_width < 5e-4 and f"{gain:+.1%}".endswith("± 0.0%")  # A user's own format is kept.

    row = next(line for line in str(result).splitlines() if line.startswith("gain over channel inversion"))
    _, in_text, *_, energy = re.findall(r"(\S+)% ± (\S+)%", row)
    in_latex = re.search(r"(?m)^channel inversion.*?([\d.]+)\\% \$\\pm\$ (\S+)\\%", result.to_latex()).groups()
    for mean, half_width in (in_text, in_latex):
        assert float(half_width) == pytest.approx(100 * gain.half_width, rel=0.5)
        assert abs(float(mean)) == pytest.approx(-100 * gain.mean, abs=float(half_width))
    assert energy == ("-0.5", "0.0")  # It is the same in every drop.
