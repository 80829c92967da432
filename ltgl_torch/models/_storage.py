"""The model file: a NumPy ``.npz`` of plain arrays, with a JSON header under ``meta``."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import torch

from .._runtime._files import atomic_write, too_new
from ..admm import Progress, Residual, Result, Status
from ..admm._result import Iterate
from ..objective._steps import Unloaded, UnloadedCoupling, coupling_steps
from ..penalties import GaussianLoss, SquaredLoss
from ._codec import decode, encode
from ._fitted import name_variables
from ._readouts import solution_of

FORMAT, VERSION = "ltgl-torch model", 7
_ARRAYS = ["precision_", "latent_", "location_", "scale_", "n_samples_", "stability_"]
_ARRAYS += ["volatility_", "row_weights_", "effective_samples_", "standard_error_"]
_ARRAYS += ["empirical_covariance_", "means_", "quantiles_", "sample_weight_"]
_ARRAYS += ["edge_probability_", "margins_", "covariate_means_", "covariate_coef_"]
_ARRAYS += ["factor_segments_", "states_", "labels_", "transition_matrix_"]
_VALUES = ["times_", "variables_", "alpha_", "tau_", "beta_", "eta_", "n_iter_", "converged_"]
_VALUES += ["nu_", "notes_", "n_rounds_", "settled_", "covariates_", "dynamics_"]
_VALUES += ["n_regimes_"]
_TABLES = ["rank_evidence_", "regime_evidence_", "differences_"]
_PACKAGES = dict.fromkeys(["AutoLTGL", "GraphicalLasso", "LatentGraphicalLasso"], "..models")
_PACKAGES |= dict.fromkeys(["TimeGraphicalLasso", "LatentTimeGraphicalLasso"], "..models")
_PACKAGES |= {"RegimeLTGL": "..regimes"}
_COUPLINGS = ("coupling", "latent_coupling")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator's parameters and results."""
    arrays = {name[:-1]: getattr(model, name) for name in _ARRAYS if hasattr(model, name)}
    result = model.result_
    params = model.get_params(deep=False)
    if callable(loss := params.get("loss")):
        names = {GaussianLoss: "gaussian", SquaredLoss: "squared"}
        params["loss"] = names.get(loss) or Unloaded(getattr(loss, "__name__", repr(loss)))
    shared = {name: x for name, x in result.variables.items() if name not in ("theta", "latent")}
    content = {
        "params": params,
        "made_with": getattr(model, "_made_with", None),
        "shared": shared,
        **{x[:-1]: getattr(model, x).to_dict("list") for x in _TABLES if hasattr(model, x)},
        "markov": getattr(model, "_markov", None),
        "multipliers": _multipliers(model),
        "fitted": {name[:-1]: getattr(model, name) for name in _VALUES if hasattr(model, name)},
        "result": {
            "variables": list(result.variables),
            "status": str(result.status),
            "n_iter": result.n_iter,
            "objective": result.objective,
            "duality_gap": result.duality_gap,
            "history": [vars(progress) for progress in result.history],
        },
    }
    # A user's subclass is stored as the estimator it derives from.
    kind = next(c for c in type(model).__mro__ if c.__module__.startswith("ltgl_torch."))
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "estimator": kind.__name__}
    for name in _COUPLINGS:
        value = getattr(model, name, None)
        # What comes back as a description must still tell the read-outs which times to compare.
        if type(value) is not Unloaded and _is_only_described(value):
            arrays[f"{name}_steps"] = coupling_steps(value, model.times_)
    header["content"] = encode(content, arrays)
    meta = json.dumps(header | {"arrays": sorted(arrays)}, allow_nan=False)
    with atomic_write(path) as file:
        np.savez(file, meta=np.frombuffer(meta.encode(), dtype=np.uint8), **arrays)


def _multipliers(model: Any) -> dict[str, Any] | None:
    """Return what `partial_fit` needs to start where the solve ended, besides the solution."""
    if not hasattr(model, "empirical_covariance_") or (start := model.result_.iterate) is None:
        return None
    terms = {name: (u.float(), rho, metric) for name, (_, u, rho, metric) in start.terms.items()}
    return {"terms": terms, "unit": start.unit}


