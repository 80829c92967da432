"""The machine: devices, memory, threads, workers, files and warnings. It imports no package."""
