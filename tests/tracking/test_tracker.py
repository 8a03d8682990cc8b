"""The tracker against a literal transcription and against the filter that it is built on."""

import math
import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmbf as mbf
from tests.support.tracking import (
    NAN,
    POLAR_REGION,
    Radar,
    by_the_book,
    padded,
    points_tracker,
    seeded,
)
from torchmbf.tracking import Tracker, gating, scans

SCANS = [[[0, 0], [300, 40]], [[3, 1], [-1, 4], [302, 43]], [], [[-500, 0], [305, 50]], [[307, 52]]]
TIMES = [0.0, 1.0, 1.5, 3.5, 4.0]
FILTERS = {
    "EKF": mbf.EKF,
    "covariances": partial(mbf.EKF, form="covariance"),
    "UKF": mbf.UKF,
    "IMM": mbf.IMM.from_noise_levels,
}
SURE = {
    "detection_probability": 1.0,
    "survival_probability": 1.0,
    "clutter_rate": 0.0,
    "birth_rate": 1e-6,
}


def assert_same_tracks(found, expected, **tolerance):
    """Equal but for the slots in which the tracks lie, and so for the order of their labels."""
    assert_close(found.step_log_likelihood, expected.step_log_likelihood, **tolerance)
    assert_close(
        *((x.existence[..., None] * x.mean).sum(2) for x in (found, expected)), **tolerance
    )
    assert torch.equal(found.association >= 0, expected.association >= 0)


@pytest.mark.parametrize("with_scores", [False, True])
def test_it_equals_a_transcription_that_enumerates(with_scores):
    detections = padded(SCANS)
    scores = torch.rand(detections.shape[:3], generator=seeded(), dtype=torch.float64) / 2 + 0.4
    ratios = [
        [(3 * s**2, 2 * (1 - s)) if with_scores else (1, 1) for s in row[: len(scan)]]
        for scan, row in zip(SCANS, scores[0].tolist(), strict=True)
    ]
    out = points_tracker(object_score=3.0)(detections, scores if with_scores else None, times=TIMES)
    for step, (tracks, total) in enumerate(by_the_book(SCANS, TIMES, ratios)):
        order = out.existence[0, step].argsort(descending=True)[: len(tracks)]
        assert (out.existence[0, step] > 0).sum() == len(tracks)
        found = [x[0, step, order].numpy() for x in (out.existence, out.mean, out.cov)]
        assert np.sort(found[0]) == pytest.approx(np.sort([r for r, _, _ in tracks]), abs=1e-6)
        for r, mean, cov in tracks:
            slot = abs(found[1] - mean).sum(1).argmin()
            assert_close([x[slot] for x in found], [np.float64(r), mean, cov], atol=1e-5, rtol=1e-6)
        assert out.step_log_likelihood[0, : step + 1].sum() == pytest.approx(total)


@pytest.mark.parametrize("name", FILTERS)
def test_one_sure_object_is_filtered_and_smoothed_as_by_its_filter(name):
    tracker = points_tracker(FILTERS[name], **SURE)
    path = torch.tensor([[0.0, 0], [2, 1], [5, 1], [7, 4], [12, 9], [13, 15]]).double()[None]
    times = torch.tensor([0.0, 1, 2, 2.5, 4, 5])
    missing = path.clone().index_fill_(1, torch.tensor([0]), NAN)
    prior = {
        "initial_mean": torch.zeros(1, 4),
        "initial_cov": torch.tensor([4.0, 4, 9, 9]).diag()[None],
    }
    for call in ("forward", "smooth")[: 1 if name == "IMM" else 2]:
        out = getattr(tracker, call)(path[:, :, None], times=times)
        own = getattr(tracker.filter, call)(missing, times=times, **prior)
        assert_close(
            [out.mean[:, :, 0], out.cov[:, :, 0]], [own.mean, own.cov], atol=1e-5, rtol=1e-5
        )
        assert_close(
            out.step_log_likelihood[:, 1:], own.step_log_likelihood[:, 1:], atol=1e-4, rtol=0
        )
        assert out.association.unique().tolist() == [0]


def test_an_imm_of_equal_modes_smooths_as_one_of_them():
    twins = points_tracker(partial(mbf.IMM.from_noise_levels, levels=(1.0, 1.0)))
    assert_same_tracks(twins.smooth(padded(SCANS)), points_tracker().smooth(padded(SCANS)))


