"""Each layer's gradient is that of the mean that it estimates, and float32 agrees with float64 or says so."""

import math

import pytest
import torch

import mmimo_torch as mm
from tests.helpers import close, small, small_cell_free

PAIR = mm.Network(torch.ones(1, 1, 2, dtype=torch.float64), [[0, 1]], 2, 32, 200, 1.0)


@pytest.mark.parametrize(("bits", "power"), [(1, 1.0), (1, 10.0), (2, 10.0)])
def test_the_slope_through_a_quantiser_is_that_of_the_mean(bits, power):
    layer, level = mm.EmpiricalSE(front_end=mm.Quantizer(bits), num_blocks=1500), torch.zeros((), dtype=torch.float64)

    def total(level):
        return layer(PAIR, power, power * level.exp()).sum()

    (slope,) = torch.autograd.grad(total(level.requires_grad_()), level)
    with torch.no_grad():
        close(slope, (total(level + 0.2) - total(level - 0.2)) / 0.4, rtol=0, atol=0.02)


@pytest.mark.slow
def test_the_search_behind_one_bit_lowers_the_payload_power():
    result = mm.optimize_power(PAIR, "sum", adc_bits=1, budget=mm.Budget(peak_watts=100.0))
    assert result.objective > 2.67 and (result.payload_power < 10).all()


DISTORTED = {"transmitter": mm.Distortion(0.1), "num_blocks": 20}
OF_CELLS = [
    mm.EmpiricalSE(**DISTORTED),
    mm.EmpiricalSE(bound="genie", num_blocks=20),
    mm.DownlinkSE(num_blocks=20),
    mm.DownlinkSE(num_blocks=20, normalization="mean", bound="estimation"),
]
WITHOUT_CELLS = [
    *(mm.EmpiricalSE("lp-mmse", lsfd=lsfd, num_blocks=20) for lsfd in ("optimal", "partial", "none")),
    *(mm.EmpiricalSE("lp-mmse", lsfd=lsfd, **DISTORTED) for lsfd in ("optimal", "none")),
    mm.EmpiricalSE("p-mmse", **DISTORTED),
    mm.DownlinkSE("p-mmse", 20),
]


@pytest.mark.parametrize(
    ("layer", "make"), [(x, small) for x in OF_CELLS] + [(x, small_cell_free) for x in WITHOUT_CELLS]
)
def test_gradients_with_hardware_and_decoding_weights_in_both_directions(layer, make):
    net, p, tau = make(correlated=True)
    powers = [
        x.clone().requires_grad_() for x in (p, tau, 30 * p * tau)[: 3 if isinstance(layer, mm.DownlinkSE) else 2]
    ]
    assert torch.autograd.gradcheck(lambda *x: layer(net, *x), powers, rtol=1e-4, fast_mode=True)


def narrow(dtype, snr_db):
    net = mm.hex_network(2, 1, 16, num_cells=3, spread_deg=2.0, dtype=torch.float64).to(dtype)
    return net, *[mm.channel_inversion(net, snr_db)] * 2


@pytest.mark.filterwarnings("error")
def test_float32_agrees_with_float64_on_true_channels_at_high_snr():
    low, high = (
        mm.EmpiricalSE(num_blocks=1000).estimate(*narrow(dtype, 68)) for dtype in (torch.float32, torch.float64)
    )
    assert ((low.se - high.se).abs() < 4.5 * math.sqrt(2) * high.standard_error).all()


@pytest.mark.parametrize("layer", [mm.EmpiricalSE(num_blocks=16), lambda *x: mm.LinkSimulator()(*x, seed=0)])
def test_float32_says_where_it_cannot_agree(layer):
    with pytest.warns(UserWarning, match="in float64"):
        layer(*narrow(torch.float32, 80))


def test_weights_that_are_fitted_on_few_blocks_are_said_to_flatter():
    net, p, tau = small_cell_free(stations=30, share=1.0)
    with pytest.warns(UserWarning, match="decoding weights are fitted"):
        mm.EmpiricalSE("lp-mmse", num_blocks=16)(net, p, tau)


def test_a_power_for_each_link_is_not_taken_as_a_batch_in_silence():
    net, p, tau = small_cell_free()
    with pytest.warns(UserWarning, match="shape of the gains"):
        mm.DownlinkSE("mf", 16)(net, p, tau, torch.ones_like(net.gains))


def test_a_bound_that_one_block_passes_is_reported():
    net = mm.cell_free_network(200, 100, side=1400.0)
    with pytest.warns(UserWarning, match="one block of this network needs"):
        mm.MonteCarloSE("mf", 1, memory_gb=0.01)(net, 0.1, 0.1)
