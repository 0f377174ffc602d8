"""Coded links, through Sionna's 5G LDPC code."""

import torch
from torch import Tensor

from mmimo_torch.base.checks import check_number


class LDPC:
    """One codeword of `length` bits, with the standard's bit interleaver and 20 rounds of belief propagation."""

    def __init__(self, length: int, rate: float, bits_per_symbol: int, like: Tensor) -> None:
        self.num_information_bits = round(length * check_number("code_rate", rate, 0.2, 0.95))
        try:
            with torch.random.fork_rng():  # Importing Sionna reseeds torch.
                from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        except ImportError as error:
            raise ImportError('A coded link needs Sionna: install this project with its extra, ".[sionna]".') from error
        settings = {"precision": "double" if like.dtype == torch.float64 else "single", "device": str(like.device)}
        self._encoder = LDPC5GEncoder(self.num_information_bits, length, bits_per_symbol, **settings)
        self._decoder = LDPC5GDecoder(self._encoder, **settings)

    def encode(self, information: Tensor) -> Tensor:
        return self._encoder(information)

    def decode(self, llr: Tensor) -> Tensor:
        return self._decoder(llr)
