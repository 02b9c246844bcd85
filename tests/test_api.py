"""The public surface, which may grow but never shrink. `python tests/test_api.py` prints it as it is now."""

import dataclasses
import inspect
import pkgutil
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
import typer

import lumigrad as lg
from lumigrad.calibration.known_tracks import TrackCalibration
from lumigrad.calibration.prediction import Draw
from lumigrad.calibration.results.calibration import Estimate
from lumigrad.cli.main import app
from lumigrad.io.events.event_file import EventFile
from lumigrad.io.results.track_tables import FIT_COLUMNS, TRUTH_COLUMNS
from lumigrad.io.runs import RunsFile
from lumigrad.optics.medium import OpticalDepth, Optics, Segment
from lumigrad.sensors.response import ArrivalCounts
from lumigrad.simulation.run import Simulation
from lumigrad.tracking.inspect import ExpectedLight
from lumigrad.tracking.results.fits import CalibrationError, Kink
from lumigrad.transport.expected import Traced

ROOT = Path(__file__).parents[1]
RETURNED = (Optics, OpticalDepth, Segment)
RETURNED += (ArrivalCounts, CalibrationError, Draw, Estimate, ExpectedLight, Kink, RunsFile, Traced, TrackCalibration)
"""Types that users receive, but need not name."""
METHODS = {
    lg.Calibration: "problems",
    lg.Detector: "with_geometry positions_m with_positions",
    lg.Draws: "uniform even from_key",
    lg.Emitter: "average fluctuating conversion_m for_medium require_energy",
    lg.Gun: "single",
    lg.Inspection: "light loss",
    lg.Medium: "optical_depth",
    lg.Reconstructor: "__call__",
    lg.Response: "sample_transit transit_cdf sample_charge charge_log_density below_threshold charge_dispersion",
    lg.Shape: "span normal depth_m half_size_m",
    lg.Source: "emit",
    lg.TrackSource: "of",
    lg.Vec: "of rows dot unit deflected",
    EventFile: "stream close",
    Simulation: "event",
}

