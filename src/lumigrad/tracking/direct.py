"""The light that reaches sensors straight from a hypothesis's tracks."""

import copy
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lumigrad.detector.model import Detector
from lumigrad.emission.tables import Emitter
from lumigrad.geometry.shapes import Shape
from lumigrad.geometry.vector import single
from lumigrad.tracking.hypothesis import (
    PER_TRACK,
    SHARED,
    Hypothesis,
    Shaping,
    shaping,
    track_nodes,
)
from lumigrad.tracking.likelihood import Selection, TrackNodes, couple
from lumigrad.tracking.selection import in_blocks
from lumigrad.tracking.tuning import sharpened
from lumigrad.transport.quadrature import Cones, Coupling, Nodes, Targets
from lumigrad.transport.sightlines import Sightlines


class Forms(NamedTuple):
    """The emission of each track of a hypothesis, fixed at its present energy."""

    shapings: tuple[Shaping, ...]
    cones: tuple[Cones, ...]


class DirectLight(NamedTuple):
    """What one track gives each sensor without scattering or reflection."""

    cherenkov_pe: np.ndarray
    scintillation_pe: np.ndarray
    first_ns: np.ndarray
    photons: float
    """Emitted inside the detector."""
    inside: float
    """The share of the track's Cherenkov light that is."""

    @property
    def charge_pe(self) -> np.ndarray:
        return self.cherenkov_pe + self.scintillation_pe


class DirectModel:
    """In the tank's frame.

    The `targets` are the detector's sensors, or anything that stands for them.
    """

    def __init__(
        self,
        detector: Detector,
        emitters: Mapping[str, Emitter],
        targets: Targets,
        sightlines: Sightlines,
    ) -> None:
        self.detector, self.emitters, self.sightlines = detector.centred(), emitters, sightlines
        self.glows = detector.medium.scintillator is not None
        self.targets = jax.tree.map(single, targets)
        self.position_m = np.column_stack(jax.tree.leaves(self.targets.centre)).astype(float)
        size = len(self.position_m)
        self._targets, self._everyone = jax.device_put(
            (self.targets, in_blocks(size, (np.arange(size), np.ones(size))))
        )
        self._form = lru_cache(64)(self._make_form)

    def with_gain(self, gain: Any) -> Self:
        """The same model with other efficiencies."""
        other = copy.copy(self)
        other.targets, other._targets = (
            one._replace(gain=single(gain)) for one in (self.targets, self._targets)
        )
        return other

    def forms(self, hypothesis: Hypothesis, fluctuating: bool) -> Forms:
        made = [
            self._form(track.kind, track.energy_mev, fluctuating) for track in hypothesis.tracks
        ]
        return Forms(*zip(*made, strict=True))

    def _make_form(self, kind: str, energy_mev: float, fluctuating: bool) -> tuple[Shaping, Cones]:
        log_energy, scintillator = single(np.log(energy_mev)), self.detector.medium.scintillator
        form = shaping(self.emitters[kind], log_energy, np.bool_(fluctuating), scintillator)
        return form, Cones.of(sharpened(form.profile))

    def yield_power(self, form: Shaping) -> float:
        """The power of the energy with which a track's light grows."""
        return 1.0 if self.glows else float(form.slope.photons) / float(form.profile.photons)

    def nodes(self, hypothesis: Hypothesis, forms: Forms) -> list[TrackNodes]:
        """For each track, its nodes, and their derivatives in the shared parameters and its own."""
        shared, shape = hypothesis.vector()[:SHARED], self.detector.geometry.shape
        return [
            _nodes_and_slopes(
                single([*shared, *track.own]),
                single(track.axes),
                np.bool_(track.kinked),
                form,
                shape,
                self.glows,
            )
            for track, form in zip(hypothesis.tracks, forms.shapings, strict=True)
        ]

    def couple(
        self,
        nodes: tuple[Nodes, ...],
        cones: Cones,
        selection: Selection,
        spread_ns: float,
        blur_rad: float,
    ) -> tuple[tuple[Coupling, ...], Array, Array]:
        """See `likelihood.couple`."""
        return couple(
            nodes, cones, self._targets, self.sightlines, selection, single([spread_ns, blur_rad])
        )

    def direct(
        self, hypothesis: Hypothesis, forms: Forms, selection: Selection | None = None
    ) -> list[DirectLight]:
        """On every sensor, or on those of a `selection`, in its order."""
        selection = self._everyone if selection is None else selection
        lights, size = [], len(self.position_m)
        for (nodes, _), form, cones in zip(self.nodes(hypothesis, forms), *forms, strict=True):
            _, charges, first_ns = self.couple(nodes, cones, selection, spread_ns=1, blur_rad=0)
            cherenkov_pe, *glow_pe = (
                np.asarray(charges, float).swapaxes(0, 1).reshape(len(nodes), -1)[:, :size]
            )
            lights.append(
                DirectLight(
                    cherenkov_pe=cherenkov_pe,
                    scintillation_pe=glow_pe[0] if glow_pe else np.zeros(size),
                    first_ns=np.asarray(first_ns, float).ravel()[:size],
                    photons=photons_of(nodes),
                    inside=photons_of(nodes[:1]) / float(form.profile.photons),
                )
            )
        return lights


def photons_of(nodes: Iterable[Nodes]) -> float:
    """All that they emit inside the detector."""
    return sum(float(np.sum(np.asarray(kind.photons))) for kind in nodes)


@partial(jax.jit, static_argnames="glows")
def _nodes_and_slopes(
    parameters: Array, axes: Array, kinked: Array, form: Shaping, shape: Shape, glows: bool
) -> Any:
    def along(tangent: Array) -> Any:
        return jax.jvp(
            lambda point: track_nodes(point, axes, kinked, form, shape, glows),
            (parameters,),
            (tangent,),
        )

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(SHARED + PER_TRACK))
