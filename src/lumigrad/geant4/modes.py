"""The few ways in which events differ most: principal components, made continuous in energy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orthogonal_procrustes

from lumigrad.emission.profile import SHARES, SHIFT_MODES, SLICES, TILT_MODES
from lumigrad.geant4.slices import Slices

_POOLED_EVENTS = 600
"""Correlations are averaged over neighbouring energies, to have about this many events each."""
_CLIP_SIGMAS = 5.0
"""Without a limit, one hard scatter in a sample makes a mode of its own."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Where the slices of each event lie and point, at one energy.

    Lengths are in units of the sample's scale.
    """

    slope: np.ndarray
    """(events, 2, slices) dx/dz and dy/dz."""
    offset: np.ndarray
    """(events, 2, slices) x and y."""
    centre: np.ndarray
    """(events, slices) z."""
    core_light: np.ndarray
    """Each slice's share of the light that is in the core of its ring."""
    weight: np.ndarray
    """Each event's share of the light."""

    @staticmethod
    def measure(slices: Slices) -> "Paths":
        """From slices that are cut event by event."""
        points = slices.points
        core, core_share = slices.cores()
        # No slope describes a slice that has turned round, so slopes are bounded.
        slope = core[:, :2] / np.maximum(core[:, 2:], 0.5)
        place_m = np.column_stack([slices.cell_mean(part) for part in points.position_m.T])
        place = (place_m / points.scale_m).reshape(-1, SLICES, 3).swapaxes(1, 2)
        return Paths(
            slope=slope.reshape(-1, SLICES, 2).swapaxes(1, 2),
            offset=place[:, :2],
            centre=place[:, 2],
            core_light=SHARES * core_share,
            weight=points.totals / points.totals.sum(),
        )

    def bending(self) -> np.ndarray:
        """The covariance of all slopes and then all offsets. Both transverse axes sample it."""
        both = np.concatenate([self.slope, self.offset], axis=2)
        for _ in range(3):
            reach = _CLIP_SIGMAS * np.sqrt(np.mean(both**2, axis=(0, 1)))
            both = both.clip(-reach, reach)
        return np.einsum("e,eai,eaj->ij", self.weight / 2, both, both)

    def stretching(self) -> np.ndarray:
        """The covariance of the slices' centres."""
        return np.cov(self.centre.T, aweights=self.weight, ddof=min(1, len(self.weight) - 1))

    def rebuilt(self, tilt: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (events x slices, 2) slopes and offsets of the modes' best fit to each event.

        `tilt` and `offset` are (modes, slices). Only the slopes are fitted.
        """
        root_weight = np.sqrt(self.core_light)
        coefficients = (self.slope * root_weight) @ np.linalg.pinv(tilt * root_weight, rcond=1e-4)
        slopes = (coefficients @ tilt).swapaxes(1, 2).reshape(-1, 2)
        return slopes, (coefficients @ offset).swapaxes(1, 2).reshape(-1, 2)


def find_modes(paths: list[Paths], smooth: np.ndarray) -> dict[str, np.ndarray]:
    """The (energies, modes, slices) tilt, offset and shift modes, from the paths at each energy.

    `smooth` is the (energies, energies) matrix that smooths values over the energies.
    """
    events = np.array([len(one.weight) for one in paths])
    core_light = np.exp(smooth @ np.log([one.core_light for one in paths]))
    bending = _pooled(np.array([one.bending() for one in paths]), events, smooth)
    stretching = _pooled(np.array([one.stretching() for one in paths]), events, smooth)
    bends = _continuous_modes(bending, core_light, TILT_MODES)
    shifts = _continuous_modes(stretching, np.tile(SHARES, (len(paths), 1)), SHIFT_MODES)
    return {"tilt": bends[..., :SLICES], "offset": bends[..., SLICES:], "shift": shifts}


def _neighbourhoods(events: np.ndarray) -> np.ndarray:
    """Weights that average each energy with its neighbours, more widely if its events are few."""
    nodes = np.arange(len(events))
    width = np.clip(_POOLED_EVENTS / events / 2.5, 0.5, 4.0)
    kernel = events * np.exp(-0.5 * ((nodes - nodes[:, None]) / width[:, None]) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def _pooled(covariances: np.ndarray, events: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Smooth the sizes and average the correlations, which keeps every covariance positive."""
    rms = np.sqrt(np.einsum("kii->ki", covariances) + 1e-12)
    correlations = covariances / rms[:, :, None] / rms[:, None, :]
    correlations = np.tensordot(_neighbourhoods(events), correlations, 1)
    rms = np.exp(smooth @ np.log(rms))
    return correlations * rms[:, :, None] * rms[:, None, :]


def _components(covariance: np.ndarray, root_weight: np.ndarray, count: int) -> np.ndarray:
    """How every variable moves with each leading principal component of the first `SLICES`.

    The result is (count, variables), for components of unit variance.
    """
    weighted = covariance[:SLICES, :SLICES] * root_weight * root_weight[:, None]
    rising_variances, rising_vectors = np.linalg.eigh(weighted)
    rms = np.sqrt(np.maximum(rising_variances[::-1][:count], 1e-14))
    vectors = rising_vectors[:, ::-1][:, :count]
    signs = np.where(vectors.sum(axis=0) < 0, -1, 1)
    return (vectors * signs * root_weight[:, None] / rms).T @ covariance[:SLICES]


def _continuous_modes(covariances: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The `_components` at each energy, rotated among themselves to change smoothly with energy.

    Any rotation of them gives the same covariance. From the middle energy outwards, each takes the
    one that best matches its inner neighbour.
    """
    roots = np.sqrt(weights)
    modes = [_components(one, root, count) for one, root in zip(covariances, roots, strict=True)]
    middle = len(modes) // 2
    for node in (*range(middle + 1, len(modes)), *reversed(range(middle))):
        inner = node - 1 if node > middle else node + 1
        own, wanted = (modes[one][:, :SLICES] * roots[node] for one in (node, inner))
        rotation, _ = orthogonal_procrustes(own.T, wanted.T)
        modes[node] = rotation.T @ modes[node]
    return np.array(modes)
