"""The plain dialects take a matrix product entry by entry."""

from tests.kernels.test_products import SIZES, assert_layers_agree


def test_layers_agree_with_torch(stand_in):
    assert_layers_agree(SIZES[0])
    assert stand_in.launches
