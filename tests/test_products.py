"""The fast forms of products and factors, against torch's plain ones."""

import itertools

import pytest
import torch

from mmimo_torch.base.linalg import factor_covariance
from mmimo_torch.base.products import add_product, outer_products
from mmimo_torch.base.shapes import common_shape
from tests.helpers import close


def normal(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(sum(shape)))


def test_shapes_broadcast_as_in_torch():
    shapes = [shape for rank in range(3) for shape in itertools.product(range(4), repeat=rank)]
    for pair in itertools.product(shapes, repeat=2):
        try:
            wanted = torch.broadcast_shapes(*pair)
        except RuntimeError:
            with pytest.raises(RuntimeError):
                common_shape(*pair)
        else:
            assert common_shape(*pair) == wanted


def test_outer_products_from_one_real_product():
    columns, weights = normal(2, 1, 7, 4).mH, normal(3, 7).real
    close(outer_products(columns, weights), (columns * weights.unsqueeze(-2)) @ columns.mH, 0, 1e-13)


@pytest.mark.parametrize("batch", [(), (2, 1), (2, 3)])
def test_a_product_is_added_whatever_broadcasts(batch):
    total, left, right = normal(*batch, 4, 5), normal(2, 1, 4, 6), normal(3, 6, 5)
    wanted = 2 * total - left @ right
    close(add_product(total, left, right, beta=2, alpha=-1), wanted, 0, 1e-13)


@pytest.mark.parametrize("load", [1.0, 1e7, 1e17])  # For Cholesky in float32, in float64, and QR.
@pytest.mark.parametrize("real_root", [False, True])
def test_the_factor_of_a_covariance_keeps_the_noise_beside_a_loud_user(load, real_root):
    directions = normal(2, 5, 1).to(torch.complex64)
    root = (normal(5, 5).tril(-1) / 3 + torch.eye(5)).to(torch.complex64)
    root = root.real if real_root else root
    lower = factor_covariance(directions, torch.tensor([load]), root)[1]
    # By the determinant lemma, since the root has determinant 1.
    whitened = torch.linalg.solve_triangular(root.cdouble(), directions.cdouble(), upper=False)
    wanted = torch.log1p(load * whitened.abs().square().sum((-2, -1)))
    close(2 * lower.diagonal(dim1=-2, dim2=-1).abs().double().log().sum(-1), wanted, 0, 1e-5)
