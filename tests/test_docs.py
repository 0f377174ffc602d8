import ast
import re

import pytest
import scipy.stats
import torch

import mmimo_torch as mm
from mmimo_torch import training
from mmimo_torch.power.objectives import listed
from tests.helpers import ROOT, close, literal_se, mean_is

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.filterwarnings("error", "ignore:::lightning", "ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if code(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs_and_writes_nothing(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "sionna" in code(page):
        pytest.importorskip("sionna.phy")
    exec(code(page), names := {})
    assert not any(tmp_path.iterdir())
    assert page.name != "terms.md" or names["ber"] < 0.01


def test_the_manual_stays_short():
    texts = [page.read_text("utf-8") for page in PAGES if page.name != "CONTRIBUTING.md"]
    assert sum(len(text.split()) for text in texts) < 21_000
    assert all(text.partition("## Measured")[2].count("\n|---") <= 1 for text in texts)


@pytest.mark.parametrize("term", ["seam", "beamspace"])
def test_a_word_of_our_own_is_defined_where_a_page_first_uses_it(term):
    for page in PAGES:
        text = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text("utf-8")).lower()
        if first := re.search(rf"\b{term}\b", text):
            assert text[first.end() :].startswith(("**", "](")), page.name


def test_the_readme_receiver_decodes_and_gives_gradients():
    names = {}
    exec(code(PAGES[0]), names)
    assert all(report.ber.mean < 0.2 for report in names["reports"]) and names["cnn"].weight.grad.all()
    assert names["p"].grad.isfinite().all() and names["p"].grad.all()
    assert len(re.findall(r"(?s)```python\n(.*?)```", PAGES[0].read_text("utf-8"))[-1].splitlines()) <= 20


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), target
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in (*mm.__all__, *training.__all__, *mm.ofdm.__all__) if f"`{name}`" not in text] == []


@pytest.mark.slow
def test_the_recipes_of_contributing_give_their_literal_values():
    exec(code(ROOT / "CONTRIBUTING.md"), names := {})
    net, p = names["net"], names["p"]
    mean_is(literal_se(lambda h: h / abs(h), net, p), names["equal_gain"], 0.01)

    own = names["with_law"]
    lags = (torch.arange(16) - torch.arange(16).unsqueeze(-1)).abs()
    same = net.replace(correlation=(0.5**lags).double())
    mean_is(literal_se(lambda h: h, same, p), names["matched"], 0.01)
    close(*(mm.optimize_power(one, train_on="deterministic").pilot_power for one in (own, same)), 1e-4)


def test_the_objective_of_contributing_needs_one_line_more(monkeypatch):
    exec(re.search(r"(?s)## Adding an objective.*?```python\n(.*?)```", PAGES[1].read_text("utf-8"))[1], names := {})
    monkeypatch.setattr(listed, "OBJECTIVES", [*listed.OBJECTIVES, names["HarmonicMean"]])
    net = mm.hex_network(2, 1, 16, num_cells=3)
    result = mm.optimize_power(net, "harmonic")
    close(result.objective, scipy.stats.hmean(result.se.flatten()), 1e-12)
    close(result.objective, mm.optimize_power(net, lambda se, _: 1 / (1 / se).mean((-2, -1))).objective, 1e-4)
    *_, rule, rival = result.baselines.values()
    assert rule.objective < rival.objective < result.objective
    assert str(result).split()[:2] == ["harmonic", "mean"] and "gain over weighted MMSE" in str(result)
    assert mm.PowerPolicy("harmonic", num_rounds=1)(net)[0].shape == (3, 2)


def test_few_files_compare_the_name_of_an_objective():
    def names_in(tree):
        tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Dict | ast.Match))
        parts = (part for test in tests for one in getattr(test, "keys", [test]) if one for part in ast.walk(one))
        return {part.value for part in parts if isinstance(part, ast.Constant)} & set(listed.objective_names())

    files = [path for path in (ROOT / "mmimo_torch").rglob("*.py") if path.parent.name != "base"]
    assert 0 < len([path for path in files if names_in(ast.parse(path.read_text("utf-8")))]) <= 3


def test_the_recipes_gain_what_they_promise():
    exec(code(ROOT / "docs" / "recipes.md"), names := {})
    one_stream = mm.ExactSE()(names["single"], names["limit"], names["limit"])
    assert names["user_se"]().log().mean() > max(names["at_first"].log().mean(), one_stream.log().mean() + 0.1)
    assert names["fairness"]() > 1.2 * names["before"]
    cells = mm.hex_network(2, 1, 8, num_cells=3, spread_deg=10.0, k_factor=3.0, coherence_symbols=40, noise_power=1e-9)
    for net in (cells.replace(doppler=1e-3), mm.cell_free_network(4, 3, 2, 2, side=200.0)):
        layer, two = mm.MonteCarloSE(num_blocks=2), names["as_streams"](net, 2)
        close(layer(names["as_streams"](net, 1), 0.1, 0.1), layer(net, 0.1, 0.1))
        close(two.correlation[..., 1::2, :, :], net.correlation)


@pytest.mark.filterwarnings("error", "ignore:GPU available but not used")
@pytest.mark.slow
def test_the_cell_free_downlink_takes_15_lines_from_a_module_to_its_table_and_gives_no_warning():
    (block,) = (
        x
        for x in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "policies.md").read_text("utf-8"))
        if "to_latex" in x
    )
    beside = re.sub(r"(?ms)^class .*?(?=^\S)", "", block)
    assert 5 < len([line for line in beside.splitlines() if line]) <= 15
    exec(block, names := {})
    assert "weighted MMSE" in names["table"]
