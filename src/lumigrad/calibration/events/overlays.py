"""The data of each run and sample beside the calibrated model."""

from collections.abc import Iterator

import numpy as np

from lumigrad.calibration.events.recorded import FEWEST_HITS, Recorded, flash_gate, lay_out
from lumigrad.calibration.events.samples import Tracks
from lumigrad.calibration.inputs.runs import Run
from lumigrad.calibration.prediction import MOST_PHOTONS_PER_FLASH, sample_flashes
from lumigrad.calibration.results.calibration import Overlay
from lumigrad.calibration.stages.prompt_peaks import straight_flight_ns
from lumigrad.detector.model import Detector

_BINS = 40
_MOST_SIMULATED_PHOTONS = 1e6
_MOST_SIMULATED_FLASHES = 30


def of_flashes(detector: Detector, run: Run, recorded: Recorded, seed: int) -> Iterator[Overlay]:
    """Hits per flash against charge and against time. The model's are of simulated flashes."""
    per_flash = run.photons / run.flashes
    count = int(np.clip(_MOST_SIMULATED_PHOTONS / per_flash, 1, _MOST_SIMULATED_FLASHES))
    shorter = run.model_copy(update={"flashes": count, "photons": count * per_flash})
    if per_flash > MOST_PHOTONS_PER_FLASH:
        return
    simulated = list(sample_flashes(detector, shorter, seed=seed))
    if max(map(len, simulated)) < 2 * FEWEST_HITS:
        return
    expected_ns = straight_flight_ns(detector, run) + np.asarray(detector.sensors.time_offset_ns)
    charge_edges_pe = np.linspace(0, np.quantile(recorded.charge_pe[recorded.is_hit], 0.995), _BINS)
    peak_ns = 3 * max(detector.sensors.response.time_spread_ns(), 1.0)
    last = np.arcsinh(flash_gate(detector).closes_ns / 2 / peak_ns)
    time_edges_ns = peak_ns * np.sinh(np.linspace(-1.5, last, _BINS))

    def spectra(hits: Recorded) -> Iterator[np.ndarray]:
        weight = hits.is_hit * np.asarray(detector.sensors.live)[hits.row] / hits.flashes
        residual_ns = hits.time_ns - expected_ns[hits.row]
        for values, edges in ((hits.charge_pe, charge_edges_pe), (residual_ns, time_edges_ns)):
            yield np.histogram(values, edges, weights=weight)[0] / np.diff(edges)

    charges, times = zip(
        spectra(recorded), spectra(lay_out(detector, shorter, simulated)[0]), strict=True
    )
    yield Overlay(run.name, "charge (pe)", "hits per flash and pe", charge_edges_pe, *charges)
    yield Overlay(run.name, "time residual (ns)", "hits per flash and ns", time_edges_ns, *times)


def of_tracks(tracks: Tracks) -> Iterator[Overlay]:
    """Charge per event against the angle to the fitted track, and the distance from its vertex."""
    detector = tracks.knobs.detector
    position_m = detector.geometry.positions_m()
    columns = []
    for (event, row, weight, _), terms in zip(tracks.placed, tracks.terms, strict=True):
        offset_m = position_m[row] - event.tracks[0].position_m
        distance_m = np.linalg.norm(offset_m, axis=1)
        angle_deg = np.degrees(
            np.arccos((offset_m @ event.tracks[0].direction / distance_m).clip(-1, 1))
        )
        share = weight / len(tracks.placed)
        columns.append(
            (
                angle_deg,
                distance_m,
                share * event.observed.charge_pe[row],
                share * terms.expected_pe,
            )
        )
    angle_deg, distance_m, *charges_pe = np.concatenate(columns, axis=1)
    for label, values in (
        ("angle to the track (degrees)", angle_deg),
        ("distance (m)", distance_m),
    ):
        edges = np.linspace(0, values.max(), _BINS)
        data, model = (np.histogram(values, edges, weights=each)[0] for each in charges_pe)
        yield Overlay(tracks.sample.name, label, "charge per event (pe)", edges, data, model)