def _is_only_described(value: Any) -> bool:
    stored = encode(value, {})
    return isinstance(stored, dict) and "unloaded" in stored


def read_model(
    path: str | os.PathLike[str],
) -> Any:
    """Rebuild the estimator that a file holds."""
    with open(path, "rb") as file:
        try:
            arrays = _read_arrays(file)
            meta = json.loads(arrays["meta"].tobytes())
            if meta["format"] != FORMAT:
                raise ValueError(f"its format is {meta['format']!r}")
            if meta["version"] <= VERSION:
                if lost := _expected_arrays(meta) - arrays.keys():
                    raise KeyError(min(lost))
                # By name, since some estimators are defined in layers above this one.
                package = import_module(_PACKAGES[meta["estimator"]], __package__)
                kind = getattr(package, meta["estimator"])
                return _rebuild(kind, decode(meta["content"], arrays), arrays)
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is truncated, damaged or not a saved model: {cause}."
            ) from error
    raise too_new(path, meta["version"], VERSION)


def _read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Read every member to its end, since only that checks its checksum."""
    if not zipfile.is_zipfile(file):
        raise ValueError("it is not a complete .npz archive")
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                name = member.filename.removesuffix(".npy")
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
                # A damaged length in the directory makes the next entries pass for a comment.
                if stream.read(1) or member.comment or b"PK\1\2" in member.extra:
                    raise ValueError(f"its member {name!r} is damaged")
    return arrays


def _expected_arrays(meta: dict[str, Any]) -> set[str]:
    """Return the file's own list. Before version 4 there was none, but some arrays are implied."""
    names = {"precision", "latent", "location", "scale", "n_samples", *meta.get("arrays", ())}
    has_row_options = "nu" in meta["content"]["dict"]["fitted"]["dict"]
    return names | (
        {"volatility", "row_weights", "effective_samples"} if has_row_options else set()
    )


def _rebuild(kind: type, content: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    model = kind()
    model.set_params(**{k: v for k, v in content["params"].items() if k in model.get_params()})
    for name in _COUPLINGS:
        # Version 1 has no steps; its stand-ins stay plain, and the read-outs warn of them.
        if (steps := arrays.get(f"{name}_steps")) is not None:
            setattr(model, name, UnloadedCoupling(getattr(model, name).description, steps))
    for name in (*_ARRAYS, *_VALUES):
        source = arrays if name in _ARRAYS else content["fitted"]
        if name[:-1] in source:
            setattr(model, name, source[name[:-1]])
    model._made_with = content.get("made_with") or (model.center, model.covariance)
    for name in _TABLES:
        if table := content.get(name[:-1]):
            setattr(model, name, pd.DataFrame(table))
    if markov := content.get("markov"):
        model._markov = markov
    shared = content.get("shared", {})
    name_variables(model, content["fitted"]["variables"])
    stored = content["result"]
    history = (
        Progress(**{**p, "residuals": {n: Residual(*r) for n, r in p["residuals"].items()}})
        for p in stored["history"]
    )
    model.objective_, model.duality_gap_ = stored["objective"], stored["duality_gap"]
    model.result_ = Result(
        {name: torch.as_tensor(shared.get(name, 0)) for name in stored["variables"]},
        Status(stored["status"]),
        stored["n_iter"],
        model.objective_,
        model.duality_gap_,
        tuple(history),
    )
    model.result_ = replace(model.result_, variables=solution_of(model))
    if kept := content.get("multipliers"):
        # Without its z, a term starts from the solution.
        terms = {
            name: (
                torch.empty(0),
                torch.from_numpy(u),
                rho,
                m if m is None else torch.from_numpy(m),
            )
            for name, (u, rho, m) in kept["terms"].items()
        }
        start = Iterate(model.result_.variables, terms, kept["unit"])
        model.result_ = replace(model.result_, iterate=start)
    return model


def refuse_unloaded(params: Mapping[str, Any]) -> None:
    """Refuse to refit with a stand-in for a user's own object."""
    for name, value in params.items():
        for part in value.values() if isinstance(value, Mapping) else [value]:
            if isinstance(part, Unloaded):
                raise ValueError(
                    f"{name} used {part.description}, and model files hold no code. To fit "
                    f"again, pass the object with set_params({name}=...)."
                )
