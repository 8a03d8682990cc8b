"""How well a tracker's set of objects fits the true set."""

import contextlib
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchmbf import linalg as la
from torchmbf.models.equations import state_space
from torchmbf.models.model import Model
from torchmbf.models.step import convert, require_shape
from torchmbf.tracking.records import Tracks


@torch.no_grad()
def gospa(model: Model, tracks: Tracks, truth: Tensor, *, cutoff: float) -> Tensor:
    """The generalised optimal subpattern assignment metric at each scan, `[B, T]`.

    It is of order 2 with α = 2: the root of the summed squared distances under the best matching,
    where each missed and each false object adds `cutoff² / 2`. The tracks that are `present` count.

    Args:
        model: One object's. Its `positions` are compared, or else all that `truth` knows.
        tracks: A tracker's result.
        truth: As in a `Scene`, `[B, T, N, D]`.
        cutoff: The distance from which a track and an object are no match.
    """
    from scipy.optimize import linear_sum_assignment

    if not cutoff > 0:
        raise ValueError(f"cutoff must be above zero; got {cutoff}")
    truth, entries = _known(model, tracks, truth)
    if model.positions and set(model.positions[0]) <= set(entries):
        entries = model.positions[0]
    found, truth = (la.take(x, entries).cpu().double().flatten(0, 1) for x in (tracks.mean, truth))
    space, present, squares = state_space(model).of(entries), tracks.present.cpu().flatten(0, 1), []
    for own, shown, true in zip(found, present, truth, strict=True):
        offsets = space.minus(own[shown][:, None], true[~true[:, 0].isnan()])
        costs = offsets.square().sum(-1).nan_to_num(cutoff**2).clamp(max=cutoff**2).numpy()
        unmatched = abs(costs.shape[0] - costs.shape[1])
        squares.append(costs[linear_sum_assignment(costs)].sum() + unmatched * cutoff**2 / 2)
    return tracks.mean.new_tensor(squares).sqrt().view(tracks.mean.shape[:2])


def hota(sequences: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """MOTChallenge's `hota`, `deta`, `assa`, `idf1` and `mota` in percent, by `trackeval`.

    Args:
        sequences: For each, the rows of its `gt.txt` and of the tracks. They are scored together.
    """
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        try:
            import trackeval
        except ImportError as error:
            raise ImportError(
                f"HOTA needs trackeval, which is in torchmbf's extra `mot`: {error}"
            ) from None
        (Path(folder) / "tracks" / "data").mkdir(parents=True)
        lengths = {}
        for number, (truth, tracks) in enumerate(sequences):
            np.savetxt(Path(folder) / f"{number}.txt", truth, "%.9g", ",")
            np.savetxt(Path(folder) / "tracks" / "data" / f"{number}.txt", tracks, "%.9g", ",")
            lengths[str(number)] = int(max(x[:, 0].max(initial=1) for x in (truth, tracks)))
        dataset = trackeval.datasets.MotChallenge2DBox(
            dict.fromkeys(("GT_FOLDER", "TRACKERS_FOLDER"), folder)
            | {"GT_LOC_FORMAT": "{gt_folder}/{seq}.txt", "SKIP_SPLIT_FOL": True}
            | {"SEQ_INFO": lengths, "TRACKERS_TO_EVAL": ["tracks"]}
        )
        raw = {name: dataset.get_raw_seq_data("tracks", name) for name in lengths}
        data = {name: dataset.get_preprocessed_seq_data(x, "pedestrian") for name, x in raw.items()}
        found: dict[str, np.ndarray] = {}
        for kind in (trackeval.metrics.HOTA, trackeval.metrics.Identity, trackeval.metrics.CLEAR):
            metric = kind()
            found |= metric.combine_sequences(
                {name: metric.eval_sequence(x) for name, x in data.items()}
            )
    names = ("HOTA", "DetA", "AssA", "IDF1", "MOTA")
    return {name.lower(): 100 * float(np.mean(found[name])) for name in names}


def _known(model: Model, tracks: Tracks, truth: Tensor) -> tuple[Tensor, la.Entries]:
    """The checked truth, and the state entries that it knows."""
    truth, (runs, steps) = convert("truth", truth, tracks.mean), tracks.mean.shape[:2]
    axes = {"runs": runs, "scans": steps, "objects": None, "states": model.state_size}
    require_shape("truth", truth, axes)
    given = truth.isfinite().flatten(0, 2)
    known = given.any(0) if given.any() else given.new_ones(model.state_size)
    if (given.any(1) & (given != known).any(1)).any():
        raise ValueError("truth must know the same state entries of every object")
    return truth, tuple(known.nonzero()[:, 0].tolist())
