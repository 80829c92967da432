"""From rows to moments by EM: each pass sees the rows through the latest precision matrices.

A row of time t is ``centre + volatility_t * y``, where ``y`` is Student-t with precision ``P_t``.
The moments are those of ``y``, in the data's units.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..inputs._rows import Rows, rows_by_time, variable_text
from ..inputs._values import are_discrete
from ._adjustment import Adjustment, fit_adjustment
from ._gaps import Completed, complete, without_dead_cells
from ._margins import reliability
from ._moments import Moments, check_rows, moments_of
from ._serial import cross_fitted, design_effect, variance_inflation
from ._seriation import in_turn, order_of_covariances, order_of_rows
from ._state import Noise, RowOptions
from ._tails import fit_tails, variance_over_scatter
from ._volatility import common_scale, own_scales

# Passes under one pooled precision matrix, before there is any fit.
_PILOT_PASSES = 4


def first_moments(rows: Rows, options: RowOptions) -> Moments:
    """Return the moments to start from. If they have ``noise``, `next_moments` improves them."""
    is_plain = options.is_plain and options.center != "group"
    if is_plain and rows.weights is None and not np.isnan(rows.values).any():
        rows, adjustment = adjusted(rows, options)
        return replace(moments_of(rows, options.center), adjustment=adjustment)
    is_used = None if rows.weights is None else rows.weights > 0
    rows = rows if is_used is None else rows.take(is_used)
    check_rows(rows, options.center)
    if options.volatility:
        rows = without_dead_cells(rows)
    gaps = np.isnan(rows.values)
    if (absent := gaps.all(0)).any():
        name = variable_text(rows.names, int(absent.argmax()))
        raise ValueError(f"Every value of {name} is missing. Drop it from the data.")
    is_discrete = are_discrete(rows.values)
    kept = np.array(
        [reliability(x) if is_discrete[k] else 1.0 for k, x in enumerate(rows.values.T)]
    )
    order = np.arange(len(rows.times)) if options.is_ordered else order_of_rows(rows)
    rows, adjustment = adjusted(rows, options, is_discrete, order)
    sets, (length, size) = _sets(rows, options.center), (len(rows.times), rows.values.shape[1])
    centres = _medians(rows.values, sets) * (options.center != "none")
    noise = _blank(options, rows, centres, np.bincount(rows.time_index))
    skews = _moment(rows.values, sets, is_discrete, 3)
    noise = replace(noise, is_used=is_used, reliability=kept, skews=skews, order=order)
    if gaps.any():
        noise = replace(noise, observed=_pair_shares(rows, ~gaps))
    spreads = _spreads(rows.values - centres[sets])
    location = np.zeros((length, size))
    variances = np.broadcast_to(np.diag(spreads**2), (length, size, size))
    moments = Moments(
        variances,
        np.bincount(rows.time_index),
        location,
        rows.times,
        rows.names,
        noise,
        adjustment=adjustment,
    )
    if not (spreads.all() and np.isfinite(variances[0]).all()):
        return moments  # It is refused next, by name.
    for number in range(_PILOT_PASSES if is_iterative(moments) else 1):
        moments = next_moments(moments, pooled_precision(moments), is_first=not number)
    return moments


def adjusted(
    rows: Rows,
    options: RowOptions,
    is_discrete: np.ndarray | None = None,
    order: np.ndarray | None = None,
) -> tuple[Rows, Adjustment]:
    """Return the rows with any normal scores taken, and any covariates regressed out."""
    if rows.covariates is None and not options.normal_scores:
        return rows, Adjustment()
    sets = _sets(rows, options.center)
    turn = in_turn(rows.time_index, np.arange(len(rows.times)) if order is None else order)
    adjustment = fit_adjustment(rows, sets, is_discrete if options.normal_scores else None, turn)
    return adjustment.apply(rows)[0], adjustment


def with_noise(moments: Moments, options: RowOptions, **known: Any) -> Moments:
    """Return covariances that need no pass over rows, ready for `next_moments`."""
    noise = _blank(options, None, moments.location, moments.n_samples)
    if not options.is_ordered:
        known["order"] = order_of_covariances(moments.covariances)
    moments = replace(moments, noise=replace(noise, **known))
    for _ in range(_PILOT_PASSES if options.volatility and (moments.variances > 0).all() else 0):
        moments = next_moments(moments, pooled_precision(moments))
    return moments


def is_iterative(moments: Moments) -> bool:
    """Tell whether the moments depend on the fit."""
    if (noise := moments.noise) is None:
        return False
    has_tails = noise.options.heavy_tails and noise.rows is not None
    return has_tails or noise.options.volatility or noise.observed is not None


def distance(first: Moments, second: Moments) -> float:
    """Return the largest difference between two sets of covariances, as a correlation."""
    spreads = np.sqrt(first.variances)
    return float(
        np.abs((first.covariances - second.covariances) / np.outer(spreads, spreads)).max()
    )


def pooled_precision(moments: Moments) -> np.ndarray:
    """Return one rough precision matrix for all times, shrunk as far as few rows demand."""
    pooled = np.average(moments.covariances, 0, moments.n_samples)
    spreads, size = np.sqrt(pooled.diagonal()), len(pooled)
    rows = moments.n_samples.sum() / (
        1 if moments.noise is None else moments.noise.typical_inflation
    )
    units, share = np.outer(spreads, spreads), size / (size + float(rows))
    precision = np.linalg.inv((1 - share) * pooled / units + share * np.eye(size)) / units
    return np.broadcast_to(precision, moments.covariances.shape)


def next_moments(moments: Moments, precision: np.ndarray, is_first: bool = False) -> Moments:
    """Take one EM pass, given precision matrices in the units of ``moments``."""
    noise = moments.noise
    assert noise is not None
    logs = np.log(noise.volatility)
    if noise.rows is None:
        covariances, location = moments.covariances, moments.location
        ratios = np.einsum("tij,tij->t", precision, covariances).clip(1e-300) / logs.shape[1]
        shift = _common_shift(noise, np.log(ratios), noise.counts * logs.shape[1] / 2)
        covariances = covariances * np.exp(-2 * shift)[:, :, None]
        noise = replace(noise, volatility=np.exp(logs + shift))
    else:
        covariances, location, noise = _pass_over_rows(noise, noise.rows, precision, is_first)
    if noise.options.volatility and not is_first:
        covariances, noise = _take_out_own_scales(covariances, precision, noise)
    return replace(moments, covariances=covariances, location=location, noise=noise)


def _pass_over_rows(
    noise: Noise, rows: Rows, precision: np.ndarray, is_first: bool
) -> tuple[np.ndarray, np.ndarray, Noise]:
    options, times, sets = noise.options, rows.time_index, _sets(rows, noise.options.center)
    given = np.ones(len(times)) if rows.weights is None else rows.weights
    given = given * ~np.isnan(rows.values).all(1)
    # The share of a row's variance that its own part in the mean leaves.
    freedom = 1 - (options.center != "none") * given / np.bincount(sets, given)[sets].clip(1e-300)
    scales = noise.volatility[times]
    centred = (rows.values - noise.centres[sets]) / scales
    filled = complete(centred, times, precision, given)
    # A row's length comes from its continuous variables: a few large counts are no outlier.
    own, lengths = ~noise.is_discrete, filled.distances
    if own.any() and not own.all():
        marginal = np.linalg.inv(np.linalg.inv(precision)[:, own][:, :, own])
        lengths = complete(centred[:, own], times, marginal, given).distances
    sizes = (~np.isnan(centred[:, own])).sum(1)
    turn = in_turn(times, noise.order)
    counted = turn[((given > 0) & (freedom > 1e-9) & (sizes > 0))[turn]]
    distances = lengths[counted] / freedom[counted]

    shift = np.zeros((len(precision), 1))
    if options.volatility and len(counted):
        trusted = (given * (noise.row_weights > 1e-3))[counted]
        lag = round(noise.typical_inflation * 3) - 2
        measured = _log_lengths(
            distances / sizes[counted], times[counted], trusted, len(shift), lag
        )
        shift = _common_shift(noise, *measured)
    shrink = np.exp(-shift)[times]
    weights, trust, nu = np.ones(len(times)), np.ones(len(times)), math.inf
    if options.heavy_tails and len(counted):
        lengths = distances * shrink[counted, 0] ** 2
        nu, weights[counted], trust[counted] = fit_tails(lengths, sizes[counted])
        # At the optimum they average 1, and imposing that speeds EM up (Kent et al., 1994).
        weights *= trust / np.average(weights, weights=trust * given)

    values, centres = filled.values * scales, noise.centres
    if options.center != "none":
        moves = _means(values / scales**2, sets, given * weights * shrink[:, 0] ** 2)
        moves /= _means(1 / scales**2, sets, given * weights * shrink[:, 0] ** 2).clip(1e-300)
        values, centres = values - moves[sets], centres + moves
    values *= shrink / scales * np.sqrt(given * weights * variance_over_scatter(nu))[:, None]
    blocks = rows_by_time(times, len(precision))
    scatter = np.stack([values[block].T @ values[block] for block in blocks])
    kept, total = given * trust, np.bincount(times, given * trust)
    # A gap's uncertainty comes from the precision matrix, which centring has not shrunk.
    divisors = np.bincount(times, kept * freedom) if options.unbiased else total
    gaps = filled.uncertainty / np.bincount(times, given).clip(1e-300)[:, None, None]
    covariances = scatter / divisors.clip(1e-9)[:, None, None] + gaps
    # Rows that say nothing leave a time's covariance at what the model expects.
    is_empty = divisors < 1e-6
    covariances[is_empty] = np.linalg.inv(precision[is_empty])
    values *= np.sqrt(np.bincount(times) / divisors.clip(1e-9) * ~is_empty)[times, None]
    # Kish's effective number of rows, both among a time's own rows and among all.
    worth = np.minimum(
        total / np.bincount(times, given * kept).clip(1e-300), given.sum() / (given @ given)
    )
    rows_lost = len(rows.covariate_names)
    noise = replace(
        noise,
        centres=centres,
        volatility=noise.volatility * np.exp(shift),
        row_weights=weights,
        nu=nu,
        counts=divisors * worth * (1 - rows_lost / max(divisors.sum(), rows_lost + 1)),
        cleaned=replace(rows, values=values),
        inflation=_inflation(noise, rows, filled, shrink, given * weights, turn, sets, nu),
    )
    return covariances, _means(centres[sets], times, np.ones(len(times))), noise


def _log_lengths(
    ratios: np.ndarray, times: np.ndarray, weights: np.ndarray, length: int, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's mean log length, which heavy tails do not upset, and its information."""
    logs = np.log(ratios.clip(max(1e-2 * np.median(ratios), 1e-300)))
    totals = np.bincount(times, weights, length)
    means = np.bincount(times, weights * logs, length) / totals.clip(1e-300)
    # Differences between rows just beyond each other's memory measure the noise, even with one
    # row a time.
    lag = max(min(lag, len(logs) // 4), 1)
    variance = np.square(logs[lag:] - logs[:-lag]).sum() / (2 * (len(logs) - lag + 1))
    counts = totals**2 / np.bincount(times, weights**2, length).clip(1e-300)
    return means, counts / max(variance, 1e-6)


def _common_shift(noise: Noise, log_ratios: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return what to add to every variable's log scale, as (T, 1)."""
    if not noise.options.volatility:
        return np.zeros((len(log_ratios), 1))
    current = np.log(noise.volatility).mean(1)
    information = 4 * information / noise.inflation.diagonal().mean()
    measured, order = current + log_ratios / 2, noise.order
    return common_scale(measured[order], information[order])[order.argsort()] - current[:, None]


def _take_out_own_scales(
    covariances: np.ndarray, precision: np.ndarray, noise: Noise
) -> tuple[np.ndarray, Noise]:
    logs = np.log(noise.volatility)
    current = logs - logs.mean(1, keepdims=True)
    shares = 1.0 if noise.observed is None else np.diagonal(noise.observed, 0, 1, 2)
    shares = np.broadcast_to(shares / noise.inflation.diagonal(), logs.shape)
    by_time = covariances, precision, noise.counts, shares, current
    own = own_scales(*(x[noise.order] for x in by_time))[noise.order.argsort()]
    # The variance of a count or a rating is not free: it follows the mean.
    own *= ~noise.is_discrete
    factors = np.exp(own - current)
    covariances = covariances / factors[:, :, None] / factors[:, None, :]
    if (rows := noise.cleaned) is not None:
        rows = replace(rows, values=rows.values / factors[rows.time_index])
    return covariances, replace(noise, volatility=noise.volatility * factors, cleaned=rows)


def _inflation(
    noise: Noise,
    rows: Rows,
    filled: Completed,
    shrink: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    sets: np.ndarray,
    nu: float,
) -> np.ndarray:
    size = filled.values.shape[1]
    # Student-t weights cost a little efficiency when there are few variables.
    inflation = np.full((size, size), 1 + 2 / (nu + size))
    order, options = order[weights[order] > 0], noise.options
    residuals = (filled.residuals * shrink * np.sqrt(weights)[:, None])[order]
    dependence = variance_inflation(residuals, sets[order]) if options.autocorrelated else 1
    if np.mean(dependence) > 1:
        values = (filled.values * shrink * np.sqrt(weights)[:, None])[order]
        dependence = variance_inflation(cross_fitted(values), sets[order])
    if options.unbiased and rows.groups is not None and options.center != "group":
        # Groups of neighbouring rows show as autocorrelation too, and must not count twice.
        dependence = np.maximum(dependence, design_effect(residuals, rows.groups[order]))
    # A variance is noisier by half the excess kurtosis, which rare values make large.
    excess = (_moment(rows.values, sets, noise.is_discrete, 4) - 3).clip(0)
    return inflation * (dependence + np.diag(excess / 2))


def _moment(values: np.ndarray, sets: np.ndarray, wanted: np.ndarray, order: int) -> np.ndarray:
    """Return a standardised moment of the wanted columns, and 0 for the others."""
    table, moments = pd.DataFrame(values[:, wanted]), np.zeros(len(wanted))
    if wanted.any():
        table -= table.groupby(sets).transform("mean")
        moments[wanted] = ((table / table.std(ddof=0)) ** order).mean().fillna(0)
    return moments


def _blank(
    options: RowOptions, rows: Rows | None, centres: np.ndarray, counts: np.ndarray
) -> Noise:
    size, weights = centres.shape[1], np.ones(0 if rows is None else len(rows.values))
    volatility, inflation = np.ones((len(counts), size)), np.ones((size, size))
    rest = np.ones(size), np.zeros(size), np.arange(len(counts))
    return Noise(
        options, rows, centres, volatility, weights, math.inf, 1.0 * counts, inflation, *rest
    )


def _sets(rows: Rows, center: str) -> np.ndarray:
    """Label the rows that share a mean."""
    if center == "group" and rows.groups is not None:
        return np.unique(rows.groups, return_inverse=True)[1]
    return rows.time_index if center == "time" else np.zeros_like(rows.time_index)


def _means(values: np.ndarray, sets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / np.bincount(sets, weights)[sets].clip(1e-300)
    return csr_array((shares, (sets, np.arange(len(sets))))) @ values


def _medians(values: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Return each set's medians, or the variable's own where a set lacks it."""
    table = pd.DataFrame(values)
    return table.groupby(sets).median().fillna(table.median()).to_numpy()


def _spreads(centred: np.ndarray) -> np.ndarray:
    """Return a size for each variable that a few wild cells cannot set, and 0 for a constant."""
    sizes = pd.DataFrame(np.abs(centred))
    return 1.5 * sizes.where(sizes > 1e-5 * sizes.quantile(0.9)).median().fillna(0).to_numpy()


def _pair_shares(rows: Rows, is_observed: np.ndarray) -> np.ndarray:
    weights = np.ones(len(is_observed)) if rows.weights is None else rows.weights
    marks = is_observed * np.sqrt(weights * is_observed.any(1))[:, None]
    blocks = rows_by_time(rows.time_index, len(rows.times))
    totals = np.bincount(rows.time_index, weights * is_observed.any(1)).clip(1e-300)
    return np.stack([marks[block].T @ marks[block] for block in blocks]) / totals[:, None, None]
