"""Devices, reduced precision and torch's transforms."""

import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mmimo_torch as mm
from tests.helpers import DATA, ROOT, close, se_layers, small


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.13", reason="The stand-in needs hooks of torch 2.13.")
def test_a_second_device_gives_the_results_of_the_cpu():
    done = subprocess.run([sys.executable, "-m", "tests.on_second_device"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_inputs_win_over_the_default_device():
    net, p, tau = small()
    with torch.device("meta"):
        se, llr = mm.optimize_power(net).se, mm.LinkSimulator()(net, p, tau, seed=0).llr
    close(se, mm.optimize_power(net).se)
    close(llr, mm.LinkSimulator()(net, p, tau, seed=0).llr)


class TF32(TorchDispatchMode):
    """Rounds the factors of float32 products to 10 bits, whenever CUDA would."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm") and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [self.rounded(x) for x in args]
        return function(*args, **kwargs or {})

    def rounded(self, x):
        if x.dtype == torch.complex64:
            return torch.view_as_complex(self.rounded(torch.view_as_real(x.clone()).contiguous()))
        return (
            ((x.contiguous().view(torch.int32) + 4096) & -8192).view(torch.float32) if x.dtype == torch.float32 else x
        )


@contextmanager
def tf32():
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with TF32():
            yield
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("mode", [tf32, partial(torch.autocast, "cpu", torch.float16), partial(torch.autocast, "cpu")])
def test_reduced_precision_changes_no_result(mode):
    correlated, plain = (small(correlated=kind, antennas=16)[0].to(torch.float32) for kind in (True, False))

    def results():
        link = mm.LinkSimulator(mm.LearnedReceiver(num_rounds=1))
        return mm.MonteCarloSE(num_blocks=4)(correlated, 1e3, 1e3), link(plain, 1.0, 1.0, seed=0).llr

    with mode():
        reduced = results()
    for ours, expected in zip(reduced, results(), strict=True):
        close(ours, expected, rtol=1e-6)


def forward_mode(function, x, v):
    with torch.autograd.forward_ad.dual_level():
        return torch.autograd.forward_ad.unpack_dual(function(torch.autograd.forward_ad.make_dual(x, v))).tangent


TRANSFORMS = {
    "grad": lambda f, x, v: (torch.func.grad(f)(x) * v).sum(),
    "jacrev": lambda f, x, v: (torch.func.jacrev(f)(x) * v).sum(),
    "jvp": lambda f, x, v: torch.func.jvp(f, (x,), (v,))[1],
    "forward_ad": forward_mode,
    "jacfwd": lambda f, x, v: (torch.func.jacfwd(f, randomness="same")(x) * v).sum(),
    "vmap": lambda f, x, v: (
        torch.func.vmap(f, randomness="same")(torch.stack([x - 1e-6 * v, x + 1e-6 * v])).diff()[0] / 2e-6
    ),
}
SECOND_ORDER = {
    "twice": lambda f, x, v: (torch.autograd.functional.hvp(f, x, v)[1] * v).sum(),
    "jvp of grad": lambda f, x, v: (torch.func.jvp(torch.func.grad(f), (x,), (v,))[1] * v).sum(),
    "jvp of jvp": lambda f, x, v: torch.func.jvp(lambda y: torch.func.jvp(f, (y,), (v,))[1], (x,), (v,))[1],
}


def working(layer, correlated):
    """The transforms that give the finite difference. All others must raise."""
    net, p, tau = small(1, correlated=correlated)

    def f(x):
        return layer(net, x, x * tau).sum()

    first = (f(p + 1e-6 * tau) - f(p - 1e-6 * tau)) / 2e-6
    second = (f(p + 1e-4 * tau) - 2 * f(p) + f(p - 1e-4 * tau)) / 1e-8
    names = set()
    for name, transform in (TRANSFORMS | SECOND_ORDER).items():
        try:
            found = transform(f, p, tau)
        except RuntimeError:
            continue
        assert torch.isclose(found, first if name in TRANSFORMS else second, rtol=1e-4), name
        names.add(name)
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("layer", "correlated"),
    [(layer, kind) for kind in (False, True) for layer in (*se_layers(kind), mm.EmpiricalSE(num_blocks=3))],
    ids=repr,
)
@pytest.mark.one_in(5)
def test_every_transform_is_right_or_raises(layer, correlated):
    names = working(layer, correlated)
    assert "grad" in names
    if isinstance(layer, mm.ExactSE | mm.DeterministicSE) and not correlated:
        assert names >= {"jacrev", "jvp", "forward_ad", "jacfwd", "twice"}


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.slow
def test_the_search_takes_a_network_from_inference_mode(correlated):
    with torch.inference_mode():
        inside = mm.optimize_power(small(cells=2, correlated=correlated)[0]).se
    close(inside, mm.optimize_power(small(cells=2, correlated=correlated)[0]).se)


def test_the_demapper_saturates_at_the_least_noise():
    symbols = mm.Mapper(4)(torch.tensor([0.0, 1, 1, 0]))
    for noise in (torch.tensor(1e-42, requires_grad=True), 1e-60):
        assert ((mm.Demapper(4)(symbols, noise) > 1e20) == torch.tensor([False, True, True, False])).all()
    assert mm.Demapper(4)(symbols, 1e-42).isfinite().all()


@pytest.mark.parametrize(
    "scaled", [lambda n, w: n * w.exp(), lambda n, w: n / w, lambda n, w: (w * n.unsqueeze(-1)) ** w]
)
def test_a_receiver_that_scales_the_infinite_noise_of_an_absent_user_trains(scaled):
    net = mm.load_network(DATA / "cases" / "2_unequal_loads.csv", unit="db", num_antennas=4, noise_dbm=-94)
    p = mm.channel_inversion(net)

    def loss(weight):
        def receiver(signal, estimate, tau):
            symbols, noise = mm.Equalizer(mm.MultiCellMMSE())(signal, estimate, tau)
            assert noise[0].isinf().equal(~net.active)
            return symbols, scaled(noise, weight)

        return mm.LinkSimulator(receiver)(net, p, p, seed=0).loss()

    assert torch.autograd.gradcheck(loss, torch.tensor(0.8, dtype=torch.float64, requires_grad=True))


@pytest.mark.slow
def test_an_inherited_precision_stays_inherited():
    script = """
import torch, mmimo_torch as mm
torch.backends.fp32_precision = "tf32"
mm.ExactSE()(mm.hex_network(1, 1, 4, num_cells=3), 1e10, 1e10)
assert torch.backends.cuda.matmul.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == torch.backends.mkldnn.matmul.fp32_precision == "ieee"
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
