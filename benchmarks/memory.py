"""The peak memory of this process."""

import sys

import psutil


def peak_memory() -> float:
    """In bytes. psutil knows the peak on Windows, and the standard library elsewhere."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset

    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
