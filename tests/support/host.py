"""What a library must leave as it found it."""

import logging
import os
import random
import signal
import sys
import warnings

import matplotlib
import numpy as np
import torch


def process_state():
    loggers = ["", "lightning", "lightning.pytorch", "lightning.fabric", "pytorch_lightning"]
    return {
        "environment": dict(os.environ),
        "loggers": [(x.level, list(x.handlers)) for x in map(logging.getLogger, loggers)],
        "warnings": (list(warnings.filters), warnings.showwarning),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "seeds": (torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state())),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "threads": torch.get_num_threads(),
        "modes": (torch.get_default_dtype(), torch.are_deterministic_algorithms_enabled()),
        "paths": (list(sys.path), os.getcwd()),
    }
