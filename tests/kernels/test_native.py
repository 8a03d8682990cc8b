"""The cache, the threads, and the generated code itself."""

import _thread
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchmbf as mbf
from tests.support.checks import no_warning, randn, seeded
from tests.support.fused import fused_scan, never
from tests.support.pendulum import Pendulum
from torchmbf import kernels
from torchmbf.kernels.native import cache, compiler, kernel

KEY = "0" * 32


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHMBF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(kernel, "_loaded", {})
    return tmp_path / "cache"


def writing(content):
    def build(folder):
        (folder / "built.so").write_bytes(content)
        return folder / "built.so"

    return build


def double():
    x = torch.ones(1, 2, 1)
    return fused_scan(lambda carry, inputs: (carry, {"y": 2 * inputs[0]}), x[:, 0], [x])["y"].sum()


def test_a_kernel_is_kept_privately_and_found_again(home, monkeypatch):
    assert double() == 4
    assert [path.stat().st_mode & 0o077 for path in (home, *home.iterdir())] == [0, 0]
    monkeypatch.setattr(kernel, "_loaded", {})
    monkeypatch.setattr(compiler.Compiler, "build", never)
    assert double() == 4


def test_each_cpu_has_its_own_kernel(home, monkeypatch):
    for flags in ("", "-DANOTHER_INSTRUCTION_SET"):
        monkeypatch.setenv("CC", f"cc {flags}")
        assert double() == 4
    assert len(list(home.iterdir())) == 2


def test_a_damaged_file_is_built_again(home):
    cache.fetch(KEY, writing(b"whole")).write_bytes(b"who")
    assert cache.fetch(KEY, writing(b"anew")).read_bytes() == b"anew"
    assert len(list(home.iterdir())) == 1


def test_builders_that_overlap_each_get_a_whole_file(home):
    together = threading.Barrier(4)

    def build(folder):
        together.wait(10)
        return writing(b"same" * 10**5)(folder)

    with ThreadPoolExecutor(4) as pool:
        found = set(pool.map(lambda _: cache.fetch(KEY, build).read_bytes(), range(4)))
    assert found == {b"same" * 10**5}


def test_what_a_killed_build_left_is_ignored_and_later_removed(home):
    left = cache.folder() / "build-12345678"
    left.mkdir()
    (left / "kernel.so").write_bytes(b"half")
    assert cache.fetch(KEY, writing(b"whole")).read_bytes() == b"whole"
    assert left.exists()
    os.utime(left, (0, 0))
    cache.fetch("1" * 32, writing(b"other"))
    assert not left.exists()


def test_the_least_recently_used_kernels_go_first(home, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    (cache.folder() / "notes.txt").write_text("not a kernel" * 9)
    for age, digit in enumerate("ab"):
        os.utime(cache.fetch(digit * 32, writing(b"0123456789")), (age, age))
    cache.fetch("a" * 32, never)
    cache.fetch("c" * 32, writing(b"0123456789"))
    assert sorted(path.name[0] for path in home.iterdir()) == ["a", "c", "n"]


@pytest.mark.parametrize(("mode", "reason"), [(0o500, "read-only"), (0o777, "other users")])
def test_an_unfit_folder_is_left_alone(home, mode, reason, caplog):
    home.mkdir()
    home.chmod(mode)
    assert double() == 4
    assert not list(home.iterdir())
    assert reason in caplog.text


class SecretName(Pendulum):
    def __init__(self):
        super().__init__()
        self.secret_gain = torch.nn.Parameter(torch.tensor(1.0))
        self.state_names = ("secret */", "secret\n#include")

    def observe(self, x, step):
        return self.secret_gain * x[..., :1]


@torch.no_grad()
def test_the_source_holds_no_text_of_the_users(home, monkeypatch, quick_builds):
    sources, build = [], compiler.Compiler.build
    monkeypatch.setattr(
        compiler.Compiler,
        "build",
        lambda cc, files, at: sources.extend(files) or build(cc, files, at),
    )
    mbf.EKF(SecretName()).compile()(torch.zeros(1, 3, 1))
    assert sources
    assert not re.search("secret|test_native", "".join(sources), re.IGNORECASE)


@pytest.fixture
def pendulum():
    before = torch.get_num_threads()
    yield mbf.BootstrapPF(Pendulum(), 37).compile()
    torch.set_num_threads(before)


def test_results_do_not_depend_on_the_number_of_threads(pendulum, monkeypatch):
    monkeypatch.setattr(kernel, "_WORTH_A_THREAD", 1)
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        out = pendulum(0.3 * randn(70, 30, 1), generator=seeded())
        results.append(
            (out.mean, torch.autograd.grad(out.log_likelihood.sum(), pendulum.model.gravity))
        )
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_gradients_keep_only_the_beliefs(pendulum):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.numel()) or x, lambda x: x
    ):
        pendulum(torch.zeros(1, 1000, 1))
    # Two entries, a weight and an ancestor for each particle, and each step's inputs.
    assert 1000 * 37 * 3 < sum(saved) < 1000 * (37 * 4 + 10)


def test_checkpointing_a_fused_call_gives_the_same_gradient(pendulum):
    def loss(y):
        return pendulum(y, generator=seeded()).log_likelihood.sum()

    y, gravity = 0.3 * randn(3, 20, 1), pendulum.model.gravity
    with no_warning():
        found = torch.autograd.grad(checkpoint(loss, y, use_reentrant=False), gravity)
    torch.testing.assert_close(found, torch.autograd.grad(loss(y), gravity))


@pytest.fixture
def ctrl_c():
    """A shell starts a job in the background with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@torch.no_grad()
def test_a_long_call_reports_progress_and_stops_on_ctrl_c(pendulum, monkeypatch, ctrl_c):
    monkeypatch.setattr(kernel, "_POLL_SECONDS", 0.001)
    shares, threads = [], threading.active_count()

    def progress(share):
        shares.append(share)
        if share > 0:
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt), kernels.planning(progress=progress):
        pendulum(torch.zeros(1, 10**6, 1), keep=())
    assert 0 < shares[-1] < 1
    assert threading.active_count() == threads


@pytest.mark.exhaustive
def test_the_generated_code_passes_the_sanitizers():
    runtime = shutil.which("gcc") and subprocess.check_output(
        ["gcc", "-print-file-name=libasan.so"]
    )
    if not runtime or not os.path.isabs(runtime):
        pytest.skip("gcc's address sanitizer is not installed")
    flags = "-O0 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    settings = {"CC": "gcc", "TORCHMBF_CFLAGS": flags, "ASAN_OPTIONS": "detect_leaks=0"}
    settings |= {"LD_PRELOAD": runtime.decode().strip()}
    command = [sys.executable, "-m", "tests.support.awkward_calls"]
    root = Path(__file__).parents[2]
    done = subprocess.run(
        command, env=os.environ | settings, cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
