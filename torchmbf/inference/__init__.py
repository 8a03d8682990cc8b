"""Estimating a model's parameters: the objective, its minimum, standard errors and posteriors.

Nothing here needs Lightning. `torchmbf.training` builds its fits on it.
"""

from torchmbf.inference.posterior import Posterior, sample_posterior

__all__ = ["Posterior", "sample_posterior"]
