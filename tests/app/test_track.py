"""`task=track`, and the files that it reads and writes."""

from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmbf as mbf

SMALL = "task=track data.runs=2 data.steps=6 tracker.initial_count=3"


def write_video(name="video", frames=8):
    """Two people, and a weak false box. The annotations are the people's own boxes."""
    rows = [(t, n, 100 * n + 2 * t, 50, 40, 100) for t in range(1, frames + 1) for n in (1, 2)]
    found = [(t, -1, *box, 0.95) for t, _, *box in rows] + [(3, -1, 400, 300, 30, 60, 0.2)]
    for part, table in (("det", found), ("gt", [(*row, 1, 1, 1) for row in rows])):
        Path(name, part).mkdir(parents=True)
        np.savetxt(f"{name}/{part}/{part}.txt", table, "%g", ",")
    info = f"[Sequence]\nframeRate=10\nseqLength={frames}\nimWidth=640\nimHeight=480\n"
    Path(name, "seqinfo.ini").write_text(info)
    return np.array(rows)


def test_a_simulated_scene_is_tracked_scored_and_drawn(command):
    done = command(SMALL, pictures=True)
    assert 0 < done.metrics()["gospa"] < 30
    assert {"run", "time", "label", "existence", "x", "v_y_std"} < done.rows("tracks.csv")[0].keys()
    assert (done.folder / "tracks.png").exists()
    tags = EventAccumulator(str(done.folder)).Reload().Tags()["scalars"]
    assert {"main/gospa", "main/seconds", "step/gospa"} <= set(tags)


def test_it_sweeps(command):
    rows = command(f"-m {SMALL} smooth=false,true").rows()
    assert float(rows[1]["gospa"]) < float(rows[0]["gospa"])


def test_a_motchallenge_folder_gives_its_boxes_back(command):
    truth = write_video()
    done = command("task=track model=boxes data.path=video smooth=true")
    assert done.metrics()["tracks"] == 2
    assert np.loadtxt(done.folder / "tracks.txt", delimiter=",")[:, :6] == pytest.approx(
        truth, abs=1
    )
    pytest.importorskip("trackeval")
    assert done.metrics()["hota"] > 95


def test_a_video_is_read_with_its_identities_at_any_stride(command):
    write_video()
    found = mbf.data.read_mot("video/det/det.txt", stride=2)
    assert list(found.stamps) == [1, 3, 5, 7]
    assert found.scene.times.tolist() == pytest.approx([0, 0.2, 0.4, 0.6])
    assert found.scene.detections[0, 1, 0].tolist() == [106, 50, 146, 150]
    assert found.scene.identities[0, 1].tolist() == [1, 2, -1]


def test_the_config_of_boxes_has_the_defaults_of_its_class(command):
    lines = Path(mbf.__file__).parents[1].joinpath("conf/model/boxes.yaml").read_text()
    for name, value in mbf.models.Boxes().named_parameters():
        if name.endswith("_std"):
            assert f"{name}: [{', '.join(f'{x:.3g}' for x in value)}]" in lines


def test_a_table_is_tracked_with_its_own_times_and_truth(command):
    stamps = [f"2024-05-01 12:00:0{t}" for t in range(6)]
    rows = [
        f"{stamp},{3 * t},{y},0.9" for t, stamp in enumerate(stamps) for y in (0, 400) if t != 3
    ]
    Path("seen.csv").write_text("\n".join(["time,x,y,score", f"{stamps[3]},,,", *rows[::-1]]))
    Path("true.csv").write_text("\n".join(["time,x,y,other", *rows]))
    done = command(
        "task=track data.path=seen.csv data.truth_path=true.csv "
        "tracker.region=[[-500,500],[-500,500]] smooth=true"
    )
    assert done.metrics()["steps"] == 6
    assert [(row["time"], row["label"]) for row in done.rows("tracks.csv")] == [
        (t, n) for t in stamps for n in "01"
    ]
    assert done.metrics()["gospa"] == pytest.approx(20 / 6, abs=1)


def test_a_scan_whose_number_is_left_out_is_empty(command):
    Path("seen.csv").write_text("scan,x,y,identity\n4,0,0,7\n4,5,5,\n7,1,1,7\n")
    scene = mbf.data.read_detections("seen.csv", mbf.models.Points(dt=0.5)).scene
    assert scene.times.tolist() == [0, 0.5, 1, 1.5]
    assert scene.identities[0].tolist() == [[7, -1], [-1, -1], [-1, -1], [7, -1]]


def test_a_fit_is_stored_and_loaded(command):
    fit = "fit.learn=[clutter_rate,detection_std] fit.start={clutter_rate:5} fit.epochs=2"
    fitted = command(f"{SMALL} {fit}").metrics()
    # Two steps of Adam toward the true 1, at the rates 0.25 and 0.125.
    assert fitted["fitted/clutter_rate"] == pytest.approx(5 * np.exp(-0.375), rel=0.02)
    loaded = command(f"{SMALL} checkpoint=out/best.ckpt", "again").metrics()
    assert loaded["log_likelihood"] == pytest.approx(fitted["log_likelihood"])


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (
            "model=boxes data.path=det.txt",
            "1,-1,5,5,9,9,1\n2,-1,5,5,-9,9,1",
            "row 2: has a box of negative size",
        ),
        ("model=boxes data.path=det.txt", "1,-1,5,5", "must begin with 7 numbers"),
        ("task=track data.path=det.txt", "time,x,y\n0,1,2\n1,1,\n", "column 'y': an empty cell"),
        ("task=track fit.epochs=3", "", "add fit.learn"),
        ("task=track checkpoint=det.txt data.runs=1", "x", "no tracker's checkpoint"),
        ("tracker.clutter_rate=3", "", "use task=track"),
    ],
)
def test_mistakes_are_named(command, line, content, message):
    Path("det.txt").write_text(content)
    done = command(line)
    assert done.status == 1
    assert message in done.err
