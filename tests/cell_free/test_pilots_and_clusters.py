"""Who serves whom, and who shares a pilot, in a cell-free network."""

import itertools

import pytest
import torch
from torch.utils.data import default_collate

import mmimo_torch as mm
from mmimo_torch.power.stand_ins import contaminated_se
from mmimo_torch.power.stored import read_result, write_result
from tests.helpers import book_network, close

NET = mm.cell_free_network(9, 7, 2, 3, num_drops=2, side=300.0, spread_deg=None)
UPLINK = {"combiner": "mf", "lsfd": "optimal", "budget": mm.Budget(peak_watts=0.1)}
DOWNLINK = {"direction": "downlink", "combiner": "mf", "budget": mm.Budget(peak_watts=0.1, station_watts=0.2)}
LINKS = DOWNLINK | {"distributed": True}


def test_the_rules_for_the_clusters_are_the_literal_ones():
    known = book_network("example")[0]
    assert mm.select_stations(known.replace(serving=known.serving | True)).serving.equal(known.serving)
    three, most = mm.select_stations(NET, strongest=3), mm.select_stations(NET, share=0.9)
    for drop, user in itertools.product(range(2), range(7)):
        gains = NET.gains[drop, :, 0, user]
        order = gains.argsort(descending=True).tolist()
        count = next(n for n in range(10) if gains[order[:n]].sum() >= 0.9 * gains.sum())
        for net, stations in ((three, order[:3]), (most, order[:count])):
            assert net.serving[drop, :, user].nonzero().flatten().tolist() == sorted(stations)
    assert mm.select_stations(NET, share=1).serving.all()
    for wrong in ({"strongest": 10}, {"share": 95}, {"share": 0}, {"strongest": 2, "share": 0.5}):
        with pytest.raises(ValueError, match="strongest|share"):
            mm.select_stations(NET, **wrong)


@pytest.mark.parametrize("rule", [mm.greedy_pilots, mm.random_pilots])
def test_the_books_clusters_follow_new_pilots_and_a_users_own_stay(rule, tmp_path):
    mm.save_network(NET, tmp_path / "net.npz")
    for net in (NET, mm.load_network(tmp_path / "net.npz"), default_collate([NET[0], NET[1]]), NET.replace()[:]):
        other = rule(net, 2)
        assert other.serving.equal(mm.select_stations(other).serving) and not other.serving.equal(NET.serving)
    for net in (NET.replace(serving=NET.serving), mm.select_stations(NET, strongest=2)):
        assert rule(net, 2).serving.equal(net.serving)


def test_random_pilots_are_used_equally_and_greedy_ones_beat_them():
    net = mm.cell_free_network(25, 15, 2, 3, num_drops=6, side=500.0, spread_deg=None)
    assert all(row.bincount().tolist() == [5] * 3 for row in mm.random_pilots(net).pilots[:, 0])
    layer = mm.ExactSE("mf", bound="uatf", lsfd="optimal")
    greedy, random = (layer(rule(net), 0.1, 0.1).log().mean() for rule in (mm.greedy_pilots, mm.random_pilots))
    assert greedy > random + 0.02


def test_the_stand_in_is_the_closed_form_of_mf_with_little_known_interference():
    net, p = NET[0], torch.full((1, 7), 0.1, dtype=torch.float64)
    snr, same = net.gains[:, 0] * 0.1 / net.noise_power, (net.pilots == net.pilots.T).double()
    known = 3 * snr**2 / (1 + 3 * snr @ same)
    noise = 1 + (snr - 0.97 * known).sum(1)
    for user in range(7):
        others = (2 * known).sqrt() * same[user] * (torch.arange(7) != user)
        own = (2 * known[:, user]).sqrt()
        sinr = own @ torch.linalg.solve(others @ others.T + noise.diag(), own)
        close(contaminated_se(net, p, p)[0, user], net.prelog * torch.log2(1 + sinr))


@pytest.mark.parametrize("options", [UPLINK, LINKS, DOWNLINK])
@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.slow
def test_every_row_of_a_search_for_pilots_is_what_its_network_scores(options, follows, tmp_path):
    net = NET if follows else mm.select_stations(NET, strongest=3)
    result = mm.optimize_power(net, pilot_allocation="optimize", **options)
    write_result(result, tmp_path / "result.npz")
    for one in (result, *result.baselines.values(), *read_result(tmp_path / "result.npz").baselines.values()):
        assert one.network.serving.equal((mm.select_stations(one.network) if follows else net).serving)
        if options is UPLINK:
            se = mm.ExactSE("mf", bound="uatf", lsfd="optimal")(one.network, one.pilot_power, one.payload_power)
        else:
            layer = mm.DownlinkSE("mf", normalization="mean", distributed=options is LINKS)
            se = layer(one.network, 0.1, 0.1, one.payload_power)
            assert layer.station_power(one.network, 0.1, 0.1, one.payload_power).max() <= 0.2
        close(one.se, se, 1e-6)
    assert result.gain_over("fixed pilots, optimised powers").mean > 0.002


def test_the_downlink_of_cells_chooses_its_pilots_and_their_length():
    net = mm.hex_network(3, 1, 16, num_cells=3)
    result = mm.optimize_power(
        net, direction="downlink", combiner="mf", pilot_allocation="optimize", pilot_lengths=[3, 6]
    )
    close(
        result.se,
        mm.DownlinkSE("mf")(result.network, result.pilot_power, result.pilot_power, result.payload_power),
        1e-6,
    )
    assert result.network.num_pilots == 6 and result.gain_over("random pilots").mean > 0.02


def test_a_rule_chooses_its_own_clusters_within_the_same_budget():
    def two(net):
        own = mm.select_stations(net, strongest=2)
        return LINKS["budget"].clip_downlink(own, 1.0), own

    rho, own = two(NET)
    result = mm.compare(NET, {"two": two, "in full": (None, rho, own)}, **LINKS)
    assert result.se.equal(result.baselines["in full"].se)
    with pytest.raises(ValueError, match="goes after the powers"):
        mm.compare(NET, {"no powers": own}, **LINKS)
    close(result.se, mm.DownlinkSE("mf", distributed=True)(own, 0.1, 0.1, rho), 1e-6)
    assert result.network.serving.equal(own.serving) and result.baselines["equal shares"].network.serving.equal(
        NET.serving
    )

    full = mm.channel_inversion(NET)  # The default budget, which must not grow for a smaller cluster
    mm.compare(NET, {"fits": (full, full, own)}, combiner="mf", lsfd="none")
    with pytest.raises(ValueError, match="breaks the budget"):
        mm.compare(NET, {"more": (*[mm.channel_inversion(own)] * 2, own)}, combiner="mf", lsfd="none")
    with pytest.raises(ValueError, match="must be the one that it was given"):
        mm.compare(NET, {"cheats": (0.1, 0.1, NET.replace(gains=2 * NET.gains))}, **UPLINK)
