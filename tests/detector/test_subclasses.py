"""A user's own medium or response stays what it is, or is refused: it never becomes its base class."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pytest

import lumigrad as lg
from lumigrad.detector.inverse import settings_of
from lumigrad.geometry.shapes import Sphere
from lumigrad.io.detectors.store import fingerprint
from lumigrad.optics.medium import Medium
from lumigrad.sensors.response import Response


class Layered(Medium):
    extra: Any = None
    label: str = eqx.field(static=True, default="")


class Late(Response):
    def sample_transit(self, rng, count):
        return rng.exponential(3.0, count)


class Early(Response):
    pass


def as_subclass(kind, part, **changes):
    return kind(**{field.name: getattr(part, field.name) for field in dataclasses.fields(part)} | changes)


def with_medium(tank, **changes):
    return dataclasses.replace(tank, medium=as_subclass(Layered, tank.medium, **changes))


def with_response(tank, kind=Late):
    return eqx.tree_at(lambda d: d.sensors.response, tank, as_subclass(kind, tank.sensors.response))


@pytest.fixture(scope="module")
def tank():
    return lg.load_detector("super-k", geometry={"radius_m": 2, "height_m": 4, "sensors": 60})


@pytest.mark.parametrize(
    ("change", "named"), [(with_medium, "medium is a Layered"), (with_response, "response is a Late")]
)
def test_no_file_or_settings_take_a_subclass(tank, change, named, tmp_path):
    detector = change(tank)
    attempts = [
        lambda: settings_of(detector),
        lambda: lg.load_detector(detector, wall={"reflectivity": 0.1}),
        lambda: lg.save_detector(detector, tmp_path / "tank.toml"),
        lambda: lg.write_events(tmp_path / "events.h5", [], detector),
    ]
    for attempt in attempts:
        with pytest.raises(lg.InputError, match=f"{named}.*keep this detector in Python"):
            attempt()
    assert not list(tmp_path.iterdir())
    assert lg.load_detector(detector) is detector


def test_the_fingerprint_tells_subclasses_and_their_fields_apart(tank):
    def variants():
        extras = [None, 1.0, 2.0, "a", np.arange(5000), np.arange(5000) % 4000, [np.ones(2), np.ones(3)]]
        extras += [{"depth": np.sin}, {"depth": np.cos}, jax.random.key(0), jax.random.key(1)]
        yield from (tank, with_response(tank), with_response(tank, Early))
        yield from (with_medium(tank, extra=extra) for extra in extras)
        yield with_medium(tank, label="deep")
        yield with_medium(tank, density_g_per_cm3=0.9)
        yield with_medium(tank, absorption_per_m=np.ones((3, 7)))

    prints = list(map(fingerprint, variants()))
    assert len(set(prints)) == len(prints)
    assert list(map(fingerprint, variants())) == prints


def test_another_geometry_keeps_the_subclasses(tank):
    moved = with_response(with_medium(tank, extra=2.0)).with_geometry(Sphere(3.0), 3 * np.eye(3), 0.2)
    assert (type(moved.medium), moved.medium.extra, type(moved.sensors.response)) == (Layered, 2.0, Late)
