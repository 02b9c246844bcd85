"""The few ways in which events differ most: principal components, made continuous in energy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes

from lumigrad.emission.profile import SHARES, SHIFT_MODES, SLICES, TILT_MODES
from lumigrad.geant4.slices import Slices

_POOLED_EVENTS = 600
"""Correlations are averaged over neighbouring energies until about this many events stand behind
them.
"""
_CLIP_SIGMAS = 5.0
"""Without a limit, one hard scatter in a sample makes a mode of its own."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Where the slices of each event lie and point, at one energy.

    Lengths are in units of the sample's scale.
    """

    slope: np.ndarray
    """(events, 2, slices)"""
    offset: np.ndarray
    """(events, 2, slices)"""
    centre: np.ndarray
    """(events, slices)"""
    core_light: np.ndarray
    """Each slice's share of the light that is in the core of its ring."""
    weight: np.ndarray
    """Each event's share of the light."""

    @staticmethod
    def measure(slices: Slices) -> "Paths":
        points = slices.points
        core, core_share = slices.cores()
        slope = core[:, :2] / np.maximum(
            core[:, 2:], 0.5
        )  # No slope describes a slice that has turned round.
        place = (
            np.column_stack([slices.own_mean(part) for part in points.position_m.T])
            / points.scale_m
        )
        slope, place = (
            values.reshape(len(points.totals), SLICES, -1).swapaxes(1, 2)
            for values in (slope, place)
        )
        return Paths(
            slope,
            place[:, :2],
            place[:, 2],
            SHARES * core_share,
            points.totals / points.totals.sum(),
        )

    def bending(self) -> np.ndarray:
        """The covariance of slopes and offsets together. Both transverse axes are samples of it."""
        both = np.concatenate([self.slope, self.offset], axis=2)
        for _ in range(3):
            reach = _CLIP_SIGMAS * np.sqrt(np.mean(both**2, axis=(0, 1)))
            both = both.clip(-reach, reach)
        return np.einsum("e,eai,eaj->ij", self.weight / 2, both, both)

    def stretching(self) -> np.ndarray:
        return np.cov(self.centre.T, aweights=self.weight, ddof=min(1, len(self.weight) - 1))

    def rebuilt(self, tilt: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (events x slices, 2) slopes and offsets of the best fit of some modes to each event's
        slopes.
        """
        root = np.sqrt(self.core_light)
        coefficients = (self.slope * root) @ np.linalg.pinv(tilt * root, rcond=1e-4)
        slope, moved = (
            (coefficients @ modes).swapaxes(1, 2).reshape(-1, 2) for modes in (tilt, offset)
        )
        return slope, moved


def find_modes(paths: list[Paths], smooth: np.ndarray) -> dict[str, np.ndarray]:
    """Tilt, offset and shift modes at each energy.

    `smooth` is the matrix that smooths values over the energies.
    """
    events = np.array([len(one.weight) for one in paths])
    core_light = np.exp(smooth @ np.log([one.core_light for one in paths]))
    bending = _pooled(np.array([one.bending() for one in paths]), events, smooth)
    stretching = _pooled(np.array([one.stretching() for one in paths]), events, smooth)
    bends = _components(bending, core_light, TILT_MODES)
    shifts = _components(stretching, np.tile(SHARES, (len(paths), 1)), SHIFT_MODES)
    return {"tilt": bends[..., :SLICES], "offset": bends[..., SLICES:], "shift": shifts}


def _neighbourhoods(events: np.ndarray) -> np.ndarray:
    """Positive weights that average each energy with its neighbours: the fewer its events, the more
    widely.
    """
    nodes, width = np.arange(len(events)), np.clip(_POOLED_EVENTS / events / 2.5, 0.5, 4.0)
    kernel = events * np.exp(-0.5 * ((nodes - nodes[:, None]) / width[:, None]) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def _pooled(covariances: np.ndarray, events: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Smooth the sizes and average the correlations, which keeps every covariance positive."""
    rms = np.sqrt(np.einsum("kii->ki", covariances) + 1e-12)
    correlations = covariances / rms[:, :, None] / rms[:, None, :]
    correlations = np.tensordot(_neighbourhoods(events), correlations, 1)
    rms = np.exp(smooth @ np.log(rms))
    return correlations * rms[:, :, None] * rms[:, None, :]


def _components(covariances: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """How every variable moves with each leading component of the first `SLICES`, turned to match
    along energy.
    """
    modes = []
    for covariance, root in zip(covariances, np.sqrt(weights), strict=True):
        variances, vectors = np.linalg.eigh(covariance[:SLICES, :SLICES] * root * root[:, None])
        variances, vectors = variances[::-1][:count], vectors[:, ::-1][:, :count]
        vectors = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
        modes.append(
            (vectors * root[:, None] / np.sqrt(np.maximum(variances, 1e-14))).T
            @ covariance[:SLICES]
        )
    middle = len(modes) // 2
    for node in (*range(middle + 1, len(modes)), *range(middle - 1, -1, -1)):
        neighbour, root = modes[node - 1 if node > middle else node + 1], np.sqrt(weights[node])
        turn, _ = orthogonal_procrustes(
            (modes[node][:, :SLICES] * root).T, (neighbour[:, :SLICES] * root).T
        )
        modes[node] = turn.T @ modes[node]
    return np.array(modes)
