"""Where a closed form is used, where it is refused, and what the manual and the captions say of it."""

import re

import pytest

import mmimo_torch as mm
from mmimo_torch.base.random import RandomStream
from mmimo_torch.link.combiners.combiner import combiners_for, is_distributed
from mmimo_torch.power.se_choice import Scheme, choose_se
from tests.commands.jobs import mmimo
from tests.efficiency.test_closed_forms import LAWS, network
from tests.helpers import ROOT, close, small


def test_what_has_no_closed_form_is_refused_with_the_reason():
    net, p, tau = network("cell-free", "correlated")
    for options, cause in [
        ({"combiner": "lp-mmse", "bound": "uatf"}, "EmpiricalSE simulates"),
        ({"combiner": "lp-zf"}, 'Set bound="uatf"'),
        ({"combiner": "lp-zf", "bound": "uatf"}, "only for i.i.d. fading"),
        ({"combiner": "mf", "lsfd": "none"}, 'Set bound="uatf"'),
        ({"combiner": "mf", "bound": "genie"}, "bound"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mm.ExactSE(**options)(net, p, tau)
    with pytest.raises(ValueError, match="in cells there is one"):
        mm.ExactSE("mf", bound="uatf", lsfd="none")(*small())


@pytest.mark.filterwarnings("ignore:.*blocks")
@pytest.mark.slow
def test_the_manuals_table_of_methods_is_true(monkeypatch):
    text = (ROOT / "docs" / "efficiency.md").read_text("utf-8").split("## Exact, equivalent or simulated")[1]
    rows = [
        [cell.strip() for cell in row.split("|")[1:-1]] for row in re.findall(r"(?m)^\| (?:cells|cell-free) .*", text)
    ]
    draws, start = [], RandomStream.__init__
    monkeypatch.setattr(RandomStream, "__init__", lambda *args: draws.append(1) or start(*args))

    def drawn_by(layer, *arguments):
        draws.clear()
        try:
            layer()(*arguments)
        except ValueError:
            return None
        return bool(draws)

    assert len(rows) == 10
    for kind, bound, *columns in rows:
        apart, block = "distributed" in bound, '"block"' in bound
        for law, cell in zip(["i.i.d.", "correlated", "in sight"], columns, strict=True):
            for moving in ("", " moving"):
                net, p, tau = network(kind, law + moving)
                found = {"exact": set(), "equivalent": set()}
                for name in (name for name in combiners_for(net) if name == "mf" or is_distributed(name) == apart):
                    if "downlink" in bound:
                        options = {"distributed": apart, "normalization": "block" if block else "mean"}
                        scheme, powers = Scheme(name, "downlink", **options), (p, tau, net.gains if apart else tau)
                        exact = drawn_by(lambda n=name, o=options: mm.DownlinkSE(n, 4, **o), net, *powers) is False
                        equivalent = lambda n=name, o=options: mm.DownlinkSE(n, deterministic=True, **o)  # noqa: E731
                        has_equivalent = not exact and drawn_by(equivalent, net, *powers) is False
                    elif "side-information" in bound:
                        scheme = Scheme(name)
                        exact = drawn_by(lambda n=name: mm.ExactSE(n), net, p, tau) is False
                        has_equivalent = (
                            not exact and drawn_by(lambda n=name: mm.DeterministicSE(n), net, p, tau) is False
                        )
                    else:
                        scheme, has_equivalent = Scheme(name, lsfd="optimal") if apart else None, False
                        exact = drawn_by(lambda n=name: mm.ExactSE(n, bound="uatf"), net, p, tau) is False
                    found["exact"] |= {name} if exact else set()
                    found["equivalent"] |= {name} if has_equivalent else set()
                    assert scheme is None or (choose_se(net, scheme, "scoring").method == "exact") == exact
                listed = {key: re.search(rf"{key}: ([^;]*)|$", cell)[1] for key in found}
                assert found == {key: set(x.lower().split(", ")) if x else set() for key, x in listed.items()}, (
                    kind,
                    bound,
                    law,
                )


@pytest.mark.parametrize(
    "options", [{"lsfd": "optimal"}, {"direction": "downlink", "distributed": True}, {"direction": "downlink"}]
)
@pytest.mark.parametrize("law", ["i.i.d.", LAWS[-1]])
@pytest.mark.slow
def test_power_control_searches_and_scores_on_them(options, law, no_draws):
    net = network("cell-free", law)[0]
    options = options | {"combiner": "mf", "budget": mm.Budget(peak_watts=1.0)}
    result = mm.optimize_power(net, **options)
    p, power = result.pilot_power, result.payload_power
    if "lsfd" in options:
        close(result.se, mm.ExactSE("mf", bound="uatf", lsfd="optimal")(net, p, power))
    else:
        layer = mm.DownlinkSE("mf", normalization="mean", distributed="distributed" in options)
        close(result.se, layer(net, p, p, power))
    assert result.converged and "scored on the exact closed form, by" in str(result)
    with_counts = mm.optimize_power(net, training_blocks=50, scoring_blocks=50, **options)
    assert with_counts.se.equal(result.se) and "the count of blocks played no part" in str(with_counts)


def test_evaluate_says_which_rows_are_closed_forms(tmp_path, capsys):
    job = ["evaluate", "--layout", "cell-free", "--num_stations", 6, "--num_users", 4, "--num_pilots", 2, "--side", 200]
    job += ["--num_drops", 2, "--power_watts", 0.1, "--combiner", "mf", "lp-zf", "--num_blocks", 20, "--doppler", 5e-4]
    for n, flags in enumerate((["--lsfd", "none"], ["--direction", "downlink", "--distributed"])):
        assert mmimo(*job, *flags, "--quiet", "--out", tmp_path / str(n)) == 0
        assert "in closed form, without any blocks, for MF." in capsys.readouterr().out
