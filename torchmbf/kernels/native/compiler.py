"""The system's C compiler."""

import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from torchmbf.kernels.errors import NotFusableError

HEADERS = Path(__file__).with_name("c")
# The code comes simplified and vectorised, so most passes cost much time and gain nothing.
_GCC = (
    *("-O1", "-fexpensive-optimizations", "-ftree-loop-vectorize", "-ftrack-macro-expansion=0"),
    *("-fno-tree-dse", "-fno-dse", "-fno-tree-pta", "--param=max-cselib-memory-locations=8"),
    "--param=sccvn-max-alias-queries-per-access=16",
)
_CLANG = ("-O2", "-fno-unroll-loops")
_COMMON = (
    *("-std=gnu11", "-pipe", "-Wno-psabi"),
    *("-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
)
# gcc spills vectors as if Windows aligned its stack for them, which it does not.
_GCC_ON_WINDOWS = ("-Wa,-muse-unaligned-vector-move",)
# These let a compiler reorder sums, or take it that there is no NaN, infinity or −0.
_UNSAFE = (
    *("-Ofast", "-ffast-math", "-funsafe-math-optimizations", "-fassociative-math"),
    *("-freciprocal-math", "-ffinite-math-only", "-fno-signed-zeros", "-fno-honor-nans"),
    *("-fno-honor-infinities", "-ffp-model=fast", "-ffp-model=aggressive"),
)


class Compiler(NamedTuple):
    """A command that compiles for this CPU.

    Attributes:
        identity: A hash of the command and its macros, which name its version and instructions.
        library: The name of the file that it builds.
    """

    command: tuple[str, ...]
    vector_bytes: int
    identity: str
    library: str = "kernel.so"

    def build(self, files: list[str], folder: Path) -> Path:
        """Compile these sources side by side in an empty folder, into a shared library."""
        names = [f"part{number}" for number in range(len(files))]
        for name, text in zip(names, files, strict=True):
            (folder / f"{name}.c").write_text(text)
        commands = [
            [f"-I{HEADERS}", "-c", f"{name}.c", "-o", f"{name}.o"] for name in reversed(names)
        ]
        with ThreadPoolExecutor(len(files)) as pool:
            list(pool.map(lambda words: self._run(words, folder), commands))
        self._run(["-shared", "-o", self.library, *(f"{name}.o" for name in names), "-lm"], folder)
        return folder / self.library

    def _run(self, words: list[str], folder: Path) -> None:
        done = _captured([*self.command, *words], folder)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line]
            detail = (errors or [done.stderr.strip()])[0][:300]
            raise NotFusableError(
                f"{self.command[0]} failed with status {done.returncode}: {detail}"
            )


def _captured(command: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, cwd=folder, input="", capture_output=True, text=True, errors="replace"
    )


def find() -> Compiler:
    """The compiler that `CC` or `CXX` names, or else the first of cc, gcc, clang and zig."""
    found = _find(*map(os.environ.get, ("CC", "CXX", "TORCHMBF_CFLAGS", "PATH")))
    if isinstance(found, str):
        raise NotFusableError(found)
    return found


@lru_cache(maxsize=8)
def _find(c: str | None, cxx: str | None, extra: str | None, path: str | None) -> Compiler | str:
    try:
        named, others, flags = (_split(text or "") for text in (c, cxx, extra))
    except ValueError as error:
        return f"CC, CXX or TORCHMBF_CFLAGS cannot be split into words ({error})"
    if named:
        candidates = [named]
    elif others:
        # A C++ compiler's own toolchain has the C compiler beside it.
        last = others[-1].replace("clang++", "clang").replace("g++", "gcc").replace("c++", "cc")
        candidates = [[*others[:-1], last]]
    else:
        candidates = [["cc"], ["gcc"], ["clang"], *_zig()]
    for words in candidates:
        if shutil.which(words[0], path=path) and (found := _examine(words, flags)):
            return found
    tried = ", ".join(shlex.join(words) for words in candidates)
    return (
        f"no C11 compiler was found (tried {tried}); install gcc or clang, name one in CC, or "
        "install torchmbf's extra `compiler`, which is `pip install ziglang`"
    )


def _split(text: str) -> list[str]:
    """On Windows a backslash is part of a path, and escapes nothing."""
    return shlex.split(text.replace("\\", "\\\\") if sys.platform == "win32" else text)


def _zig() -> list[list[str]]:
    """The clang in the package `ziglang`, if that is installed."""
    if (package := importlib.util.find_spec("ziglang")) is None or package.origin is None:
        return []
    name = "zig.exe" if sys.platform == "win32" else "zig"
    return [[str(Path(package.origin).with_name(name)), "cc", "-g0"]]


def _examine(words: list[str], extra: list[str]) -> Compiler | str | None:
    for native in (["-march=native"], ["-mcpu=native"], []):
        query = [*words, *native, *extra, "-dM", "-E", "-x", "c", "-"]
        try:
            done = _captured(query)
        except OSError:
            return None
        if not done.returncode and "__GNUC__" in (macros := done.stdout):
            if unsafe := [word for word in (*words, *extra) if word in _UNSAFE]:
                return f"{unsafe[0]} in CC, CXX or TORCHMBF_CFLAGS would change a kernel's results"
            is_clang, is_windows = "__clang__" in macros, "#define _WIN32 " in macros
            level = _CLANG if is_clang else _GCC + _GCC_ON_WINDOWS * is_windows
            command = (*words, *native, *level, *["-fPIC"] * (not is_windows), *_COMMON, *extra)
            size = 64 if "__AVX512F__" in macros else 32 if "__AVX2__" in macros else 16
            identity = hashlib.sha256(repr((command, sorted(macros.splitlines()))).encode())
            library = "kernel.dll" if is_windows else "kernel.so"
            return Compiler(command, size, identity.hexdigest(), library)
    if extra and _examine(words, []):
        return f"{shlex.join(words)} does not take TORCHMBF_CFLAGS={shlex.join(extra)}"
    return None
