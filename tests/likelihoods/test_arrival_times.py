"""The times at which the quadrature's light arrives, against traced rays."""

import jax
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.likelihoods.hypothesis import Hypothesis
from lumigrad.likelihoods.model import LightModel
from lumigrad.likelihoods.nodes import as_columns
from lumigrad.tracking.forecast.typical import earlier_pe
from lumigrad.transport.quadrature import couple

TANK = {"radius_m": 5, "height_m": 10, "sensors": 900}


@pytest.mark.parametrize(("kind", "medium"), [("mu", "water"), ("e", "water"), ("mu", "wbls-10")])
@pytest.mark.slow
def test_direct_light_arrives_when_that_of_rays_does(kind, medium):
    detector = lg.preset("sk-like", geometry=TANK, medium={"base": medium})
    particle = lg.Particle(kind, 500.0, (-1.0, 0.5, -1.0), (0.6, 0.0, 0.8))
    model = LightModel(detector, {kind: lg.load_emitter(kind).for_medium(detector.medium)})
    hypothesis = Hypothesis.of([particle], model.emitters, detector.frame, 0.0)
    emissions = model.emissions(hypothesis)
    (direct,) = model.direct(hypothesis, emissions)
    nodes, cones = as_columns(model.nodes(hypothesis, emissions)[0].nodes), emissions[0].cones
    couplings = jax.jit(couple)(nodes, cones, model.targets, model.tables)
    source = lg.TrackSource.of(particle, detector.medium)
    for wait_ns in (-2.0, 1.0, 4.0):
        time_ns = np.float32(direct.first_ns + wait_ns)
        rays = lg.trace(
            detector, source, jax.random.key(0), lg.Tracing(400_000, depth=1), lg.FirstArrival(time_ns)
        ).tally
        share = earlier_pe(nodes, couplings, cones, model.targets, model.tables, time_ns).sum() / direct.charge_pe.sum()
        late_ns = (rays.earlier_pe.sum() - share * rays.charge_pe.sum()) / rays.rate_per_ns.sum()
        assert abs(late_ns) < 0.15
