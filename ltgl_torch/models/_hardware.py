"""Whether the requested device and dtype exist, and the way back from the device."""

from dataclasses import replace
from typing import Any

import torch

from ..admm import Result
from ..penalties._interface import on_device, refuse_apple

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def resolve_dtype(dtype: Any) -> torch.dtype:
    """Return the torch dtype for a name, or for a NumPy or torch dtype."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in _DTYPES:
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return _DTYPES[name]


def resolve_device(device: Any) -> torch.device:
    """Return the device, if this machine has it."""
    refuse_apple(device)
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    choices = ["cpu", "cuda", *gpus] if gpus else ["cpu"]
    if str(device) not in choices:
        raise ValueError(
            f"device {str(device)!r} is not available. Choose {', '.join(choices)}. A model that "
            'was fitted on another machine goes on after model.set_params(device="cpu").'
        )
    return torch.device(device)


def on_host(value: Any) -> Any:
    """Return a result, a module or a nest of tensors, with nothing left on a device."""
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if isinstance(value, torch.nn.Module):
        return on_device(value, torch.device("cpu"))
    if isinstance(value, Result):
        return replace(value, **on_host(vars(value)))
    if isinstance(value, dict):
        return {key: on_host(item) for key, item in value.items()}
    if isinstance(value, list):
        return [*map(on_host, value)]
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(on_host, value))
    return value
