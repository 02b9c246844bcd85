"""Which parameters a stage of a fit moves, within which bounds, and under which priors."""

from typing import NamedTuple

import numpy as np

from lumigrad.inference.gauss_newton import Quadratic
from lumigrad.likelihoods.direct import DirectModel
from lumigrad.likelihoods.hypothesis import (
    OWN_PLACES,
    SHARED_PLACES,
    Hypothesis,
    Own,
    Shared,
    as_vector,
    by_track,
)
from lumigrad.likelihoods.nodes import Emission
from lumigrad.tracking import tuning

_LOG_ENERGY_SPREAD = 1.0
"""About the energy that a stage starts from. It matters only for a track that leaves."""
_LEAST_STOP_M = 0.03
_STOP_SPREAD_M = 2.0
"""It only steadies the steps of a stop that lies beyond the end of the light."""
_ON_THE_WALL_M = 0.01
_NO_LOWEST = Own(*[-np.inf] * len(Own._fields))
_NO_HIGHEST = Own(*[np.inf] * len(Own._fields))


class Freedom(NamedTuple):
    """The last three have one entry for each of the free parameters."""

    free: np.ndarray
    """Their places in a hypothesis's vector."""
    longest_step: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def freedom(model: DirectModel, start: Hypothesis, fluctuating: bool) -> Freedom:
    """A parameter is free if it is given a step."""
    half_m = model.half_size_m
    stride_m = half_m.max() / 8
    # Tubes with no spread of charge are idealised ones, whose electronics have no walk either.
    # Those with a jitter have been measured against charge, and their walk with it.
    response = model.detector.sensors.response
    may_walk = float(response.charge_spread) > 0 and response.jitter_ns is None
    shared_step = Shared(
        vertex_m=stride_m,
        t0_ns=5 * stride_m,
        log_indirect_scale=0.5 if fluctuating else 0.0,
        time_walk_ns=2.0 if fluctuating and may_walk else 0.0,
    )
    steps, lowests, highests = [], [], []
    for track in start.tracks:
        least, most = np.log(model.emitters[track.kind].energy_range_mev)
        conversion_m = float(model.emission(track, fluctuating).conversion_m)
        step = Own(log_energy=0.4, turn=0.25, conversion_m=2 * conversion_m)
        if track.own.conversion_m and not conversion_m:
            step = step._replace(conversion_m=stride_m)
        if fluctuating:
            step = step._replace(tilts=3.0, shifts=3.0)
        if track.kinked:
            step = step._replace(kink_at_m=0.5, kink_turn=0.3)
        if track.own.stops_m:
            step = step._replace(stops_m=max(track.own.stops_m / 2, 0.1))
        steps.append(step)
        lowests.append(
            _NO_LOWEST._replace(
                log_energy=least,
                conversion_m=0.03 * conversion_m,
                kink_at_m=0.0,
                stops_m=_LEAST_STOP_M,
            )
        )
        highests.append(_NO_HIGHEST._replace(log_energy=most))

    longest_step = as_vector(shared_step, *steps)
    reach_m = np.inf if start.tracks[0].entering else half_m
    lowest = as_vector(Shared(-reach_m, -np.inf, -2, -np.inf), *lowests)
    highest = as_vector(Shared(reach_m, np.inf, 2, np.inf), *highests)
    free = np.flatnonzero(longest_step)
    return Freedom(free, longest_step[free], lowest[free], highest[free])


class Priors:
    """Gaussians on the fluctuations and the nuisances, and the laws of conversion and survival.

    An entering track's vertex cannot move along it.
    """

    def __init__(self, start: Hypothesis, emissions: list[Emission]) -> None:
        shared = Shared(
            log_indirect_scale=tuning.INDIRECT_SPREAD**-2,
            time_walk_ns=tuning.WALK_SPREAD_NS**-2,
        )
        own = Own(log_energy=_LOG_ENERGY_SPREAD**-2, tilts=1.0, shifts=tuning.SHIFT_WEIGHT)
        self._precision = as_vector(shared, *[own] * len(emissions))
        self._mean = as_vector(
            Shared(), *(Own(log_energy=float(one.log_energy)) for one in emissions)
        )
        self._conversions_m = [float(one.conversion_m) for one in emissions]
        self._first = start.vector()
        self._held = np.zeros(len(self._first))
        if start.tracks[0].entering:
            self._held[SHARED_PLACES.vertex_m] = start.tracks[0].direction / _ON_THE_WALL_M

    def __call__(self, vector: np.ndarray) -> Quadratic:
        offset = vector - self._mean
        weight = self._precision.copy()
        gradient = weight * offset
        loss = gradient @ offset / 2
        for number, mean_m in enumerate(self._conversions_m):
            if mean_m > 0:
                # The exponential law, as a density in the root of the distance: its mode then lies
                # off the bound at zero.
                place = number, OWN_PLACES.conversion_m
                ratio = by_track(vector)[place] / mean_m
                loss += ratio - np.log(2 * ratio) / 2 - 0.5
                by_track(gradient)[place] = (1 - 0.5 / ratio) / mean_m
                by_track(weight)[place] = max(0.5 / ratio**2, 0.5) / mean_m**2
        stops_m = by_track(vector)[:, OWN_PLACES.stops_m]
        loss += stops_m.sum() / tuning.INTERACTION_M
        by_track(gradient)[:, OWN_PLACES.stops_m] = 1 / tuning.INTERACTION_M
        by_track(weight)[:, OWN_PLACES.stops_m] = _STOP_SPREAD_M**-2

        pull = self._held @ (vector - self._first)
        curvature = np.diag(weight) + np.outer(self._held, self._held)
        return Quadratic(loss + pull**2 / 2, gradient + pull * self._held, curvature)
