"""From bytes to cells: one module for each kind of file."""

import importlib
from typing import Any


def library(module: str, format_name: str) -> Any:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"The format is {format_name}, which needs the package {module}. Install it with "
            "pip install 'ltgl-torch[formats]'."
        ) from error
