"""Coded links, through Sionna's 5G LDPC code."""

import warnings

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_number
from mmimo_torch.base.chunks import how_many
from mmimo_torch.base.random import RandomStream, keeping_global_state


class LDPC:
    """A block of `length` bits in as few codewords as the standard allows.

    Each has the standard's bit interleaver, and 20 rounds of belief propagation.
    """

    def __init__(self, length: int, rate: float, bits_per_symbol: int, like: Tensor) -> None:
        self._sizes = _codewords(length // bits_per_symbol, check_number("code_rate", rate, 0.2, 0.95), bits_per_symbol)
        self.num_information_bits = sum(k for k, _ in self._sizes)
        block = f"a block of {length // bits_per_symbol} payload symbols at bits_per_symbol {bits_per_symbol}"
        if self.num_information_bits < 12:
            raise ValueError(
                f"At code_rate {rate:g}, {block} carries {self.num_information_bits} bits, and the 5G code needs 12. "
                "Raise coherence_symbols or bits_per_symbol."
            )
        try:
            with keeping_global_state():
                from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        except ImportError as error:
            raise ImportError('A coded link needs Sionna: install this project with its extra, ".[sionna]".') from error
        settings = {"precision": "double" if like.dtype == torch.float64 else "single", "device": str(like.device)}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of rates above 948/1024.
            self._encoders = {size: LDPC5GEncoder(*size, bits_per_symbol, **settings) for size in set(self._sizes)}
        self._decoders = {size: LDPC5GDecoder(encoder, **settings) for size, encoder in self._encoders.items()}
        # The code punctures some bits, and a short one of high rate leaves too few checks to recover them.
        information = RandomStream(0, like, "code").bits(16, self.num_information_bits).to(like.dtype)
        if not self.decode(40 * self.encode(information) - 20).equal(information):
            raise ValueError(
                f"At code_rate {rate:g}, the 5G code for {block} does not decode even without noise. Lower code_rate."
            )

    def encode(self, information: Tensor) -> Tensor:
        parts = information.split([k for k, _ in self._sizes], -1)
        return torch.cat([self._encoders[size](part) for size, part in zip(self._sizes, parts, strict=True)], -1)

    def decode(self, llr: Tensor) -> Tensor:
        """In chunks, since the decoder keeps several messages for each of a bit's checks."""
        chunks = llr.reshape(-1, llr.shape[-1]).split(how_many(8 * llr.shape[-1], llr))
        return torch.cat([self._decoded(chunk) for chunk in chunks]).reshape(*llr.shape[:-1], -1)

    def _decoded(self, llr: Tensor) -> Tensor:
        parts = llr.split([n for _, n in self._sizes], -1)
        return torch.cat([self._decoders[size](part) for size, part in zip(self._sizes, parts, strict=True)], -1)


def _codewords(num_symbols: int, rate: float, bits_per_symbol: int) -> list[tuple[int, int]]:
    """The information and code bits of each. TS 38.212 allows 8448 of the first, or 3824 below rate ⅓."""
    count = max(1, int(num_symbols * bits_per_symbol * rate) // 8449)
    while True:
        lengths = (bits_per_symbol * ((num_symbols + n) // count) for n in range(count))
        sizes = [(min(max(round(n * rate), -(-n // 5)), n * 19 // 20), n) for n in lengths]
        if all(k <= (8448 if 3 * k >= n else 3824) for k, n in sizes):
            return sizes
        count += 1