NAMES = """
Calibration: detector runs estimates correlation unconstrained efficiency efficiency_err status goodness pulls
    uncertainty trail losses converged rays timing= sensor_spreads= overlays= positions=
Detector: geometry medium wall sensors numbering frame= inner=
Draws: seed index count lattice=
Emitter: kind range_mev floor_mev index overall pooled aligned modes * density_g_per_cm3=
EmitterTracks: emitters=
Event: number hits truth= identity= made_by= decays= neutrino=
EventFit: status tracks= nll= mass_mev= log_ratio_mu_e= goodness= described= dropped_hits= history= evidence=
    log_ratios= pi0_mass_mev= outer_hits= subevents= log_ratio_noise=
FirstArrival: time_ns
Flash: position_m wavelength_nm photons
Freedom: * free= fixed= prior=
Gun: shots position_m= t0_ns= fiducial= contained= apart_deg= entering=
HitTimes: run row time_ns
Hits: sensor charge_pe time_ns outer_time_ns=
InputError:
InputWarning:
Inspection: detector hits particles
Laser: position_m direction wavelength_nm photons numerical_aperture=
Medium: rayleigh_per_m mie_per_m absorption_per_m mie_asymmetry index group_index cherenkov_index scintillator= *
    density_g_per_cm3= mie_liu_share= layers= field=
Particle: kind energy_mev position_m direction t0_ns=
Profile: photons yield_spread s_max_m centre_m length_m angle_rad delay_ns spread_ns tilt_modes offset_modes shift_modes
    deposit_mev deposit_centre_m deposit_length_m deposit_delay_ns loss_shares
Rays: position_m direction time_ns wavelength_nm photons
Reconstructor: detector * particle= tracks= method= model= emitters= kink= variations= rays= seed= subevents=
Resolution: events failed vertex_cm direction_deg momentum_percent t0_ns right_particle lost cover_position
    cover_direction cover_energy intervals particles= rings= entering= decays= tagged= decay_vertex_cm= false_flashes=
Response: transit_spread_ns charge_spread= threshold_pe= dark_rate_hz= time_walk_ns= saturation_pe= window_ns=
    charge_spectrum= threshold_curve= jitter_ns= walk_curve_ns= late_pulses= after_pulses= integration_ns=
    coincidences_hz=
Run: * name source position_m wavelength_nm photons direction= numerical_aperture= flashes=
Sample: events particle energy_mev= name=
Shape:
Shot: kind energy_mev= direction=
Source:
Tracing: rays= depth= thinning= relaxation=
TrackFit: particle energy_err_mev position_err_m direction_err_deg t0_err_ns contained= kink= calibration_err= entering=
    stops_m= hard_losses_mev=
TrackSource: energy_mev position_m direction t0_ns emitter light= share=
Vec: x y z
Waveforms: start_ns bin_ns bins pulse_ns=
calibrate: detector runs counts * times= freedom= loss= rays= seed= checkpoint= map_= progress=
calibrate_events: detector flashes= samples= * freedom= rays= seed= map_= progress=
calibrate_tracks: detector events free * rays= seed= progress=
convergence_figure: fits truth=
differentiable_fits: detector events * progress= **options
evaluate: fits truth decays=
event_figure: detector hits particles= light= title=
event_page: detector hits particles= light= title=
fit_light_scale: detector hits particle energy_mev * optics= progress=
forecast: detector particles
landscape_figure: linearise across up labels= mark=
likelihood: detector hits particles
load_detector: source **sections
load_emitter: name_or_path
load_variations: source
predict: detector runs * rays= seed= map_= progress=
preset: name **sections
read_counts: path detector runs
read_events: path * columns= units= tree= detector=
read_fits: path
read_interactions: path * vertex= fiducial= t0_ns= skip_unknown=
read_runs: path
read_times: path detector runs
read_truth: path
reconstruct: detector events * workers= scheduler= progress= **options
sample_flashes: detector run * seed=
sample_runs: detector runs * seed= map_= progress=
sample_waveforms: detector source key binning
save_calibration: result folder
save_detector: detector path covariance=
simulate: detector particles events= seed= tracks= * decays=
suited_tracing: detector source rays= relaxation= untraced=
trace: detector source key tracing= tally=
use_cache: folder=
write_counts: path detector runs counts
write_events: path events detector= * layout= seed= origin=
write_fits: path fits
write_times: path detector runs hits
write_truth: path truth * identities= neutrinos=
(Optics): rayleigh_per_m mie_per_m absorption_per_m ns_per_m pure_per_m=
(OpticalDepth): absorption scattering
(Segment): start_m direction length_m
(ArrivalCounts): charge_pe earlier_pe rate_per_ns
(CalibrationError): energy_mev position_m direction_deg t0_ns
(Draw): counts times
(Estimate): name wavelength_nm value error
(ExpectedLight): cherenkov_pe scintillation_pe other_pe first_ns
(Kink): distance_m direction
(RunsFile): detector runs freedom detector_path counts_path times_path flashes= samples=
(Traced): tally untraced
(TrackCalibration): values errors detector
Calibration.problems:
Detector.with_geometry: shape position_m radius_m facing=
Detector.positions_m:
Detector.with_positions: position_m
Draws.uniform: stream
Draws.even:
Draws.from_key: key count lattice=
Emitter.average: energy_mev
Emitter.fluctuating: energy_mev
Emitter.conversion_m: energy_mev
Emitter.for_medium: medium
Emitter.require_energy: energy_mev
Gun.single: kind energy_mev= direction= **rest
Inspection.light:
Inspection.loss: *names
Medium.optical_depth: optics segment
Reconstructor.__call__: hits
Response.sample_transit: rng count
Response.transit_cdf: wait_ns variance_ns2
Response.sample_charge: rng count
Response.charge_log_density: charge_pe count
Response.below_threshold: count
Response.charge_dispersion:
Shape.span: origin direction inset_m=
Shape.normal: point
Shape.depth_m: points
Shape.half_size_m:
Source.emit: draws medium
TrackSource.of: particle medium emitter= light=
Vec.of: rows
Vec.rows:
Vec.dot: other
Vec.unit:
Vec.deflected: cosine turn
EventFile.stream: numbers
EventFile.close:
Simulation.event: number
"""

