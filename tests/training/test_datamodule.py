import pytest
import torch

from torchmbf.training import Batch, FilterData


def numbered(count, steps=7, **fields):
    """Step k of run r measures 100·r + k."""
    values = 100.0 * torch.arange(count)[:, None] + torch.arange(steps)
    return Batch(values[..., None], **fields)


def run_numbers(batches):
    return sorted(int(x) // 100 for batch in batches for x in batch.observations[:, 0, 0])


@pytest.mark.parametrize(("count", "share", "held"), [(10, 0.3, 3), (6, 0.2, 1), (2, 0.5, 1)])
def test_the_split_is_by_run_also_when_runs_are_cut(count, share, held):
    data = FilterData(numbered(count), validation=share, batch_size=4, window=3)
    training, validation = run_numbers(data.train_dataloader()), run_numbers(data.val_dataloader())
    assert len(data.held_out) == held
    assert validation == sorted(data.held_out * 3)
    assert training == sorted([run for run in range(count) if run not in data.held_out] * 3)


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_runs_are_all_trained_on_and_judged(count):
    data = FilterData(numbered(count))
    assert data.held_out == ()
    assert run_numbers(data.train_dataloader()) == list(range(count))
    assert run_numbers(data.val_dataloader()) == list(range(count))


def test_other_runs_can_be_given_for_validation():
    data = FilterData(numbered(5), validation=numbered(2))
    assert run_numbers(data.train_dataloader()) == [0, 1, 2, 3, 4]
    assert run_numbers(data.val_dataloader()) == [0, 1]


def test_windows_hold_each_step_once_with_its_time_control_and_truth():
    values = numbered(2).observations
    runs = Batch(values, -values, torch.arange(7.0), 2 * values, torch.tensor([7, 2]))
    (batch,) = FilterData(runs, window=3).val_dataloader()
    inside = torch.arange(3) < batch.lengths[:, None]
    measured = batch.observations[inside]
    assert batch.lengths.tolist() == [2, 2, 3, 2]
    assert measured.flatten().tolist() == [0, 1, 2, 3, 4, 5, 6, 100, 101]
    assert batch.times[inside].tolist() == [0, 1, 2, 3, 4, 5, 6, 0, 1]
    assert batch.controls[inside].equal(2 * measured)
    assert batch.states[inside].equal(-measured)
    assert batch.states[~inside].isnan().all()


def test_a_batch_is_as_long_as_its_longest_run():
    data = FilterData(numbered(2, lengths=torch.tensor([7, 2])), batch_size=1)
    assert [batch.observations.shape[1] for batch in data.val_dataloader()] == [7, 2]


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (numbered(2), {"validation": 1}, "validation must be a fraction"),
        (numbered(2), {"validation": "half"}, "validation must be a fraction"),
        (numbered(2), {"window": 0}, "window must be"),
        (numbered(2), {"batch_size": 0.5}, "batch_size must be"),
        (numbered(2, states=torch.zeros(3, 7, 1)), {}, "states must have shape"),
        (numbered(2, lengths=torch.tensor([8, 1])), {}, "lengths must be"),
        (Batch(torch.zeros(7, 1)), {}, "observations must have shape"),
        (torch.zeros(2, 7, 1), {}, r"Batch\(observations\)"),
    ],
)
def test_bad_input_is_refused_by_name(runs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FilterData(runs, **options)
