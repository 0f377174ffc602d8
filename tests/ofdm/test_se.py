"""The SE of a slot: exact, equivalent and by Monte Carlo."""

from functools import partial

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch import ofdm
from mmimo_torch.base import shortcuts
from tests.helpers import EXACT, SIGMAS, close, reference, silenced, small, small_cell_free
from tests.ofdm.slots import sent, tiny
from tests.test_shortcuts import with_gradients

pytestmark = pytest.mark.filterwarnings("error")


def reference_slot(kind):
    data = reference("slot_se")
    grid, paths = (
        ofdm.ResourceGrid(data[f"book_{kind}"]),
        ofdm.Multipath(data["delays_s"], data["path_powers"], data["doppler_hz"]),
    )
    net = grid.fit(mm.Network(data["gains"], data[f"pilots_{kind}"], 6, 16))
    return (grid, paths), (net, data["pilot_power"], data["payload_power"]), data


@pytest.mark.parametrize("kind", ["comb", "scrambled"])
def test_the_reference_values(kind):
    slot, users, data = reference_slot(kind)
    close(ofdm.DeterministicSE(*slot)(*users), data[f"equivalent_{kind}"], 3e-3)
    if kind == "comb":
        close(ofdm.ExactSE(*slot)(*users), data["se_comb"], 3e-3)
    se, error, _ = ofdm.MonteCarloSE(*slot, num_blocks=60).estimate(*users)
    assert ((se - data[f"se_{kind}"]).abs() < SIGMAS * error + 1e-3 * se).all()


@pytest.mark.slow
def test_the_reference_values_on_all_elements():
    slot, users, data = reference_slot("comb")
    with mm.no_shortcuts():
        close(ofdm.ExactSE(*slot)(*users), data["se_comb"], 1e-6)
        close(ofdm.DeterministicSE(*slot)(*users), data["equivalent_comb"], 1e-6)
    slot, users, data = reference_slot("scrambled")
    close(ofdm.MonteCarloSE(*slot, num_blocks=2500)(*users), data["se_scrambled"], 6e-3)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("book", [ofdm.combs(4, 4, [1], num_symbols=5), ofdm.dmrs(4, 12)])
def test_without_delay_and_doppler_it_is_the_flat_block(name, book):
    grid, _, *users = tiny(book=book, drops=(2,))
    net, p, tau = silenced(*users)
    # M-ZF nulls only the four ports. So the flat block has four pilots, with the energy of all the pilot elements.
    flat = mm.ExactSE(name)(net.replace(num_pilots=4), p * grid.num_pilots / 4, tau)
    expected = flat * grid.payload_share / (1 - 4 / net.coherence_symbols)
    close(ofdm.ExactSE(grid, ofdm.Multipath([0.0], [1.0]), name)(net, p, tau), expected, 1e-7, 1e-9)


@pytest.mark.parametrize("book", [ofdm.combs(4, 12), ofdm.dmrs(4, 12)])
def test_the_exact_laws_are_the_mean_of_monte_carlo(book):
    grid, _, net, p, tau = tiny(book=book)
    paths = ofdm.Multipath.tdl("A", 1e-6, 600.0)
    se, error, _ = ofdm.MonteCarloSE(grid, paths, EXACT, 150).estimate(net, p, tau)
    exact = torch.stack([ofdm.ExactSE(grid, paths, name)(net, p, tau) for name in EXACT])
    assert ((se - exact).abs() < SIGMAS * error).all()


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("make", [small, small_cell_free])
def test_monte_carlo_without_the_channels_is_the_public_chain(make, correlated):
    grid, paths, net, p, tau = tiny(correlated, make, **({"antennas": 3} if make is small else {}))
    layer = ofdm.MonteCarloSE(grid, paths, ["m-mmse", "mf"], 100)
    fast = layer.estimate(net, p, tau)
    with mm.no_shortcuts():
        plain = layer.estimate(net, p, tau)
    assert ((fast.se - plain.se).abs() < SIGMAS * fast.standard_error.hypot(plain.standard_error)).all()