COMMANDS = """
lumigrad: --version
lumigrad demo: --output/-o --force
lumigrad detector: source --json --output/-o --force
lumigrad simulate: --detector/-d --output/-o --particle --energy --count/-n --direction --vertex --fiducial --t0
    --generator --emitter --photons --interactions --skip-unknown --decays --seed --layout --truth --threads --workers
    --scheduler --resume --force
lumigrad convert: path --output/-o --detector/-d --layout --truth --events --column --unit --tree --force
lumigrad predict: path --output/-o --rays --sample --times --seed --threads --workers --scheduler --force
lumigrad calibrate: path --output/-o --loss --rays --seed --threads --workers --scheduler --resume --force
lumigrad scale: path --output/-o --particle --detector/-d --energy --optics --events --column --unit --tree --threads
    --force
lumigrad reconstruct: path --output/-o --detector/-d --particle --tracks --subevents --method --rays --model --kink
    --calibration-error --emitter --seed --events --column --unit --tree --threads --workers --scheduler --resume
    --force
lumigrad evaluate: fits truth --detector/-d --events --json --decays
lumigrad display: path --output/-o --detector/-d --event --fits --column --unit --tree --force --subevent
lumigrad design: path --output/-o --fast --threads --workers --scheduler --resume --force
lumigrad emitter:
lumigrad emitter build: --particle --output/-o --detector/-d --energy --effort --steps --seed --force
lumigrad emitter train: name --output/-o --steps --width --hidden-layers --batch --learning-rate --seed --resume --force
lumigrad emitter check: name --energy --events/-n --output/-o --seed --force
lumigrad emitter tracks: --output/-o --force
"""

COLUMNS = """
fits: event track status particle energy_mev x_m y_m z_m dir_x dir_y dir_z t0_ns energy_err_mev x_err_m y_err_m z_err_m
    t0_err_ns dir_err_deg nll mass_mev log_ratio_mu_e goodness energy_cal_err_mev x_cal_err_m y_cal_err_m z_cal_err_m
    t0_cal_err_ns dir_cal_err_deg kink_distance_m kink_dir_x kink_dir_y kink_dir_z described contained dropped_hits
    format_version subevent entering stops_m hard_losses_mev outer_hits log_ratio_noise pi0_mass_mev log_ratio_pi0_mu
    log_ratio_pi0_e log_ratio_pi0_gamma log_ratio_pi0_pi log_ratio_pi0_p log_ratio_mu_gamma log_ratio_mu_pi
    log_ratio_mu_p log_ratio_e_gamma log_ratio_e_pi log_ratio_e_p log_ratio_gamma_pi log_ratio_gamma_p log_ratio_pi_p
    t0_from_origin_ns run subrun event_id subevent_id time_origin_ns file
truth: event track particle energy_mev x_m y_m z_m dir_x dir_y dir_z t0_ns
"""


def arguments(thing):
    """Those of a call, or a type's fields. `=` marks a default, and `*` the start of keywords."""
    if isinstance(thing, type) and issubclass(thing, Exception):
        return ""
    if hasattr(thing, "model_fields"):
        return " ".join(["*", *(name + "=" * (not field.is_required()) for name, field in thing.model_fields.items())])
    if dataclasses.is_dataclass(thing) and inspect.isabstract(thing):
        return ""
    words = []
    for one in inspect.signature(thing).parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        words.append(stars + one.name + "=" * (one.default is not one.empty))
    return " ".join(word for word in words if word != "self")


def names():
    things = {name: getattr(lg, name) for name in lg.__all__ if name != "__version__"}
    things |= {f"({kind.__name__})": kind for kind in RETURNED}
    things |= {f"{kind.__name__}.{one}": getattr(kind, one) for kind, some in METHODS.items() for one in some.split()}
    return {name: arguments(thing) for name, thing in things.items()}


def commands(command=None, name="lumigrad"):
    command = command or typer.main.get_command(app)
    found = {name: " ".join("/".join(one.opts) for one in command.params)}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def columns():
    return {"fits": " ".join(FIT_COLUMNS), "truth": " ".join(TRUTH_COLUMNS)}


