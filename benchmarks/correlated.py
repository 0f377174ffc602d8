"""The textbook's running example, beside a literal loop over users: python -m benchmarks.correlated"""

import resource
import time

import numpy as np
import torch

import mmimo_torch as mm
from benchmarks.timing import machine, seconds
from tests import literal
from tests.helpers import block_se, observed, reference

NAMES = ["m-mmse", "s-mmse", "mf", "zf", "rzf"]
BLOCKS = 40


def literal_block(net: mm.Network, power: np.ndarray, signal: np.ndarray) -> np.ndarray:
    h, errors, despread = literal.estimates(net, power, signal)
    sinr = [
        literal.sinr(net, power, literal.combiner(name, net, power, h, errors, despread), h, errors) for name in NAMES
    ]
    return net.prelog * np.log2(1 + np.array(sinr))


def main() -> None:
    print(machine())
    data = reference("textbook_example_reuse4")
    for dtype in (torch.float32, torch.float64):
        start = time.perf_counter()
        correlation = mm.local_scattering(data["angles"].to(dtype), 100, approximate=True)
        net = mm.Network(data["gains"].to(dtype), data["pilots"], 40, 100, 200, correlation=correlation)
        built = time.perf_counter() - start
        layer = mm.MonteCarloSE(NAMES, BLOCKS)
        (ours,) = seconds(lambda layer=layer, net=net: layer(net, 100.0, 100.0), rounds=3)
        sums = layer(net, 100.0, 100.0).sum((1, 2))
        errors = [
            f"{n} {s / data['se_' + n.replace('-', '_')].sum() - 1:+.2%}" for n, s in zip(NAMES, sums, strict=True)
        ]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{dtype}: {ours:.1f} s after {built:.1f} s to build the network, peak {peak:.2f} GB; {', '.join(errors)}"
        )

    power = torch.full((16, 10), 100.0, dtype=torch.float64)
    _, signal, estimate = observed(net, power)
    start = time.perf_counter()
    expected = literal_block(net, power.numpy(), signal.numpy())
    loop = time.perf_counter() - start
    np.testing.assert_allclose([block_se(name, estimate, power) for name in NAMES], expected, atol=1e-6)
    print(
        f"The literal loop takes {loop:.1f} s for one block: {loop / ours:.1f}× our time for all {BLOCKS} in float64."
    )


if __name__ == "__main__":
    main()
