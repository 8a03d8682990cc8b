"""Kernels that run in a process of their own: for another CPU, or under the thread sanitizer."""

import ctypes
import os
import platform
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from torchmbf.kernels import binding
from torchmbf.kernels.native import compiler, kernel

MAIN = Path(__file__).with_name("replay.c")
SANITIZERS = {
    "thread": ["-fsanitize=thread"],
    "address": ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
}


def require(*programs):
    for name in programs:
        if shutil.which(name) is None:
            pytest.skip(f"{name} is not installed")


def launcher_of(sanitizer):
    """What a program under it is started with. Older ones need addresses that are not random."""
    require("gcc", "g++", "setarch")
    query = ["gcc", f"-print-file-name=lib{sanitizer[0]}san.so"]
    if not os.path.isabs(subprocess.check_output(query, text=True)):
        pytest.skip(f"gcc's {sanitizer} sanitizer is not installed")
    fixed = ["setarch", platform.machine(), "-R"]
    return [] if subprocess.run([*fixed, "true"], capture_output=True).returncode else fixed


def region(memory):
    if hasattr(memory, "untyped_storage"):
        return memory.untyped_storage().data_ptr(), memory.untyped_storage().nbytes()
    return ctypes.addressof(memory), ctypes.sizeof(memory)


def replay(command, blocks, threads, tables, others):
    """Run a call, which is the first of the `tables` of addresses, and take over what it wrote."""
    regions = dict.fromkeys(map(region, others), False)
    regions = dict.fromkeys(map(region, tables), True) | regions
    regions = {place: is_table for place, is_table in regions.items() if place[1]}
    head = struct.pack("Q", len(regions))
    head += b"".join(struct.pack("3Q", *place, is_table) for place, is_table in regions.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(head + b"".join(ctypes.string_at(*place) for place in regions))
        settings = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        words = [*command, str(blocks), str(threads), path]
        done = subprocess.run(words, env=settings, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr[:3000]
        data, at = path.read_bytes(), len(head)
    for (address, size), is_table in regions.items():
        if not is_table:
            ctypes.memmove(address, data[at : at + size], size)
        at += size


def run_elsewhere(patch, cc, flags, launcher, threads):
    """Have every CPU kernel built as a program. The list that this returns counts its calls."""
    patch.setenv("CC", cc)
    patch.setenv("TORCHMBF_CFLAGS", " ".join(flags))
    run, bound, calls = compiler.Compiler._run, [], []

    def link_a_program(self, words, folder):
        run(self, [str(MAIN), "-pthread", *words[1:]] if words[0] == "-shared" else words, folder)

    class Program(kernel.Kernel):
        def __init__(self, path):
            self.command = [*launcher, path]
            facts = subprocess.check_output(self.command).split()
            self._width, self._parts, *self._costs = map(int, facts)

        def run(self, span, variant, bindings, externs, backward=False):
            table = kernel.addresses(externs)
            numbers = self.header(span, variant, backward, ctypes.addressof(table))
            numbers += [number for each in bindings for number in each]
            call = (ctypes.c_int64 * len(numbers))(*numbers)
            teams = ctypes.create_string_buffer(64 * threads * (kernel._TEAM_LINES + self._parts))
            call[kernel._TEAMS], call[kernel._THREADS] = ctypes.addressof(teams), threads
            tensors = [x for x in (*bound, *externs, span.lengths) if x is not None]
            replay(self.command, 1, threads, [call, table], [teams, *tensors])
            bound.clear()
            calls.append(variant)

    patch.setattr(compiler.Compiler, "_run", link_a_program)
    patch.setattr(kernel, "Kernel", Program)
    patch.setattr(binding, "bind", lambda x, *a, **k: bound.append(x) or kernel.bind(x, *a, **k))
    return calls
