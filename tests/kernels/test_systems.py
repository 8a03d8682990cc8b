"""Other compilers, other systems, and a machine without a compiler."""

import ctypes
import importlib.util
import os
import shlex
import sys
from types import SimpleNamespace

import pytest
import torch

import torchmbf as mbf
from tests.kernels.test_native import double, home  # noqa: F401 (a fixture)
from tests.support import replay
from tests.support.checks import randn, seeded
from tests.support.cooperative import assert_a_divided_step_equals_torch
from tests.support.fused import fused_scan
from tests.support.pendulum import Pendulum
from torchmbf.kernels import NotFusableError
from torchmbf.kernels.emit.team import LEAST_LENGTH
from torchmbf.kernels.native import cache, compiler, kernel

pytestmark = pytest.mark.filterwarnings("error:.*in torch")
with_zig = pytest.mark.skipif(
    importlib.util.find_spec("ziglang") is None, reason="the extra `compiler` is not installed"
)


def assert_filters_equal_torch():
    model = Pendulum().double()
    for make, runs in ((mbf.EKF, 35), (lambda model: mbf.BootstrapPF(model, 37), 1)):
        results = []
        for chosen in (make(model).compile(), make(model)):
            out = chosen(0.3 * randn(runs, 5, 1), generator=seeded())
            slope = torch.autograd.grad(out.log_likelihood.sum(), model.gravity)
            results.append((out.mean, out.cov, slope))
        torch.testing.assert_close(*results)


def without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(kernel, "_loaded", {})


@pytest.mark.parametrize("mode", [0o700, 0o500])
def test_a_node_without_a_compiler_uses_a_warm_cache(mode, home, monkeypatch):  # noqa: F811
    assert double() == 4
    home.chmod(mode)
    without_a_compiler(monkeypatch)
    assert double() == 4
    x = torch.ones(1, 2, 1)
    with pytest.raises(NotFusableError, match=r"no C11 compiler .* extra `compiler`"):
        fused_scan(lambda carry, inputs: (carry, {"y": 3 * inputs[0]}), x[:, 0], [x])


@pytest.mark.parametrize("change", ["another CPU", "other flags", "open to all"])
def test_a_warm_cache_must_suit_the_node(change, home, monkeypatch):  # noqa: F811
    assert double() == 4
    without_a_compiler(monkeypatch)
    if change == "another CPU":
        fewer = {"architecture": torch.cpu.get_capabilities()["architecture"]}
        monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: fewer)
        monkeypatch.setattr(kernel, "_system", kernel._system.__wrapped__)
    elif change == "other flags":
        monkeypatch.setenv("TORCHMBF_CFLAGS", "-O0")
    else:
        home.chmod(0o777)
    with pytest.raises(NotFusableError, match="no C11 compiler"):
        double()


def test_a_call_needs_nothing_that_windows_lacks(home, monkeypatch):  # noqa: F811
    load = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(os.fspath(name)))
    for name in ("getuid", "statvfs"):
        monkeypatch.delattr(os, name, raising=False)
    for module in (cache, compiler, kernel):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    home.mkdir()
    home.chmod(0o777)  # As every folder seems there.
    assert kernel._openmp.__wrapped__() is None
    assert double() == 4
    assert list(home.iterdir())
    assert compiler._split(r'"C:\My tools\gcc.exe" -IC:\h') == [r"C:\My tools\gcc.exe", r"-IC:\h"]


@with_zig
def test_zig_is_found_where_there_is_no_other_compiler(monkeypatch, tmp_path):
    for name in ("CC", "CXX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "ziglang" in compiler.find().command[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["clang", pytest.param("zig", marks=with_zig)])
def test_other_compilers_give_torchs_results(name, monkeypatch):
    words = compiler._zig()[0] if name == "zig" else [name]
    replay.require(words[0])
    monkeypatch.setenv("CC", shlex.join(words))
    assert_filters_equal_torch()
    assert_a_divided_step_equals_torch(LEAST_LENGTH + 5)


@with_zig
@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="it builds for the other systems")
@pytest.mark.parametrize("target", ["x86_64-windows-gnu", "aarch64-macos"])
def test_kernels_link_for_windows_and_macos(target, home, monkeypatch):  # noqa: F811
    if "windows" in target and not os.environ.get("LINK_FOR_WINDOWS"):
        pytest.skip("zig first builds Windows' C library, for a minute; `make test-systems` waits")
    words = [*compiler._zig()[0], "-target", target]
    examine = compiler._captured

    def for_another_cpu(command, folder=None):
        return examine([word for word in command if not word.endswith("=native")], folder)

    monkeypatch.setattr(compiler, "_captured", for_another_cpu)
    monkeypatch.setenv("CC", shlex.join(words))
    x = torch.ones(1, 2, LEAST_LENGTH)
    with pytest.raises(NotFusableError, match="could not be stored or loaded"):
        fused_scan(lambda carry, inputs: (carry, {"y": inputs[0].erf().sum(1)}), x[:, 0], [x])
    (built,) = home.iterdir()
    if "windows" in target:
        assert built.suffix == ".dll"
        assert b"facts\0work\0" in built.read_bytes()  # Its table of exports.
    else:
        assert built.read_bytes()[:4] == bytes.fromhex("cffaedfe")


@pytest.mark.exhaustive
def test_kernels_for_aarch64_give_torchs_results_under_qemu(monkeypatch):
    cc, emulator = "aarch64-linux-gnu-gcc", "qemu-aarch64"
    replay.require(cc, emulator)
    calls = replay.run_elsewhere(monkeypatch, cc, ["-static"], [emulator], 2)
    assert_filters_equal_torch()
    assert_a_divided_step_equals_torch(LEAST_LENGTH + 5, runs=1)
    assert set(calls) == {0, 1}