@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_a_moving_radar_follows_objects_across_its_cut(name):
    steps = torch.arange(12.0)[:, None]
    places = torch.stack(
        [
            torch.tensor([-900, 30]) + steps * torch.tensor([0, -5]),
            400 + steps * torch.tensor([3, 1]),
        ],
        1,
    )
    sensor = steps * torch.tensor([6.0, 0])
    offsets = torch.view_as_complex(places - sensor[:, None])
    tracker = Tracker(FILTERS[name](Radar()), region=POLAR_REGION)
    out = tracker(torch.stack([offsets.abs(), offsets.angle()], -1)[None], controls=sensor[None])
    assert out.association[0, 2:].unique(dim=0).sort().values.tolist() == [[0, 1]]
    assert_close(out.mean[0, 0, :2, :2], places[0], atol=0.3, rtol=0)
    assert_close(out.mean[0, -1, :2, :2], places[-1], atol=2.0, rtol=0)


def test_labels_last_through_misses_and_a_later_object_gets_a_new_one():
    first = [[[2.0 * t, 0]] if t not in (4, 5) else [] for t in range(9)]
    scans = first + [[]] * 6 + [[[100.0, t]] for t in range(4)]
    tracker = points_tracker(birth_rate=0.05)
    out, smoothed = tracker(padded(scans)), tracker.smooth(padded(scans))
    seen = [0, 0, 0, -1, -1, 0, 0, 0, *[-1] * 6]
    assert out.association.flatten().tolist() == [-1, *seen, -1, 1, 1, 1]
    assert smoothed.association.flatten().tolist() == [0, *seen, 1, 1, 1, 1]
    assert smoothed.present.sum(-1).flatten().tolist() == [1] * 9 + [0] * 6 + [1] * 4


def test_smoothed_existence_is_that_of_a_two_state_chain():
    tracker = points_tracker(
        birth_rate=1e-3, clutter_rate=1e-3, survival_probability=0.95, detection_probability=0.3
    )
    out = tracker.smooth(padded([[[0, 0]], [], [], []]))
    # The weight of having lasted for just so many scans.
    lives = torch.tensor([(0.95 * 0.7) ** n * (0.05 if n < 3 else 1) for n in range(4)]).double()
    born = 0.3 / 1.3
    assert_close(
        out.existence[0, :, 0],
        born * lives.flip(0).cumsum(0).flip(0) / (born * lives.sum() + 1 - born),
    )


def test_runs_of_a_batch_do_not_depend_on_each_other_or_on_their_padding():
    tracker, detections = points_tracker(), padded(SCANS)
    shuffled = torch.nn.functional.pad(detections, (0, 0, 2, 0), value=NAN).flip(2)
    both = torch.cat([shuffled, shuffled + 5])
    both[0, 3:] = math.inf
    for call in (tracker, tracker.smooth):
        out, alone = call(both, lengths=[3, 5]), call(detections[:, :3])
        assert_close(out.log_likelihood[0], alone.log_likelihood[0])
        assert_close(out.existence[0, :3].sort().values, alone.existence[0].sort().values)
        assert torch.equal(out.association[0, :3].flip(1)[:, 2:] >= 0, alone.association[0] >= 0)
        assert not out.present[0, 3:].any()


def test_a_call_may_have_no_detection_at_all():
    out = points_tracker()(torch.empty(2, 3, 0, 2))
    assert out.association.shape == (2, 3, 0)
    assert out.step_log_likelihood[0, 0] == pytest.approx(-0.5 - 0.8 * 0.4)


def test_gradients_reach_the_detections_the_scores_and_all_values():
    tracker = points_tracker(sweeps=3).learn(
        "detection_probability", "clutter_rate", "acceleration_std"
    )
    names, values = zip(
        *((n, p) for n, p in tracker.named_parameters() if p.requires_grad), strict=True
    )
    detections = padded([[[0, 0], [4, 2]], [[3, 1], [-1, 4]], [[4, 4]]])

    def outputs(detections, scores, *values):
        out = torch.func.functional_call(
            tracker, dict(zip(names, values, strict=True)), (detections, scores)
        )
        return out.log_likelihood, (out.existence[..., None] * out.mean).sum(2), out.cov[:, :, 0]

    given = [
        x.detach().clone().requires_grad_()
        for x in (detections, torch.full((1, 3, 2), 0.7).double(), *values)
    ]
    assert torch.autograd.gradcheck(outputs, given, fast_mode=True)


def fading_scene():
    """Each scan starts eight tracks, which a low chance of detection keeps alive."""
    return 1800 * torch.rand(1, 6, 8, 2, generator=seeded(), dtype=torch.float64) - 900


