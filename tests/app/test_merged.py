import math


def test_a_robot_is_tracked_from_files_at_three_rates(command, tmp_path):
    def write(name, header, rows):
        (tmp_path / name).write_text("\n".join([header, *(",".join(map(str, r)) for r in rows)]))

    def place(time):
        return [time + max(time - 1, 0), 0]  # The speed doubles at 1 s.

    anchors = {7: [0, 3], 9: [4, -1]}
    ranges = [
        (t, a, math.dist(place(t), anchors[a]) + 0.5) for t, a in [(0.3, 7), (1, 9), (1.6, 7)]
    ]
    write("anchors.csv", "anchor,x,y", [(name, *xy) for name, xy in anchors.items()])
    write("ranges.csv", "time,sensor,value", ranges)
    write("wheels.csv", "time,v,w", [(0, 0, 0), (0.5, 1, 0), (1, 1, 0), (2, 2, 0)])
    write("truth.csv", "time,x,y", [(t, *place(t)) for t in (0, 1, 3)])
    line = (
        "model=odometry model.landmarks=anchors.csv model.initial_position=[0,0] "
        "model.range_bias=0.5 filter=ekf compile=false data=merged data.path=ranges.csv "
        "data.control_path=wheels.csv data.controls=[v,w] data.truth_path=truth.csv "
        "data.control_timing="
    )
    right = command(line + "since_previous").metrics()
    assert right["steps"] == 6
    assert right["rmse_position"] < 1e-5
    assert command(line + "until_next").metrics()["rmse_position"] > 0.1
