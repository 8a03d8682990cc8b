"""Sweeps: running each job once, and comparing their results."""

from torchmbf.app.sweep.watcher import SweepWatcher

__all__ = ["SweepWatcher"]