def test_slots_grow_or_else_warn():
    settings = {"detection_probability": 0.3, "birth_rate": 30.0}
    grown, roomy = (points_tracker(**settings, slots=n)(fading_scene()) for n in (None, 64))
    assert (grown.existence[0, -1] > 0).sum() > 32
    assert_same_tracks(grown, roomy)
    needed = int((roomy.existence > 0).sum(-1).max())
    assert_same_tracks(points_tracker(**settings, slots=needed)(fading_scene()), roomy)
    with pytest.warns(
        mbf.FilterWarning, match=f"needed {needed} slots, but there are {needed - 1}"
    ):
        points_tracker(**settings, slots=needed - 1)(fading_scene())


@pytest.mark.parametrize("entries", [(0,), (0, 1)])
def test_the_candidates_hold_every_detection_in_a_box_once(entries):
    points, centres = (torch.rand(1, n, 2, generator=seeded(n)) for n in (256, 60))
    keys, order = gating.keys_of(points, entries, 256).sort()
    reach = torch.rand(1, 60, 2, generator=seeded()) ** 3 / 2
    places, counts = gating.candidates(keys, centres - reach, centres + reach, entries, 256)
    inside = ((points[:, None] - centres[:, :, None]).abs() < reach[:, :, None]).all(-1)[0]
    for own, count, wanted in zip(places[0], counts[0], inside, strict=True):
        found = order[0, own[:count]].tolist()
        assert len(set(found)) == len(found)
        assert set(wanted.nonzero()[:, 0].tolist()) <= set(found)
    assert counts.float().median() < 40


@pytest.mark.parametrize("name", ["EKF", "IMM"])
def test_gating_changes_nothing(name, monkeypatch):
    make = partial(points_tracker, FILTERS[name], initial_count=220.0, clutter_rate=10.0, sweeps=6)
    tracker = make()
    scene = tracker.simulate(1, 4, generator=seeded())
    gated = tracker(scene)
    assert all(size.candidates for size in tracker._capacities.values())
    monkeypatch.setattr(scans, "_COST_OF_GATING", 1000)
    assert_same_tracks(gated, make()(scene))


