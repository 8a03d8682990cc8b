"""The task `evaluate`."""

from pathlib import Path

import torch
from omegaconf import DictConfig

from torchmbf.app import build


@torch.no_grad()
def run(cfg: DictConfig, folder: Path, hydra: DictConfig) -> None:
    """Filter the data and print the log-likelihood."""
    model = build.build_model(cfg)
    data = model.simulate(cfg.data.runs, cfg.data.steps)
    result = build.build_filter(cfg, model)(data.observations, initial_mean=data.initial_mean)
    print(f"log_likelihood {result.log_likelihood.mean():.4g}")
