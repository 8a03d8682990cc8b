"""The system's C compiler."""

import hashlib
import os
import shlex
import shutil
import subprocess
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
    *("-std=gnu11", "-fPIC", "-pipe", "-Wno-psabi"),
    *("-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"),
)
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
    """

    command: tuple[str, ...]
    vector_bytes: int
    identity: str

    def build(self, files: list[str], folder: Path) -> Path:
        """Compile these sources side by side in an empty folder, into a shared library."""
        names = [f"part{number}" for number in range(len(files))]
        for name, text in zip(names, files, strict=True):
            (folder / f"{name}.c").write_text(text)
        commands = [[f"-I{HEADERS}", "-c", f"{name}.c"] for name in reversed(names)]
        with ThreadPoolExecutor(len(files)) as pool:
            list(pool.map(lambda words: self._run(words, folder), commands))
        self._run(["-shared", "-o", "kernel.so", *(f"{name}.o" for name in names), "-lm"], folder)
        return folder / "kernel.so"

    def _run(self, words: list[str], folder: Path) -> None:
        done = subprocess.run([*self.command, *words], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if "error" in line]
            detail = (errors or [done.stderr.strip()])[0][:300]
            raise NotFusableError(
                f"{self.command[0]} failed with status {done.returncode}: {detail}"
            )


def find() -> Compiler:
    """The compiler that `CC` or `CXX` names, or else the first of `cc`, `gcc` and `clang`."""
    found = _find(*map(os.environ.get, ("CC", "CXX", "TORCHMBF_CFLAGS", "PATH")))
    if isinstance(found, str):
        raise NotFusableError(found)
    return found


@lru_cache(maxsize=8)
def _find(c: str | None, cxx: str | None, extra: str | None, path: str | None) -> Compiler | str:
    try:
        named, others, flags = (shlex.split(text or "") for text in (c, cxx, extra))
    except ValueError as error:
        return f"CC, CXX or TORCHMBF_CFLAGS cannot be split into words ({error})"
    if named:
        candidates = [named]
    elif others:
        # A C++ compiler's own toolchain has the C compiler beside it.
        last = others[-1].replace("clang++", "clang").replace("g++", "gcc").replace("c++", "cc")
        candidates = [[*others[:-1], last]]
    else:
        candidates = [["cc"], ["gcc"], ["clang"]]
    for words in candidates:
        if shutil.which(words[0], path=path) and (found := _examine(words, flags)):
            return found
    tried = ", ".join(shlex.join(words) for words in candidates)
    return f"no C11 compiler was found (tried {tried}); install gcc or clang, or name one in CC"


def _examine(words: list[str], extra: list[str]) -> Compiler | str | None:
    for native in (["-march=native"], ["-mcpu=native"], []):
        query = [*words, *native, *extra, "-dM", "-E", "-x", "c", "-"]
        try:
            done = subprocess.run(query, input="", capture_output=True, text=True)
        except OSError:
            return None
        if not done.returncode and "__GNUC__" in (macros := done.stdout):
            if unsafe := [word for word in (*words, *extra) if word in _UNSAFE]:
                return f"{unsafe[0]} in CC, CXX or TORCHMBF_CFLAGS would change a kernel's results"
            level = _CLANG if "__clang__" in macros else _GCC
            command = (*words, *native, *level, *_COMMON, *extra)
            size = 64 if "__AVX512F__" in macros else 32 if "__AVX2__" in macros else 16
            identity = repr((command, sorted(macros.splitlines())))
            return Compiler(command, size, hashlib.sha256(identity.encode()).hexdigest())
    if extra and _examine(words, []):
        return f"{shlex.join(words)} does not take TORCHMBF_CFLAGS={shlex.join(extra)}"
    return None
