"""Gives this process two `cuda` devices in host memory, with the stand-in driver behind them.

Import it before torch, with FAKE_GPU naming the folder that `gpu.build_device` has filled: as the
plugin `pytest -p tests.support.fake_gpu`, or as `python -m tests.support.fake_gpu MODULE ...`.
"""

import ctypes
import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

FOLDER = Path(os.environ["FAKE_GPU"])
library = ctypes.CDLL(str(FOLDER / "device.so"))


def install():
    import torch

    def copied(storage, device):
        own = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
        return own.to(device, copy=True).untyped_storage()

    def select(device):
        library.exchange_device(torch.cuda._utils._get_device_index(device, optional=True))

    library.register_operations()
    answers = {
        **dict.fromkeys(("_lazy_init", "init", "synchronize", "empty_cache", "set_rng_state")),
        **dict.fromkeys(("manual_seed", "manual_seed_all", "set_rng_state_all")),
        **dict.fromkeys(("is_available", "is_initialized", "is_bf16_supported"), True),
        **dict.fromkeys(("memory_reserved", "memory_allocated"), 0),
        "is_current_stream_capturing": False,
        "device_count": 2,
        "get_device_name": "host memory",
        "get_device_capability": (8, 0),
        "get_rng_state": torch.zeros(8, dtype=torch.uint8),
        "get_rng_state_all": [],
        "mem_get_info": (2**33, 2**33),
        "current_stream": SimpleNamespace(cuda_stream=0),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.accelerator.synchronize = torch.cuda.synchronize
    torch.cuda.current_device, torch.cuda.set_device = lambda: library.current_device(), select
    torch.cuda._exchange_device = lambda index: library.exchange_device(index)
    torch.cuda._maybe_exchange_device = torch.cuda._exchange_device
    torch.UntypedStorage.clone = lambda own: copied(own, own.device)
    torch.UntypedStorage.to = lambda own, device: (
        own if own.device == device else copied(own, device)
    )

    from tests.support.gpu import HostCompiler
    from torchmbf.kernels.cuda import driver, nvrtc, trial

    compiler = HostCompiler()
    driver.LIBRARY, nvrtc.find = str(FOLDER / "stand_in.so"), lambda: compiler
    trial.COMMAND = (sys.executable, "-m", "tests.support.fake_gpu", trial.COMMAND[-1])


install()
if __name__ == "__main__":
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
