"""The positions of rigid bodies, from the times at which sources in known places light them.

A hit's time is modelled as

    start of its flash + distance * slowness + offset of its body + offset of its sensor + delay.

The delay of the prompt peak, which scattering and the first of many photons bring about, is
measured from the same hits: it is linear in distance, log charge and incidence within each class
of like hits. So the positions need no rays, and do not depend on optics that are yet to be fitted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from lumigrad.calibration.inputs.bodies import Bodies, moved, parts_of
from lumigrad.calibration.inputs.freedom import Freedom
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.survey.equations import Levels, Step, columns, solve
from lumigrad.calibration.survey.prompt import (
    FEWEST_IN_CLASS,
    TimedHits,
    Window,
    classes_of,
    spread_ns,
)
from lumigrad.detector.model import Detector
from lumigrad.errors import InputError
from lumigrad.inference.profiling import ratio
from lumigrad.inference.shrinkage import prior_variances
from lumigrad.optics.medium import LIGHT_M_PER_NS
from lumigrad.optics.spectrum import spectrum_at

_NARROWEST = 12.0 * 0.7 ** np.arange(10)
"""In spreads, for each of the first steps. Wide windows catch the bodies that start far off."""
_MOST_STEPS = 30
"""After those, under windows that stay as they are."""
_DAMPING = 0.6
"""A whole step would overshoot where a few hits lie at the steepest part of their window."""
_SETTLED = 0.1
"""The fit ends when the positions move by this little, in the rms of their errors."""
_FIRST_OFFSET_NS = 10.0
_DELAY_WIDTHS = np.array([1e3, 10.0, 100.0, 100.0])
"""Of the priors on a class's delay and on its slopes. They only keep the equations solvable."""
_HELD = 1e12
"""The precision of the prior of a value that is fixed."""
_UNDETERMINED = 0.5
"""The data do not determine a coordinate whose error is more than this share of its prior."""


class Positions(NamedTuple):
    """Where a calibration found the sensors, modules or strings. Arrays are in the user's frame."""

    kind: str
    """`sensor`, `module` or `string`."""
    numbers: np.ndarray
    body: np.ndarray
    """The place among these of each sensor."""
    position_m: np.ndarray
    """(bodies, 3) the mean position of each one's sensors."""
    shift_m: np.ndarray
    """From where it stood in the starting detector."""
    error_m: np.ndarray
    """Zero for a coordinate that was fixed."""
    determined: np.ndarray
    """False for a body that has a coordinate of which the data say less than its prior.

    That coordinate stays as it was, unless the user gave a prior.
    """
    converged: bool


def survey(
    detector: Detector, runs: Sequence[Run], hits: TimedHits, freedom: Freedom
) -> tuple[Detector, Positions]:
    """The detector with the bodies that `freedom` frees where the hits put them."""
    detector.require_one_volume("a calibration of positions")
    bodies, prior_m = freedom.movable(detector)
    hits = hits.direct(detector, runs)
    if len(hits.row) < FEWEST_IN_CLASS:
        raise InputError(
            f"fit: only {len(hits.row)} timed hits are in the direct light of a source, too few "
            f"for {bodies.kind}_position_m; give more flashes, of isotropic sources"
        )
    fit = _Fit(detector, runs, hits, bodies, prior_m, "time_offset_ns" not in freedom.fixed)
    for narrowest in _NARROWEST:
        fit.step(narrowest)
    for _ in range(_MOST_STEPS):
        step = fit.step(None)
        error_m = np.sqrt(np.einsum("bii->bi", step.body_covariance)[:, :3])
        moves = (step.change.bodies[:, :3] / error_m)[prior_m > 0]
        if converged := bool(np.mean(moves**2) < _SETTLED**2):
            break

    is_loose = error_m > _UNDETERMINED * prior_m
    determined = ~np.any(is_loose & (prior_m > 0), axis=1)
    # The usual prior is generous, and would let noise move a body that the data hardly see.
    stays = (prior_m == 0) if any(map(parts_of, freedom.prior)) else is_loose
    error_m = np.where(stays, prior_m, np.minimum(error_m * fit.dispersion() ** 0.5, prior_m))
    found = moved(detector, bodies.body, np.where(stays, 0, fit.values.bodies[:, :3]))
    position_m = bodies.centres_m(found)
    shift_m = position_m - bodies.centres_m(detector)
    labels = bodies.kind, bodies.numbers, bodies.body
    return found, Positions(*labels, position_m, shift_m, error_m, determined, converged)


