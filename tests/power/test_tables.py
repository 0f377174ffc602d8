"""A table names what it is of, keeps every row within reach, and can be pasted into a paper."""

import re
import shutil
import subprocess

import pytest
from scipy.io import loadmat

import mmimo_torch as mm
from mmimo_torch.base.latex import as_latex
from tests.commands.jobs import SMALL, mmimo

NET = mm.hex_network(2, 1, 16, num_drops=3, num_cells=3)
P = mm.channel_inversion(NET)
NAMES = ["Δ Σ √ ∝ ∞ ≈ ℓ Α ς ϑ é ñ þ 中 😀 50% a_b", "two\nlines", "a very long name of a rule, " * 3]


@pytest.fixture(scope="module")
def result():
    rules = {"two\nlines": (P / 2, P / 2), "greedy pilots": (P / 3, P / 3)}
    return mm.compare(NET, rules, "max-min", combiner="m-zf")


def test_it_names_its_combiner_its_bound_and_its_metric(result):
    visible = " ".join(re.sub(r"(?m)^%.*|\\multicolumn{\d}{l}{|\\\\|[{}]", " ", result.to_latex()).split())
    assert all(text in visible for text in ("for M-ZF", "side-information bound", "in minimum"))
    downlink = mm.optimize_power(NET, direction="downlink", combiner="mf", tune_baselines=False)
    assert all(text in str(downlink) for text in ("for MF", "hardening bound", 'normalization="block"'))


def test_a_row_that_coincides_with_another_keeps_its_name(result):
    assert result.gain_over("full power") == result.gain_over("channel inversion")
    assert "'full power' coincides with 'channel inversion'" in str(result) and "\nfull power" not in str(result)
    assert len(result.to_records()) == 1 + len(result.baselines)


def test_a_rule_of_the_users_may_have_any_name(result):
    assert "The pilots gave" not in str(result) and str(result).splitlines()[2].startswith("two lines")
    assert as_latex([["name"], [NAMES[0]]], "").isascii()


def test_only_a_table_without_tuned_rules_says_so(result):
    plain = mm.compare(NET, {"half": (P / 2, P / 2)}, tune_baselines=False)
    assert all("not tuned" in text for text in (str(plain), plain.to_latex()))
    assert "not tuned" not in str(result) + result.to_latex()


def test_matlab_gets_doubles(tmp_path):
    assert mmimo("power-opt", *SMALL, "--num_drops", 1, "--mat", "--out", tmp_path) == 0
    arrays = loadmat(tmp_path / "results.mat", mat_dtype=True)
    assert {
        name for name, x in arrays.items() if getattr(x, "dtype", None) is not None and x.dtype.kind in "iu"
    } == set()


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("kpsewhich") or not subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).stdout,
    reason="needs TeX Live with IEEEtran",
)
def test_every_kind_of_table_compiles_and_fits_an_ieee_page(tmp_path):
    tables = [mm.compare(NET, dict.fromkeys(NAMES, (P / 2, P / 2))).to_latex(all_rows=True)]
    tables.append(
        mm.optimize_power(NET, "min-energy", target_se=0.5, pilot_allocation="greedy").to_latex(all_rows=True)
    )
    for n, job in enumerate(
        [
            ["power-opt", "--num_drops", 2, "--quiet"],
            ["power-opt", *SMALL, "--num_drops", 2, "--objective", "sum", "max-min", "--snr_db", 0, 5],
            [
                "evaluate",
                *SMALL,
                "--num_drops",
                2,
                "--adc_bits",
                1,
                "--evm",
                0.1,
                "--doppler",
                0,
                1e-4,
                "--num_blocks",
                16,
            ],
        ]
    ):
        assert mmimo(*job, "--out", tmp_path / str(n)) == 0
        tables.append((tmp_path / str(n) / "table.tex").read_text("utf-8"))
    body = "".join(
        f"\\setbox0\\hbox{{%\n{table}}}\\typeout{{width \\the\\wd0}}\\noindent\\box0\\par\\bigskip\n"
        for table in tables
    )
    document = (
        "\\documentclass[onecolumn]{IEEEtran}\\usepackage{booktabs}\\begin{document}\n" + body + "\\end{document}"
    )
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    log = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert log.returncode == 0, log.stdout[-1500:]
    widths = [float(width) for width in re.findall(r"width ([\d.]+)pt", log.stdout)]
    assert len(widths) == len(tables) and max(widths) <= 516, widths
