"""The layers as ordinary torch modules, on any device."""

import copy
import subprocess
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import mmimo_torch as mm
from tests.helpers import LAYERS, block_se, close, observed, se_layers, small


class Receiver(torch.nn.Module):
    def __init__(self, book):
        super().__init__()
        self.estimator, self.equalizer, self.demapper = (
            mm.MMSEEstimator(book),
            mm.Equalizer(mm.MultiCellMMSE()),
            mm.Demapper(2),
        )

    def forward(self, signal, net, p, tau):
        return self.demapper(*self.equalizer(signal, self.estimator(signal, net, p), tau))


def book(seed):
    return (
        2 * torch.linalg.qr(torch.randn(4, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))).Q
    )


def test_conversions_copies_and_modes_keep_the_result():
    net, p, tau = small()
    inputs = (observed(net, p, 2, book=book(0))[1], net, p, tau)
    receiver = Receiver(book(0))
    expected = receiver(*inputs)
    restored = Receiver(book(1))
    restored.load_state_dict(receiver.state_dict())
    for twin in (restored, copy.deepcopy(receiver), copy.deepcopy(receiver).float().to(torch.float64).double()):
        close(twin(*inputs), expected, rtol=1e-4)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            close(receiver(*inputs), expected)
            assert all(layer(net, p, tau).isfinite().all() for layer in se_layers())
    p.requires_grad_()
    assert torch.autograd.grad(receiver(*inputs).square().sum(), p)[0].abs().min() > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("which", ["receiver", "deterministic", "exact", "monte-carlo"])
@pytest.mark.slow
def test_compiled_layers_give_the_eager_result(which):
    net, p, tau = small()
    signal = observed(net, p, 2)[1]
    layer = {"deterministic": mm.DeterministicSE(), "exact": mm.ExactSE(), "monte-carlo": mm.MonteCarloSE(num_blocks=4)}
    module, first = (Receiver("dft"), (signal,)) if which == "receiver" else (layer[which], ())
    p.requires_grad_()
    eager, compiled = (f(*first, net, p, tau) for f in (module, torch.compile(module)))
    close(compiled, eager)
    close(*(torch.autograd.grad(output.square().sum(), p)[0] for output in (compiled, eager)))


def everything(net, p, tau):
    correlated = net.correlation is not None  # Its equivalents size their groups by value, which fake tensors lack.
    outputs = [
        layer(net, p, tau) for layer in se_layers(correlated) if not correlated or isinstance(layer, mm.MonteCarloSE)
    ]
    estimate = observed(net, p, 2)[2]
    outputs += [block_se(name, estimate, tau) for name in LAYERS]
    return [*outputs, mm.LinkSimulator()(net, p, tau, seed=0).llr, mm.channel_inversion(net)]


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.skipif(torch.__version__ < "2.13", reason="Older fake tensors cannot draw from a gamma law.")
@pytest.mark.slow
def test_layers_run_on_fake_cuda(dtype, correlated):
    with FakeTensorMode():
        gains, p = (torch.ones(shape, dtype=dtype, device="cuda") for shape in [(3, 3, 2), (3, 2)])
        matrices = torch.ones(3, 3, 2, 6, 6, dtype=dtype.to_complex(), device="cuda")
        pilots = torch.zeros(3, 2, dtype=torch.long, device="cuda")
        net = mm.Network(gains, pilots, 4, 6, correlation=matrices if correlated else None)
        theorem = mm.SquaredResolventEquivalent()(matrices, 1.0, matrices.sum(-3))[1]
        for output in (*everything(net, p, p), theorem):
            assert (output.device.type, output.dtype) == ("cuda", dtype)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
class TestOnCuda:
    @pytest.mark.parametrize("correlated", [False, True])
    def test_receivers_and_their_gradients_match_the_cpu(self, correlated):
        net, p, tau = small(correlated=correlated)
        signal = observed(net, p, 2)[1]
        p.requires_grad_()
        for name in LAYERS:
            cpu, cuda = (
                block_se(name, mm.MMSEEstimator()(signal.to(device), net.to(device), p.to(device)), tau.to(device))
                for device in ("cpu", "cuda")
            )
            close(cuda.cpu(), cpu, rtol=1e-8)
            close(*(torch.autograd.grad(se.sum(), p)[0] for se in (cuda, cpu)), rtol=1e-7)

    def test_se_and_power_control_match_the_cpu(self):
        net, p, tau = small()
        moved = net.to("cuda"), p.cuda(), tau.cuda()
        for layer in (mm.ExactSE(), mm.DeterministicSE()):
            close(layer(*moved).cpu(), layer(net, p, tau))
        sampled = mm.MonteCarloSE(num_blocks=4000).estimate(*moved)
        assert ((sampled.se - mm.ExactSE()(*moved)).abs() < 4.5 * sampled.standard_error).all()
        close(mm.optimize_power(moved[0]).objective.cpu(), mm.optimize_power(net).objective, rtol=1e-4)


def test_no_layer_touches_the_global_generator():
    before = torch.get_rng_state()
    everything(*small())
    mm.PowerPolicy(), mm.LearnedReceiver(), mm.hex_network()
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_import_is_light_and_210_pilots_work_on_two_threads():
    program = """
import sys, torch, mmimo_torch as mm
assert not {"lightning", "matplotlib", "scipy", "h5py"} & set(sys.modules)
torch.set_num_threads(2)
net = mm.hex_network(30, 7, 220, num_cells=7)
p = mm.channel_inversion(net).requires_grad_()
estimate = mm.MMSEEstimator()(mm.PilotSignal()(mm.RayleighChannel()(net, seed=0), net, p, seed=0), net, p)
outputs = [mm.sinr(layer(estimate, p), estimate, p) for layer in (mm.MultiCellMMSE(), mm.MultiCellZF())]
outputs += [layer(net, p, p) for layer in (mm.ExactSE(), mm.MonteCarloSE(num_blocks=2), mm.DeterministicSE())]
sum(output.sum() for output in outputs).backward()
assert all((output > 0).all() for output in outputs) and p.grad.isfinite().all()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
