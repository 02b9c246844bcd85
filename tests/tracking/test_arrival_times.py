"""The times at which the quadrature's light arrives, against traced rays."""

import jax
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.tracking.forecast import _earlier_pe, _pulses
from lumigrad.tracking.hypothesis import as_hypothesis

TANK = {"radius_m": 5, "height_m": 10, "sensors": 900}


@pytest.mark.parametrize(("kind", "medium"), [("mu", "water"), ("e", "water"), ("mu", "wbls-10")])
def test_direct_light_arrives_when_that_of_rays_does(kind, medium):
    detector = lg.preset("sk-like", geometry=TANK, medium={"base": medium})
    particle = lg.Particle(kind, 500.0, (-1.0, 0.5, -1.0), (0.6, 0.0, 0.8))
    model = lg.Reconstructor(detector).apparatus
    hypothesis = as_hypothesis([particle], model.emitters, detector.frame, 0.0)
    forms = model.forms(hypothesis, fluctuating=False)
    (direct,) = model.direct(hypothesis, forms)
    nodes = model.nodes(hypothesis, forms)[0][0]
    pulses = _pulses(nodes, forms.cones[0], model.targets, model.sightlines, detector.sensors.transit_spread_ns)
    source = lg.TrackSource.of(particle, detector.medium)
    for wait_ns in (-2.0, 1.0, 4.0):
        time_ns = np.float32(direct.first_ns + wait_ns)
        rays = lg.trace(
            detector, source, jax.random.key(0), lg.Tracing(400_000, depth=1), lg.FirstArrival(time_ns)
        ).tally
        share = _earlier_pe(pulses, time_ns, model.sightlines).sum() / direct.charge_pe.sum()
        late_ns = (rays.earlier_pe.sum() - share * rays.charge_pe.sum()) / rays.rate_per_ns.sum()
        assert abs(late_ns) < 0.15
