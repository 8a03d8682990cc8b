"""What cannot fit is refused before it is tried."""

import numpy as np
import polars as pl
import psutil
import pytest

from torchmbf.data import DataError, memory, read_tables
from torchmbf.data.memory import available_memory
from torchmbf.data.tables import files

MIB = 2**20


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 4 * MIB)


def test_file_size_limit(save, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 3)
    with pytest.raises(DataError, match="over the limit"):
        read_tables(save("y\n1\n"), observation_size=1)


@pytest.mark.usefixtures("little_memory")
def test_padding_that_cannot_fit_is_refused(save):
    path = save("run,y\n" + "long,1\n" * 1000 + "".join(f"{run},1\n" for run in range(1000)))
    with pytest.raises(DataError, match="padding 1,001 runs to the 1,000 steps of 'long'"):
        read_tables(path, observation_size=1)


@pytest.mark.usefixtures("little_memory")
def test_small_files_that_unpack_too_far_are_refused(save, tmp_path):
    np.savez_compressed(tmp_path / "a.npz", y=np.zeros(MIB))
    pl.DataFrame({"y": np.zeros(MIB)}).write_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.npz", tmp_path / "a.parquet", save("y\n" + "0\n" * 100_000)):
        with pytest.raises(DataError, match=r"needs about .* MiB of memory and 4 MiB"):
            read_tables(path, observation_size=1)


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_an_enclosing_control_group_counts(save, tmp_path, monkeypatch, membership, folder, names):
    monkeypatch.setattr(memory, "_MEMBERSHIP", save(membership, "cgroup"))
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    save("1000\n", f"{folder}/{names[0]}")
    save("700\n", f"{folder}/{names[1]}")
    save(f"anon 600\n{names[2]} 50\n", f"{folder}/memory.stat")
    assert available_memory() == 350


def test_the_address_space_limit_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    limit = psutil.Process().memory_info().vms + 100 * MIB
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert available_memory() == pytest.approx(100 * MIB, rel=0.5)
