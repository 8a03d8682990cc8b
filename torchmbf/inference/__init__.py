"""Estimating a model's parameters: the objective, its minimum and standard errors.

Nothing here needs Lightning. `torchmbf.training` builds its fits on it.
"""
