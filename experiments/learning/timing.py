"""The cost of a piece of a study."""

import time


class Clock:
    """Prints as the CPU and wall time since it was made."""

    def __init__(self):
        self._cpu, self._wall = time.process_time(), time.perf_counter()

    def __str__(self):
        cpu, wall = time.process_time() - self._cpu, time.perf_counter() - self._wall
        return f"{cpu:.0f} CPU s, {wall:.0f} s wall"