class _Fit:
    """The unknowns while they are solved for.

    A body has its shift and its offset. The shared ones are each class's delay with its three
    slopes, and then a start for each run, to which each flash adds its own.
    """

    def __init__(
        self,
        detector: Detector,
        runs: Sequence[Run],
        hits: TimedHits,
        bodies: Bodies,
        prior_m: np.ndarray,
        fit_offsets: bool,
    ) -> None:
        geometry, frame = detector.geometry, detector.frame
        self.hits, self.body = hits, bodies.body[hits.row]
        self.spread_ns = spread_ns(detector)
        centre, radius_m = geometry.bounds()
        source_m = np.array([run.position_m for run in runs])
        self.way_m = frame.point_to_user(centre.rows())[hits.row] - source_m[hits.run]
        self.radius_m = np.asarray(radius_m, float)[hits.row]
        index = [spectrum_at(detector.medium.group_index, run.wavelength_nm) for run in runs]
        self.ns_per_m = np.array(index)[hits.run] / LIGHT_M_PER_NS

        distance_m = np.linalg.norm(self.way_m, axis=1)
        facing = frame.direction_to_user(geometry.facing.rows())[hits.row]
        cosine = -np.sum(self.way_m * facing, axis=1) / distance_m * _has_a_front(detector)
        log_charge = np.log(np.maximum(hits.charge_pe, 1))
        self.classes = classes_of(np.column_stack([np.log(distance_m), log_charge, cosine]))
        self.class_of = np.zeros(len(cosine), int)
        self.traits = np.column_stack([np.ones(len(cosine)), distance_m, log_charge, cosine])
        for number, members in enumerate(self.classes):
            self.class_of[members] = number
            self.traits[members, 1:] -= self.traits[members, 1:].mean(0)

        self.windows: dict[int, Window] = {}
        sensors, self.runs = len(geometry), len(runs)
        self.start_ns = np.zeros(hits.flash.max() + 1)
        self.weight = self.offset_ns = np.zeros(len(cosine))
        # A body of one sensor needs only one offset.
        self.fits_offsets = fit_offsets and len(prior_m) < sensors, fit_offsets
        of_sensors, of_bodies = np.where(self.fits_offsets, _FIRST_OFFSET_NS**-2, _HELD)
        of_shifts = np.where(prior_m > 0, ratio(1, prior_m**2), _HELD)
        widths = np.append(
            np.tile(_DELAY_WIDTHS, len(self.classes)), [_DELAY_WIDTHS[0]] * self.runs
        )
        self.precision = Levels(
            sensors=np.full(sensors, of_sensors),
            bodies=np.column_stack([of_shifts, np.full(len(prior_m), of_bodies)]),
            shared=widths**-2,
        )
        self.values = Levels(*map(np.zeros_like, self.precision))

    def step(self, narrowest: float | None) -> Step:
        """One Gauss-Newton step. Unless `narrowest` is None, it renews the windows and priors."""
        hits = self.hits
        designs, late_ns = self._linearised()
        self.offset_ns, self.weight = np.zeros((2, len(late_ns)))
        for number, members in enumerate(self.classes):
            if narrowest:
                own_ns = late_ns[members]
                self.windows[number] = Window.suited(own_ns, self.spread_ns, narrowest)
            window = self.windows[number]
            self.offset_ns[members] = window.offset_ns(late_ns[members])
            self.weight[members] = window.weight
        if not self.weight.any():
            raise InputError(
                "fit: the hit times show no peak of direct light, so they give no positions; "
                "check each run's position_m and the unit of time"
            )
        # Each flash's start takes one hit's worth from the scatter, and one from the information.
        self.weight *= (1 - len(np.unique(hits.flash)) / np.count_nonzero(self.weight)) ** 2

        step = solve(designs, self.offset_ns, self.weight, self.values, self.precision)
        if narrowest:
            self._fit_priors(Levels(*map(np.add, self.values, step.change)), step)
        for values, design, change in zip(self.values, designs, step.change, strict=True):
            values += _DAMPING * change
            self.offset_ns -= design @ change.ravel()
        self.start_ns += _DAMPING * ratio(*self._sums(hits.flash))
        return step

    def dispersion(self) -> float:
        """By how much more than they should, if at all, the sensors' peaks in the runs scatter."""
        cell = np.unique(self.hits.row * self.runs + self.hits.run, return_inverse=True)[1]
        pull, information = self._sums(cell)
        fitted = np.count_nonzero(np.bincount(self.body, self.weight)) * 4 + len(self.values.shared)
        dof = np.count_nonzero(information) - fitted - self._sensor_shares().sum()
        chi2 = ratio(pull**2, information).sum()
        return max(chi2 / dof, 1.0) if dof > 20 else 1.0

    def _linearised(self) -> tuple[tuple[csr_array, csr_array, csr_array], np.ndarray]:
        """The derivatives of the hits' times in the `Levels`, and those times less the model."""
        hits, (sensor_ns, of_bodies, shared) = self.hits, self.values
        way_m = self.way_m + of_bodies[self.body, :3]
        distance_m = np.linalg.norm(way_m, axis=1)
        traits = self.traits.copy()
        traits[:, 1] += distance_m - np.linalg.norm(self.way_m, axis=1)
        ones = traits[:, :1]
        by_class = columns(traits, self.class_of, len(self.classes))
        by_shared = hstack([by_class, columns(ones, hits.run, self.runs)], format="csr")

        flight_ns = (distance_m - self.radius_m) * self.ns_per_m
        offsets_ns = sensor_ns[hits.row] + of_bodies[self.body, 3]
        model_ns = self.start_ns[hits.flash] + flight_ns + offsets_ns + by_shared @ shared
        ns_per_m = self.ns_per_m + np.maximum(shared[4 * self.class_of + 1], 0)
        slopes = np.hstack([way_m * (ns_per_m / distance_m)[:, None], ones])
        by_body = columns(slopes, self.body, len(of_bodies))
        by_sensor = columns(ones, hits.row, len(sensor_ns))
        return (by_sensor, by_body, by_shared), hits.time_ns - model_ns

    def _fit_priors(self, values: Levels, step: Step) -> None:
        """Take the widths of the offsets' priors from how much the offsets are seen to differ."""
        of_sensors, of_bodies = self.fits_offsets
        if of_sensors:
            precision, information = self.precision.sensors, self._sensor_information()
            pull = values.sensors * (information + precision)
            precision[:] = 1 / prior_variances(pull, information)[0]
        if of_bodies:
            precision, variance = self.precision.bodies[:, 3], step.own_covariance[:, 3, 3]
            information = np.maximum(1 / variance - precision, 0)
            precision[:] = 1 / prior_variances(values.bodies[:, 3] / variance, information)[0]

    def _sensor_information(self) -> np.ndarray:
        return np.bincount(self.hits.row, self.weight, len(self.values.sensors))

    def _sensor_shares(self) -> np.ndarray:
        """How much of a free parameter each sensor's offset is, given its prior."""
        information = self._sensor_information()
        return information / (information + self.precision.sensors)

    def _sums(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the weighted residuals in each group of hits, and of their weights."""
        return np.bincount(group, self.weight * self.offset_ns), np.bincount(group, self.weight)


def _has_a_front(detector: Detector) -> bool:
    """Whether it can matter from which side light comes. For a bare sphere it does not."""
    geometry, types = detector.geometry, [tube.type for tube in detector.sensors.tubes]
    curves = [(one.angular_response, one.acceptance_map, one.delay_map_ns) for one in types]
    is_bare = all(curve is None for each in curves for curve in each)
    return geometry.shape.walled or not (is_bare and geometry.outlines().is_plain)