def test_a_stream_gives_what_the_call_does_while_it_grows(monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    tracker, crowd = (
        points_tracker(),
        (
            600 + 8 * torch.arange(80.0).view(40, 2)[:, :1].remainder(97) * torch.tensor([0.4, -1])
        ).tolist(),
    )
    given = [SCANS[0], SCANS[1], [], crowd + SCANS[3], crowd + SCANS[4]]
    out, stream = tracker(padded(given), times=TIMES), tracker.stream()
    assert stream.mean.shape == (0, 4)
    tracker.clutter_rate.fill_(100)
    for step, (scan, time) in enumerate(zip(given, TIMES, strict=True)):
        with pytest.raises(ValueError, match=r"detections\[0\] is infinite"):
            stream.update([[math.inf, 0]], time=time)
        assert (
            stream.update(scan, time=time).tolist()
            == out.association[0, step, : len(scan)].tolist()
        )
        present = out.present[0, step]
        assert_close(
            [stream.mean, stream.cov, stream.labels],
            [x[0, step, present] for x in (out.mean, out.cov, out.labels)],
        )
        stream = pickle.loads(pickle.dumps(stream))
    with pytest.raises(ValueError, match="before the last scan"):
        stream.update([], time=1.0)


def test_a_simulation_has_the_rates_that_it_was_given():
    scene = points_tracker(side=1e5).simulate(300, 10, generator=seeded())
    real, alive = scene.detections[..., 0].isfinite(), scene.truth[..., 0].isfinite()
    counts = {
        "clutter": ((real & (scene.identities < 0)).sum(), 0.5 * 3000),
        "births": (alive.any(1).sum(), 0.4 * 3000),
        "misses": (alive.sum() - (scene.identities >= 0).sum(), 0.2 * alive.sum()),
        "deaths": ((alive[:, :-1] & ~alive[:, 1:]).sum(), 0.1 * alive[:, :-1].sum()),
    }
    assert [name for name, (n, mean) in counts.items() if abs(n - mean) > 4 * mean**0.5] == []
    own = scene.truth.take_along_dim(scene.identities.clamp(min=0)[..., None], 2)[..., :2]
    errors = (scene.detections - own)[scene.identities >= 0]
    assert errors.std() == pytest.approx(2, abs=4 * 2 / (2 * errors.numel()) ** 0.5)


def test_gospa_counts_distances_misses_and_false_tracks():
    tracker = points_tracker(birth_rate=5.0)
    out = tracker(padded([[[0, 0], [100, 0], [300, 0]]]))
    truth = torch.tensor([[[[3, 4, NAN, NAN], [NAN] * 4, [100, 50, NAN, NAN]]]])
    assert mbf.metrics.gospa(tracker.model, out, truth, cutoff=10).item() == pytest.approx(
        (25 + 3 * 50) ** 0.5
    )


@pytest.mark.parametrize(
    ("detections", "scores", "message"),
    [
        ([[[[0, 0], [1, NAN]]]], None, r"detections\[0, 0, 1\] is infinite or missing in part"),
        ([[[0, 0]]], None, r"must have shape \[runs, scans, detections, measurements=2\]"),
        ([[[[0, 0]]]], [[[1.5]]], r"scores\[0, 0, 0\] is 1.5"),
        ([[[[0, 0]]]], [[[NAN]]], r"scores\[0, 0, 0\] is nan"),
    ],
)
def test_bad_detections_are_named(detections, scores, message):
    with pytest.raises(ValueError, match=message):
        points_tracker()(detections, scores)


def test_a_detection_outside_the_region_is_named_and_left_out():
    with pytest.warns(mbf.FilterWarning, match=r"detections\[0, 0, 1\] lies outside the region"):
        out = points_tracker()([[[[1000, 0], [1001, 0]]]])
    assert (out.existence > 0).sum() == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"detection_probability": 1.1}, "between 0 and 1"),
        ({"birth_rate": 0}, "birth_rate must be above zero"),
        ({"clutter_rate": -1}, "must not be negative"),
        ({"side": -1}, r"finite \(low, high\)"),
        ({"make": partial(mbf.BootstrapPF, num_particles=9)}, "EKF, UKF, or IMM"),
        ({"make": partial(mbf.EKF, outliers=mbf.Gate())}, "outlier rule"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        points_tracker(**settings)


def test_a_detection_that_no_state_gives_is_warned_of():
    model = mbf.models.LinearGaussian([[1.0]], [[1.0], [1.0]])
    with pytest.warns(mbf.FilterWarning, match="no state was found"):
        Tracker(mbf.EKF(model), region=[(-9, 9)] * 2)([[[[1.0, 5.0]]]])


def test_a_model_that_gives_nan_fails_its_own_run():
    class Fragile(mbf.models.Points):
        def transition(self, x, step):
            return super().transition(x, step) + 0 * (800 - x[..., :1]).sqrt()

    tracker = Tracker(mbf.EKF(Fragile()), region=[(-1000, 1000)] * 2)
    with pytest.warns(mbf.FilterWarning, match="run 1 at scan 1"):
        out = tracker([[[[0, 0]]] * 2, [[[900, 0]]] * 2])
    assert out.failed.tolist() == [False, True]


FUSED = {
    "points": lambda: points_tracker(sweeps=4),
    "crowd": lambda: points_tracker(initial_count=220.0, sweeps=4),
    "IMM": lambda: points_tracker(partial(mbf.IMM.from_noise_levels, levels=(0.5, 2.0)), sweeps=4),
    "radar": lambda: Tracker(
        mbf.UKF(Radar().double()), region=POLAR_REGION, initial_count=4.0, sweeps=4
    ),
}


@pytest.mark.filterwarnings("error::torchmbf.FilterWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.exhaustive] * (x != "points")) for x in FUSED]
)
def test_fused_calls_and_streams_equal_those_in_torch(name, monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    plain, fused = FUSED[name](), FUSED[name]().compile()
    scene = plain.simulate(2, 6, generator=seeded())
    assert_same_tracks(fused.smooth(scene), plain.smooth(scene))
    assert (fused.last_engine, plain.last_engine) == ("fused", "torch")
    stream, expected = fused.stream(), plain(scene)
    for step, scan in enumerate(scene.detections[0]):
        assert np.array_equal(stream.update(scan) >= 0, expected.association[0, step] >= 0)
    assert stream._bound
    assert_close(stream.mean.sum(0), expected.mean[0, -1][expected.present[0, -1]].sum(0))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error::torchmbf.FilterWarning")
@pytest.mark.parametrize("name", ["points", "crowd"])
def test_fused_gradients_equal_those_in_torch(name, monkeypatch):
    monkeypatch.setenv("TORCHMBF_FUSE", "0")
    scene, slopes = FUSED[name]().simulate(2, 5, generator=seeded()), []
    for tracker in (FUSED[name](), FUSED[name]().compile()):
        detections = scene.detections.clone().requires_grad_()
        out = tracker.learn("detection_probability", "detection_std")(
            replace(scene, detections=detections)
        )
        loss = out.log_likelihood.sum() + (out.existence * out.mean[..., 2]).sum()
        slopes.append(
            torch.autograd.grad(
                loss, [detections, *(p for p in tracker.parameters() if p.requires_grad)]
            )
        )
    assert tracker.last_engine == "fused"
    assert_close(*slopes)
