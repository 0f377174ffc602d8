"""The faster forms that a search leans on, each against the slower way to the same value."""

from dataclasses import fields

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.efficiency import correlated_equivalent
from mmimo_torch.efficiency.received_powers import received_powers_by_sums, received_powers_of
from mmimo_torch.fast import correlated_mmse
from mmimo_torch.power.se_choice import Scheme, choose_se
from tests.helpers import close, silenced, small, small_cell_free


def with_slopes(layer, net, p, tau):
    powers = torch.stack([p, tau]).requires_grad_()
    se = layer(net, *powers)
    return se.detach(), powers.detach() * torch.autograd.grad(se.sum(), powers)[0]


@pytest.mark.parametrize("seed", range(3))
def test_received_powers_from_sums(seed):
    net, p, tau = silenced(*small(seed, drops=(2,)))
    ours, expected = (
        form(net, p * net.active, tau * net.active) for form in (received_powers_by_sums, received_powers_of)
    )
    for field in fields(ours):
        close(getattr(ours, field.name).double(), getattr(expected, field.name).double(), 1e-9, 1e-12)


@pytest.mark.parametrize(("correlated", "tolerance"), [(False, 1e-5), (True, 3e-3)])
def test_the_guide_of_a_search_has_the_values_and_slopes_of_its_equivalent(correlated, tolerance):
    net, p, tau = small(0, correlated=correlated)
    p, tau, guide = p * net.active, tau * net.active, choose_se(net, Scheme("m-mmse"), "guide").layer
    exact = with_slopes(mm.DeterministicSE(beamspace=True), net, p, tau)
    for ours, expected in zip(with_slopes(guide, net, p, tau), exact, strict=True):
        close(ours, expected, tolerance, tolerance)


def test_beamspace_in_pairs(monkeypatch):
    found = []
    for most in (0, 100):
        monkeypatch.setattr(correlated_equivalent, "_MOST_PAIRED", most)
        found.append(with_slopes(mm.DeterministicSE(beamspace=True), *small(0, correlated=True)))
    for ours, expected in zip(*found, strict=True):
        close(ours, expected, 1e-7, 1e-8)


def test_small_arrays_take_one_product_and_one_solve(monkeypatch):
    net, layer = mm.hex_network(2, 1, 4, num_cells=3, spread_deg=10.0), mm.MonteCarloSE(num_blocks=16)
    p = mm.channel_inversion(net, 10.0)
    without_vectors, ours = layer(net, p, 2 * p), with_slopes(layer, net, p, 2 * p)
    monkeypatch.setattr(correlated_mmse, "_FEW_PILOT_SAMPLES", 0)
    se, slopes = with_slopes(layer, net, p, 2 * p)
    for one, expected in ((without_vectors, se), (ours[0], se), (ours[1], slopes)):
        close(one, expected, 1e-9, 1e-11)


@pytest.mark.parametrize(("correlated", "normalization"), [(True, "mean"), (False, "block")])
def test_distributed_precoders_without_the_channels(correlated, normalization):
    net, p, tau = small_cell_free(0, correlated=correlated)
    layer, rho = mm.DownlinkSE("lp-mmse", 4000, normalization=normalization), tau * net.gains.sqrt()
    ours = layer.estimate(net, p, p, rho)
    with mm.no_shortcuts():
        plain = layer.estimate(net, p, p, rho)
    assert ((ours.se - plain.se).abs() <= 4 * ours.standard_error.hypot(plain.standard_error)).all()
    assert plain.standard_error.sum() < 0.03 * plain.se.sum()


@pytest.mark.slow
def test_their_standard_errors_are_the_spread_over_seeds():
    net, p, tau = small_cell_free(0, correlated=True)
    found = [mm.DownlinkSE("lp-mmse", 400, seed).estimate(net, p, p, tau * net.gains.sqrt()) for seed in range(200)]
    se, errors, _ = map(torch.stack, zip(*found, strict=True))
    close(errors.square().mean(0).sqrt(), se.std(0), 4 / 400**0.5)  # A spread of 200 values errs by 1/√400.