@pytest.mark.parametrize(
    ("now", "pinned"), [(names, NAMES), (commands, COMMANDS), (columns, COLUMNS)], ids=lambda _: ""
)
def test_the_surface_is_the_pinned_one(now, pinned):
    entries = (line.partition(":") for line in re.sub(r"\n +", " ", pinned).strip().splitlines())
    assert now() == {name: words.strip() for name, _, words in entries}


def test_the_api_page_has_every_name_and_method():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in lg.__all__ if f"`{name}`" not in page] == []
    listed = {kind: set(re.findall(r"\w+", some)) for kind, some in re.findall(r"^\| `(\w+)` \|(.*)", page, re.M)}
    assert listed == {kind.__name__: set(some.split()) for kind, some in METHODS.items()}


def test_every_equation_of_the_paper_leads_to_a_function_that_cites_it():
    page = (ROOT / "docs" / "background" / "code.md").read_text(encoding="utf-8")
    listed = []
    for numbers, functions in re.findall(r"^\| (?:Eqs?\.|Algorithm) ([\d, ]+) \| (.*) \|$", page, re.M):
        listed += map(int, numbers.split(","))
        for name in re.findall("`(.*?)`", functions):
            cited = re.findall(r"\d+", pkgutil.resolve_name(f"lumigrad.{name}").__doc__)
            assert set(numbers.split(", ")) <= set(cited), name
    assert sorted(listed) == sorted([*range(1, 41), 1, 2])


def test_importing_is_light_and_a_wrong_name_is_an_attribute_error():
    code = "import sys, lumigrad; lumigrad.InputError; print(sorted({'jax', 'numpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
    assert not hasattr(lg, "reconstrukt") and "reconstruct" in dir(lg)


@pytest.fixture(scope="module")
def tank():
    return lg.preset("sk-like", geometry={"radius_m": 5, "height_m": 10, "sensors": 900})


def test_reconstruct_takes_events_or_hits_and_keeps_their_order(tank):
    hits = [lg.Hits(np.arange(count), np.ones(count), np.full(count, np.nan)) for count in range(12)]
    seen = []
    fits = lg.reconstruct(tank, iter([lg.Event(7, hits[0]), *hits[1:]]), progress=lambda *counts: seen.append(counts))
    assert [(fit.status, fit.dropped_hits) for fit in fits] == [("too_few_hits", count) for count in range(12)]
    assert seen == [(done, 12) for done in range(1, 13)]
    assert [fit.dropped_hits for fit in lg.reconstruct(tank, hits[3])] == [3]


def test_reconstruct_refuses_bad_input(tank):
    with pytest.raises(lg.InputError, match="expected a Detector first, but found list"):
        lg.reconstruct([], tank)
    with pytest.raises(lg.InputError, match="open a file with read_events"):
        lg.reconstruct(tank, "events.h5")
    with pytest.raises(lg.InputError, match="unknown particle 'tau'"):
        lg.reconstruct(tank, [], particle="tau")


def test_a_dark_source_leaves_only_dark_noise_in_its_waveforms(tank):
    noisy = dataclasses.replace(tank, sensors=dataclasses.replace(tank.sensors, dark_rate_hz=1e7))
    drawn_pe = lg.sample_waveforms(noisy, lg.Flash((0, 0, 0), 405, 0), jax.random.key(0), lg.Waveforms(0.0, 10.0, 10))
    assert drawn_pe.shape == (900, 10) and drawn_pe.sum() == pytest.approx(900, abs=4 * 30)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([0, 0, 5], 0.1), "three finite numbers per sensor"),
        (([[0, 0, 5]], [0.1, 0.2]), "these radii"),
        (([[0, 0, 5], [0, 0, 500]], 0.1), "sensor 1 is outside the shape"),
        (([[0, 0, 5]], 0.1, [[0, 0, 0]]), "a direction that is not zero"),
    ],
)
def test_a_new_geometry_is_checked(tank, given, message):
    with pytest.raises(lg.InputError, match=message):
        tank.with_geometry(tank.geometry.shape, *given)


if __name__ == "__main__":
    for part in (names, commands, columns):
        wrap = textwrap.TextWrapper(120, subsequent_indent="    ", break_on_hyphens=False).fill
        lines = "\n".join(wrap(f"{name}: {words}") for name, words in part().items())
        print(f'{part.__name__.upper()} = """\n{lines}\n"""\n')
