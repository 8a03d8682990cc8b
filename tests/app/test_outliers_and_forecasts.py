import pytest

WALK = (
    "model=linear model.transition_matrix=[[1]] model.observation_matrix=[[1]] "
    "model.process_cov=[[1]] filter=ekf data=table data.path=in.csv compile=false"
)
CART = """
import torchmbf as mbf

class Cart(mbf.Model):
    def __init__(self):
        super().__init__([0.0], [[1.0]], [[1.0]], [[1.0]], state_names=["x"])

    def transition(self, x, step):
        return x + step.control * step.dt

    def observe(self, x, step):
        return 2 * x
"""


def column(rows, name):
    return [float(row[name]) for row in rows]


@pytest.fixture
def spiked(tmp_path):
    (tmp_path / "in.csv").write_text("run,y\na,1\na,\na,1\na,1\nb,1\nb,99\n")


@pytest.mark.parametrize(
    ("options", "left_out", "last"),
    [
        ("outliers=gate", 1, 0.5),
        ("outliers=gate smooth=true", 1, 0.5),
        ("outliers=huber outliers.threshold=2", 0, 0.5 + 98.5 * 1.5 / (1.5 + 98.5 / 2.5**0.5 / 2)),
    ],
)
def test_a_rule_is_applied_and_counted_without_the_padding(
    command, spiked, options, left_out, last
):
    done = command(f"{WALK} {options}")
    counts = [done.metrics()[f"readings{kind}"] for kind in ("", "_down_weighted", "_left_out")]
    assert counts == [5, 1, left_out]
    assert "1 of 5 readings down-weighted" in done.out
    assert column(done.rows("estimates.csv"), "x0")[-1] == pytest.approx(last, rel=1e-4)


def test_a_fit_counts_its_outliers(command, spiked):
    done = command(f"{WALK} task=fit fit.learn=[process_cov] fit.epochs=1 outliers=student_t")
    assert done.metrics()["readings_down_weighted"] == 1
    assert "1 of 5 readings down-weighted" in done.out


def test_a_forecast_continues_each_run_at_its_own_rate_and_controls(command, tmp_path):
    (tmp_path / "forecast_cart.py").write_text(CART)
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/cart.yaml").write_text("_target_: forecast_cart.Cart\n")
    (tmp_path / "in.csv").write_text(
        "run,time,y,u\n=a,0,1,0\n=a,2,2,0\n=a,4,3,0\n=a,9,4,3\nb,5,1,0\nb,5.5,1,-4\n"
    )
    done = command(
        "--config-dir mine model=cart filter=ekf data=table data.path=in.csv data.controls=[u] "
        "forecast=2 compile=false"
    )
    assert "readings" not in done.metrics()
    rows, past = done.rows("forecast.csv"), done.rows("estimates.csv")
    assert [(row["run"], row["from_time"]) for row in rows[::2]] == [("'=a", "9"), ("b", "5.5")]
    assert column(rows, "time_ahead") == [2, 4, 0.5, 1]
    a, b = column(past, "x")[3::2]
    assert column(rows, "x") == pytest.approx([a + 6, a + 12, b - 2, b - 4])
    assert column(rows, "predicted_y0") == pytest.approx([2 * x for x in column(rows, "x")])
    variance = column(past, "x_std")[-1] ** 2 + 2
    assert column(rows, "x_std")[-1] ** 2 == pytest.approx(variance, rel=1e-5)
    assert column(rows, "predicted_y0_std")[-1] ** 2 == pytest.approx(4 * variance + 1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("forecast=true", "forecast must"),
        ("forecast=2 task=fit", "task=evaluate"),
        ("outliers=gate outliers.threshold=wide", "outliers.threshold must be a number"),
    ],
)
def test_mistakes_are_named(command, spiked, options, cause):
    done = command(f"{WALK} {options}")
    assert done.status == 1
    assert cause in done.err
