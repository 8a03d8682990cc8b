"""Backward passes, each for any filter that suits it. `Filter.make_smoother` chooses one."""

from torchmbf.smoothers.backward_simulation import BackwardSimulation

__all__ = ["BackwardSimulation"]
