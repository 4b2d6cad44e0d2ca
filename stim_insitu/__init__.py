"""Learn the Pauli noise of a Stim circuit from its detection events.

>>> import stim, stim_insitu
>>> prior = stim.Circuit.generated(
...     "repetition_code:memory", distance=3, rounds=3, after_clifford_depolarization=0.01
... )
>>> shots = stim_insitu.simulate_device(prior).compile_detector_sampler().sample(10_000)
>>> stim_insitu.fit(prior, shots).dem.num_detectors
8
"""

from importlib import import_module
from typing import TYPE_CHECKING

# Names are imported when first used, so that the command line's --help loads no library.
_HOMES = {
    "Accumulator": "_fit.count",
    "Analysis": "_analyze.analysis",
    "Budget": "_predict.prediction",
    "CheckResult": "_check.result",
    "Counted": "_predict.prediction",
    "Counts": "_counts.counts",
    "DemChoice": "_estimate.dem.choice",
    "Demo": "_demo.demo",
    "Device": "_device.device",
    "DistanceRate": "_scaling.result",
    "ExperimentRate": "_scaling.result",
    "Fidelity": "_predict.studies.fidelity",
    "FitHealth": "_estimate.health",
    "FitResult": "_estimate.result",
    "FlagCounts": "_leakage.flags.counts",
    "FlagDecoder": "_decode.flagged",
    "FlagFit": "_leakage.flags.estimate",
    "Forecast": "_scaling.result",
    "InputError": "_base.errors",
    "InsituWarning": "_base.errors",
    "Interval": "_predict.prediction",
    "Leakage": "_leakage.rates",
    "LeakageSampler": "_sinter.sampler",
    "LogicalClasses": "_predict.studies.classes",
    "Prediction": "_predict.prediction",
    "ScalePoint": "_predict.studies.sliding",
    "Scaling": "_scaling.result",
    "Share": "_predict.prediction",
    "ShotFiles": "_shots.shot_files",
    "Shots": "_leakage.sample",
    "SpacetimeCode": "_spacetime.code",
    "StaticCode": "_codes.static",
    "Suppression": "_scaling.result",
    "Table": "_base.table",
    "Target": "_scaling.result",
    "TrackResult": "_track.result",
    "TuneResult": "_tune.result",
    "Update": "_track.follow.follow",
    "add_channel": "_codes.channels",
    "add_noise": "_codes.noise",
    "analyze": "_analyze.analysis",
    "annotate": "_codes.annotate",
    "check": "_check.check",
    "count": "_fit.count",
    "count_flags": "_fit.flags",
    "demo": "_demo.demo",
    "expected_counts": "_fit.count",
    "fit": "_fit.fit",
    "fit_flags": "_fit.flags",
    "fit_jointly": "_fit.fit",
    "from_cirq": "_convert.circuits",
    "from_qiskit": "_convert.circuits",
    "follow": "_track.follow.follow",
    "generate": "_codes.generate",
    "logical_classes": "_predict.studies.classes",
    "logical_fidelity": "_predict.studies.fidelity",
    "main": "_command.main",
    "measurements_of": "_shots.outside.objects",
    "missing_checks": "_codes.annotate",
    "plot": "_report.plots",
    "predict": "_predict.predict",
    "report": "_report.page",
    "sample": "_leakage.sample",
    "scaling": "_scaling.scaling",
    "simulate_device": "_codes.simulate",
    "sinter_decoders": "_sinter.decoders",
    "sinter_stats": "_sinter.tasks",
    "sinter_tasks": "_sinter.tasks",
    "sliding_scale": "_predict.studies.sliding",
    "split_flags": "_shots.flags",
    "split_leakage": "_leakage.circuit.text",
    "track": "_track.track",
    "transfer_prior": "_tune.transfer",
    "tune": "_tune.tune",
    "with_leakage": "_leakage.circuit.text",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from stim_insitu._analyze.analysis import Analysis as Analysis
    from stim_insitu._analyze.analysis import analyze as analyze
    from stim_insitu._base.errors import InputError as InputError
    from stim_insitu._base.errors import InsituWarning as InsituWarning
    from stim_insitu._base.table import Table as Table
    from stim_insitu._check.check import check as check
    from stim_insitu._check.result import CheckResult as CheckResult
    from stim_insitu._codes.annotate import annotate as annotate
    from stim_insitu._codes.annotate import missing_checks as missing_checks
    from stim_insitu._codes.channels import add_channel as add_channel
    from stim_insitu._codes.generate import generate as generate
    from stim_insitu._codes.noise import add_noise as add_noise
    from stim_insitu._codes.simulate import simulate_device as simulate_device
    from stim_insitu._codes.static import StaticCode as StaticCode
    from stim_insitu._command.main import main as main
    from stim_insitu._convert.circuits import from_cirq as from_cirq
    from stim_insitu._convert.circuits import from_qiskit as from_qiskit
    from stim_insitu._counts.counts import Counts as Counts
    from stim_insitu._decode.flagged import FlagDecoder as FlagDecoder
    from stim_insitu._demo.demo import Demo as Demo
    from stim_insitu._demo.demo import demo as demo
    from stim_insitu._device.device import Device as Device
    from stim_insitu._estimate.dem.choice import DemChoice as DemChoice
    from stim_insitu._estimate.health import FitHealth as FitHealth
    from stim_insitu._estimate.result import FitResult as FitResult
    from stim_insitu._fit.count import Accumulator as Accumulator
    from stim_insitu._fit.count import count as count
    from stim_insitu._fit.count import expected_counts as expected_counts
    from stim_insitu._fit.fit import fit as fit
    from stim_insitu._fit.fit import fit_jointly as fit_jointly
    from stim_insitu._fit.flags import count_flags as count_flags
    from stim_insitu._fit.flags import fit_flags as fit_flags
    from stim_insitu._leakage.circuit.text import split_leakage as split_leakage
    from stim_insitu._leakage.circuit.text import with_leakage as with_leakage
    from stim_insitu._leakage.flags.counts import FlagCounts as FlagCounts
    from stim_insitu._leakage.flags.estimate import FlagFit as FlagFit
    from stim_insitu._leakage.rates import Leakage as Leakage
    from stim_insitu._leakage.sample import Shots as Shots
    from stim_insitu._leakage.sample import sample as sample
    from stim_insitu._predict.predict import predict as predict
    from stim_insitu._predict.prediction import Budget as Budget
    from stim_insitu._predict.prediction import Counted as Counted
    from stim_insitu._predict.prediction import Interval as Interval
    from stim_insitu._predict.prediction import Prediction as Prediction
    from stim_insitu._predict.prediction import Share as Share
    from stim_insitu._predict.studies.classes import LogicalClasses as LogicalClasses
    from stim_insitu._predict.studies.classes import logical_classes as logical_classes
    from stim_insitu._predict.studies.fidelity import Fidelity as Fidelity
    from stim_insitu._predict.studies.fidelity import logical_fidelity as logical_fidelity
    from stim_insitu._predict.studies.sliding import ScalePoint as ScalePoint
    from stim_insitu._predict.studies.sliding import sliding_scale as sliding_scale
    from stim_insitu._report.page import report as report
    from stim_insitu._report.plots import plot as plot
    from stim_insitu._scaling.result import DistanceRate as DistanceRate
    from stim_insitu._scaling.result import ExperimentRate as ExperimentRate
    from stim_insitu._scaling.result import Forecast as Forecast
    from stim_insitu._scaling.result import Scaling as Scaling
    from stim_insitu._scaling.result import Suppression as Suppression
    from stim_insitu._scaling.result import Target as Target
    from stim_insitu._scaling.scaling import scaling as scaling
    from stim_insitu._shots.flags import split_flags as split_flags
    from stim_insitu._shots.outside.objects import measurements_of as measurements_of
    from stim_insitu._shots.shot_files import ShotFiles as ShotFiles
    from stim_insitu._sinter.decoders import sinter_decoders as sinter_decoders
    from stim_insitu._sinter.sampler import LeakageSampler as LeakageSampler
    from stim_insitu._sinter.tasks import sinter_stats as sinter_stats
    from stim_insitu._sinter.tasks import sinter_tasks as sinter_tasks
    from stim_insitu._spacetime.code import SpacetimeCode as SpacetimeCode
    from stim_insitu._track.follow.follow import Update as Update
    from stim_insitu._track.follow.follow import follow as follow
    from stim_insitu._track.result import TrackResult as TrackResult
    from stim_insitu._track.track import track as track
    from stim_insitu._tune.result import TuneResult as TuneResult
    from stim_insitu._tune.transfer import transfer_prior as transfer_prior
    from stim_insitu._tune.tune import tune as tune
else:

    def __getattr__(name):
        if name == "__version__":
            return import_module("importlib.metadata").version("stim-insitu")
        if name not in _HOMES:
            raise AttributeError(f"module 'stim_insitu' has no attribute {name!r}")
        return getattr(import_module(f"stim_insitu.{_HOMES[name]}"), name)

    def __dir__():
        return [*__all__, "__version__"]
