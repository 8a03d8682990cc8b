"""The kernels compile with the real NVRTC, which needs no GPU, and the two reports run."""

import importlib
import sys
from pathlib import Path

import pytest
import torch

import torchmbf as mbf
from tests.kernels.test_operations import MODELS, random_step
from tests.support.checks import randn
from tests.support.fused import fused_scan, gradients
from tests.support.models import as_model, random_system
from torchmbf.kernels import NotFusableError
from torchmbf.kernels.cuda import kernel, nvrtc

# The type of machine in an ELF header, which is that of NVIDIA's GPUs.
EM_CUDA = 190


@pytest.fixture(scope="module")
def compiler():
    try:
        return nvrtc.find()
    except NotFusableError as error:
        pytest.skip(str(error))


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments/benchmark")
    return importlib.import_module


@pytest.fixture
def assert_compiles(compiler, stand_in, script, monkeypatch, tmp_path):
    """Hands NVRTC the very sources that have just run on the host."""
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel, "_loaded", {})

    def check(count, *architectures):
        assert len(stand_in.compiler.texts) == count
        for text in stand_in.compiler.texts:
            for architecture in architectures:
                image, log = compiler.build(text, architecture)
                assert (image[:4], image[18]) == (b"\x7fELF", EM_CUDA)
                assert f"entry function 'sequence' for '{architecture}'" in log
                assert 16 <= script("cuda_kernels").usage(log)[0] <= 255

    return check


def test_a_particle_filter_and_its_gradients_compile(assert_compiles):
    model = mbf.models.LinearGaussian([[0.9]], [[1.0]]).learn("process_cov")
    chosen = mbf.BootstrapPF(model, 20).compile()
    chosen(randn(2, 3, 1), keep=()).log_likelihood.sum().backward()
    assert_compiles(2, "sm_80", "sm_90")


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(MODELS))
def test_every_operation_compiles(seed, assert_compiles):
    dtype = (torch.float32, torch.float64)[seed % 2]
    given = [0.5 * randn(3, 3), randn(2, 19, 3, seed=1), randn(2, 3, 3, seed=2)]
    matrix, x, inputs = given = [tensor.to(dtype).requires_grad_() for tensor in given]
    gradients(fused_scan(random_step(seed, matrix), x, [inputs]), given)
    assert_compiles(2, "sm_80")


@pytest.mark.exhaustive
def test_matrices_too_large_to_unroll_compile(assert_compiles):
    chosen = mbf.EKF(as_model(random_system(9, 7)).learn("observation_cov")).compile()
    chosen(randn(2, 3, 7)).log_likelihood.sum().backward()
    assert_compiles(2, "sm_90")


@pytest.mark.parametrize(
    ("text", "architecture", "reason"),
    [("__device__ int x = ;", "sm_80", "expected an expression"), ("", "sm_1", "gpu-architecture")],
)
def test_a_failed_build_gives_nvrtcs_reason(compiler, text, architecture, reason):
    with pytest.raises(NotFusableError, match=f"cannot build it for {architecture}: .*{reason}"):
        compiler.build(text, architecture)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("compiler")
def test_the_table_lists_registers_and_spills(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--filters", "EKF", "--architectures", "sm_90"])
    script("cuda_kernels").main()
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[:4] for row in rows] == [["EKF", x, "1", "sm_90"] for x in ("forward", "backward")]
    assert all(16 <= int(row[5]) <= 255 for row in rows)
    assert 100 < int(rows[0][4]) < int(rows[1][4])


def test_instructions_are_counted_as_often_as_the_first_thread_loops(script):
    text = """PART(body_0) {
    for (i32 j_3 = 0; j_3 < 3; j_3 += 1) {
        for (i32 i_600 = part; i_600 < 600; i_600 += 256) {
        }
    }
}
PART(body_1) {
    for (i32 i_600 = (i64)part*600/49*1; i_600 < (i64)(part+1)*600/49*1; i_600 += 1) {
    }
}
BLOCK(body) {
}"""
    assert script("cuda_kernels").passes(text) == {"body_0": 9, "body_1": 12, "body": 1}


def test_the_table_names_every_filter(script):
    classes = [getattr(mbf, name) for name in mbf.__all__]
    every = {x.__name__ for x in classes if isinstance(x, type) and issubclass(x, mbf.Filter)}
    assert set(script("cuda_kernels").FILTERS) == every - {"Filter", "Network"}


def test_without_a_gpu_the_check_says_so_and_fails(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [""])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="finds no CUDA device"):
        script("gpu_check").main()