@pytest.mark.parametrize("kind", [ofdm.ExactSE, ofdm.DeterministicSE, ofdm.MonteCarloSE])
def test_gradcheck(kind):
    exact = kind is ofdm.ExactSE
    grid, paths, net, p, tau = tiny(book=ofdm.combs(4, 8, [0, 3], num_symbols=5) if exact else None, cells=2)

    def se(p, tau, gains, book=grid.book, delays=1e6 * paths.delays_s, doppler=paths.doppler_hz / 1e3):
        slot = ofdm.ResourceGrid(book * (grid.book != 0)), ofdm.Multipath(1e-6 * delays, paths.powers, 1e3 * doppler)
        return kind(*slot, **({"num_blocks": 2} if kind is ofdm.MonteCarloSE else {}))(net.replace(gains=gains), p, tau)

    inputs = (p, tau, net.gains, grid.book.to(torch.complex128), 1e6 * paths.delays_s + 0.1, paths.doppler_hz / 1e3)
    for count in (3, 6):
        assert torch.autograd.gradcheck(se, [x.clone().requires_grad_() for x in inputs[:count]], fast_mode=True)


@pytest.mark.slow
def test_power_control_takes_a_slot_with_its_energy():
    grid, paths = ofdm.ResourceGrid(ofdm.combs(2, 12, scrambling_ids=range(3))), ofdm.Multipath.tdl("A", 3e-7, 100.0)
    net, layer = grid.fit(mm.hex_network(2, 1, 16, num_cells=3)), ofdm.DeterministicSE(grid, paths)
    best, p = mm.optimize_power(net, train_on=layer), mm.channel_inversion(net)
    close(best.se, layer(net, best.pilot_power, best.payload_power))
    assert (24 * best.pilot_power + 144 * best.payload_power <= 168 * p * (1 + 1e-9)).all()
    assert best.gain_over("channel inversion").mean > 0.002 and "slot" in repr(best)
    sampled = ofdm.MonteCarloSE(grid, paths, "s-mmse", 4)
    mine = mm.compare(net, {"mine": (p, p)}, train_on=layer, score_on=sampled)
    close(mine.se, sampled(net, p, p))


def test_what_has_no_formula_is_refused():
    grid, paths, net, p, tau = tiny()
    leaky = tiny(book=ofdm.combs(1, 12) * (1 + 0.3 * torch.randn(4, 1, 12, generator=torch.Generator().manual_seed(0))))
    for call, words in [
        (lambda: ofdm.ExactSE(grid, paths), "one book for all cells"),
        (lambda: ofdm.ExactSE(*leaky[:2])(*leaky[2:]), "leak into each other"),
        (lambda: ofdm.ExactSE(*leaky[:2], "s-mmse"), "no exact SE"),
        (lambda: ofdm.DeterministicSE(grid, paths, "mf"), "only M-MMSE"),
        (lambda: ofdm.DeterministicSE(grid, paths)(*tiny(True)[2:]), "i.i.d. fading.*ofdm.MonteCarloSE"),
        (lambda: ofdm.MonteCarloSE(grid, paths, "m-zf")(net, p, tau), "books of their own"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_every_shortcut_of_a_slot_is_taken_and_gives_the_values_and_gradients_of_its_plain_form(monkeypatch):
    taken = set()

    def recording(shortcut):
        return shortcut._replace(fast=lambda *args: taken.add(shortcut.name) or shortcut.fast(*args))

    def found(grid, paths, net, p, tau):
        estimate = ofdm.MMSEEstimator(grid, paths)(y := sent(grid, paths, net, p, tau)[2], net, p)
        symbols, noise = ofdm.Equalizer(grid)(y, estimate, tau)
        return [symbols.real, noise, ofdm.DeterministicSE(grid, paths)(net, p, tau)]

    monkeypatch.setattr(shortcuts, "SHORTCUTS", [recording(one) for one in shortcuts.SHORTCUTS])
    for book, cells in ((None, 3), (None, 1), (ofdm.combs(4, 48, [1, 3], num_symbols=5), 3)):
        grid, paths, *users = tiny(book=book, cells=cells)
        ofdm.MonteCarloSE(grid, paths, num_blocks=2)(*users)  # Its draws are compared above.
        fast = with_gradients(partial(found, grid, paths), *users)
        with mm.no_shortcuts():
            for ours, expected in zip(fast, with_gradients(partial(found, grid, paths), *users), strict=True):
                close(ours, expected, 5e-3, 5e-3)
    assert taken >= {one.name for one in shortcuts.SHORTCUTS if "a slot's" in one.name}
