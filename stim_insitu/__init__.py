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
    "Accumulator": "_learn.count",
    "Analysis": "_learn.analysis",
    "CheckResult": "_learn.check",
    "Counts": "_shots.counts",
    "Device": "_learn.device",
    "FitResult": "_learn.result",
    "InputError": "_base.errors",
    "InsituWarning": "_base.errors",
    "Prediction": "_logical.prediction",
    "ShotFiles": "_shots.stream",
    "SpacetimeCode": "_spacetime.code",
    "StaticCode": "_codes.static",
    "Table": "_base.table",
    "TuneResult": "_logical.tune",
    "add_channel": "_codes.channels",
    "add_noise": "_codes.noise",
    "analyze": "_learn.analysis",
    "annotate": "_codes.annotate",
    "check": "_learn.check",
    "count": "_learn.count",
    "demo": "_logical.demo",
    "expected_counts": "_learn.count",
    "fit": "_learn.fit",
    "fit_jointly": "_learn.fit",
    "generate": "_codes.generate",
    "logical_classes": "_logical.classes",
    "logical_fidelity": "_logical.fidelity",
    "main": "_command.main",
    "missing_checks": "_codes.annotate",
    "plot": "_report.plots",
    "predict": "_logical.predict",
    "report": "_report.page",
    "simulate_device": "_codes.simulate",
    "sinter_decoders": "_logical.sinter_decoders",
    "sinter_stats": "_logical.sinter_tasks",
    "sinter_tasks": "_logical.sinter_tasks",
    "sliding_scale": "_logical.sliding",
    "tune": "_logical.tune",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from stim_insitu._base.errors import InputError as InputError
    from stim_insitu._base.errors import InsituWarning as InsituWarning
    from stim_insitu._base.table import Table as Table
    from stim_insitu._codes.annotate import annotate as annotate
    from stim_insitu._codes.annotate import missing_checks as missing_checks
    from stim_insitu._codes.channels import add_channel as add_channel
    from stim_insitu._codes.generate import generate as generate
    from stim_insitu._codes.noise import add_noise as add_noise
    from stim_insitu._codes.simulate import simulate_device as simulate_device
    from stim_insitu._codes.static import StaticCode as StaticCode
    from stim_insitu._command.main import main as main
    from stim_insitu._learn.analysis import Analysis as Analysis
    from stim_insitu._learn.analysis import analyze as analyze
    from stim_insitu._learn.check import CheckResult as CheckResult
    from stim_insitu._learn.check import check as check
    from stim_insitu._learn.count import Accumulator as Accumulator
    from stim_insitu._learn.count import count as count
    from stim_insitu._learn.count import expected_counts as expected_counts
    from stim_insitu._learn.device import Device as Device
    from stim_insitu._learn.fit import fit as fit
    from stim_insitu._learn.fit import fit_jointly as fit_jointly
    from stim_insitu._learn.result import FitResult as FitResult
    from stim_insitu._logical.classes import logical_classes as logical_classes
    from stim_insitu._logical.demo import demo as demo
    from stim_insitu._logical.fidelity import logical_fidelity as logical_fidelity
    from stim_insitu._logical.predict import predict as predict
    from stim_insitu._logical.prediction import Prediction as Prediction
    from stim_insitu._logical.sinter_decoders import sinter_decoders as sinter_decoders
    from stim_insitu._logical.sinter_tasks import sinter_stats as sinter_stats
    from stim_insitu._logical.sinter_tasks import sinter_tasks as sinter_tasks
    from stim_insitu._logical.sliding import sliding_scale as sliding_scale
    from stim_insitu._logical.tune import TuneResult as TuneResult
    from stim_insitu._logical.tune import tune as tune
    from stim_insitu._report.page import report as report
    from stim_insitu._report.plots import plot as plot
    from stim_insitu._shots.counts import Counts as Counts
    from stim_insitu._shots.stream import ShotFiles as ShotFiles
    from stim_insitu._spacetime.code import SpacetimeCode as SpacetimeCode
else:

    def __getattr__(name):
        if name == "__version__":
            return import_module("importlib.metadata").version("stim-insitu")
        if name not in _HOMES:
            raise AttributeError(f"module 'stim_insitu' has no attribute {name!r}")
        return getattr(import_module(f"stim_insitu.{_HOMES[name]}"), name)

    def __dir__():
        return [*__all__, "__version__"]
