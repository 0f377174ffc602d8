"""Drops and base stations are tensor axes, for a user's parts too."""

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.base import chunks
from tests.helpers import SIGMAS, close, small

LAYERS = [mm.MonteCarloSE, mm.EmpiricalSE, mm.DownlinkSE]


def call(layer, net, p, tau, method="forward"):
    return getattr(layer, method)(net, p, tau, *[tau] * isinstance(layer, mm.DownlinkSE))


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.slow
def test_a_drop_depends_neither_on_its_batch_nor_beyond_noise_on_the_chunks(kind, correlated):
    net, p, tau = small(1, correlated=correlated, drops=(2, 3))
    found = []
    for memory_gb in (None, 3e-4):
        layer = kind(["m-mmse", "s-mmse"], num_blocks=300, memory_gb=memory_gb)
        found.append(call(layer, net, p, tau, "estimate"))
        for whole, alone in zip(found[-1], call(layer, net[1, 2], p[1, 2], tau[1, 2], "estimate"), strict=True):
            close(whole[:, 1, 2], alone, rtol=1e-7)
    one, other = found
    assert 0 < ((one.se - other.se).abs() / one.standard_error.hypot(other.standard_error)).max() < SIGMAS


@pytest.mark.filterwarnings("error")
def test_a_users_parts_get_batches_and_pass_the_common_draws_on():
    (net, p, tau), seen = small(drops=(4,)), []

    def channel(net, num_blocks, *, seed, stations):
        return mm.RayleighChannel()(net, num_blocks, seed=seed, stations=stations)

    def estimator(signal, net, p, *, stations):
        seen.append(signal.shape)
        return mm.MMSEEstimator()(signal, net, p, stations=stations)

    layer = mm.EmpiricalSE(channel=channel, estimator=estimator, num_blocks=16)
    close(layer(net, p, tau)[2], layer(net[2], p[2], tau[2]))
    assert seen == [(16, 4, 3, 6, 4), (16, 3, 6, 4)]


@pytest.mark.parametrize("drops", [3, 4])
def test_a_channel_written_for_one_drop_still_works(drops):
    net, p, tau = small(drops=(drops,))

    def channel(net, num_blocks, *, seed, stations):
        gains = net.gains[list(stations or range(3))]
        generator = torch.Generator().manual_seed(seed)
        return gains.sqrt()[..., None] * torch.randn(
            num_blocks, len(gains), 3, 2, 6, dtype=torch.cdouble, generator=generator
        )

    layer = mm.EmpiricalSE(channel=channel, num_blocks=3)
    with pytest.warns(UserWarning, match="one at a time"):
        close(layer(net, p, tau)[1], layer(net[1], p[1], tau[1]))


@pytest.mark.slow
def test_a_weight_inside_a_part_gets_its_gradient_through_recomputed_chunks():
    net, p, tau = small(drops=(2,))

    def se(weight):
        def combiner(estimate, tau):
            return mm.MultiCellMMSE()(estimate, weight * tau)

        return mm.EmpiricalSE(combiner, num_blocks=6, memory_gb=1e-5)(net, p, tau).sum()

    assert torch.autograd.gradcheck(se, torch.tensor(0.3, dtype=torch.float64, requires_grad=True))


def test_the_chunks_on_cuda_follow_the_free_memory(monkeypatch):
    sizes = []
    for free in (4e9, 32e9):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free / 2, 80e9))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device, free=free: free)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device, free=free: free / 2)
        sizes.append(chunks._cuda_capacity(torch.device("cuda")))
    assert sizes[1] == 8 * sizes[0] and 1e9 < sizes[0] * chunks._BYTES_PER_ENTRY <= 2e9
