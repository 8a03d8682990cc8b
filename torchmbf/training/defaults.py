"""Default arguments that can be told from the same numbers given by a caller.

A caller who sets one of Adam's settings, even to its default, has asked for Adam.
"""

from torchmbf.inference import warm_up


class _Float(float):
    pass


class _Integer(int):
    pass


LEARNING_RATE: float = _Float(warm_up.LEARNING_RATE)
VALIDATION: float = _Float(0.2)
CLIP: float = _Float(1.0)
EPOCHS: int = _Integer(40)
PATIENCE: int = _Integer(10)
BATCH_SIZE: int = _Integer(64)
# That of the command and of the warm-up. `FilterModule` itself does not truncate.
TRUNCATE: int = _Integer(warm_up.TRUNCATE)


def is_default(value: object) -> bool:
    """Whether this is one of the defaults above, and not merely equal to it."""
    return isinstance(value, _Float | _Integer)


def given(**settings: object) -> list[str]:
    """The names of the settings that are neither left out nor switched off."""
    return [name for name, x in settings.items() if x is not None and not is_default(x)]
