"""What a model has been found to allow."""

from typing import NamedTuple


class Structure(NamedTuple):
    """What a filter may skip. The defaults assume nothing."""

    shared_transition: bool = False  # the Jacobian in the linear entries is the same everywhere
    shared_measurement: bool = False
    linear_unmeasured: bool = False  # the measurement does not depend on the linear entries
    diagonal_noise: bool = False  # the measurement noise is independent between entries
