"""On a GPU too, a backward pass takes its runs in batches if their sums are large."""

from tests.kernels.test_shared_gradients import (
    LOOKUPS,
    assert_a_lookup_gives_torchs_gradients,
    assert_batches_give_torchs_gradients,
    batch_sizes,  # noqa: F401 (a fixture)
)


def test_batches_are_whole_tiles(stand_in, batch_sizes):  # noqa: F811
    assert_batches_give_torchs_gradients(70)
    assert batch_sizes[-3:] == [32, 32, 6]
    assert stand_in.launches


def test_a_tables_gradient_is_gathered_from_its_lookups(stand_in):
    assert_a_lookup_gives_torchs_gradients(LOOKUPS["neighbours"][0], 35)
    assert stand_in.launches
