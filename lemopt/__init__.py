"""Multiphase shape optimization with sharp interfaces, by the lower envelope method.

The names in __all__ are the public interface; the modules behind them may change. They load on
first use, since Firedrake takes seconds to import and `lemopt --help` should not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lemopt.errors import InputError, SolveError, require_firedrake

__version__ = "0.1.0"

_HOMES = {
    "Envelope": "envelope",
    "Tensors": "derivatives.tensors",
    "check_derivative": "derivatives.verification",
    "Problem": "problems.base",
    "TapedProblem": "problems.base",
    "LeastSquares": "problems.least_squares",
    "Perimeter": "problems.measures",
    "Volume": "problems.measures",
    "KohnVogelius": "problems.kohn_vogelius",
    "VoltageFit": "problems.voltage_fit",
    "Measurements": "problems.measurements",
    "simulate_measurements": "problems.measurements",
    "paper_currents": "problems.conduction",
    "error_percent": "problems.scores",
    "Compliance": "problems.compliance",
    "Electrodes": "problems.electrodes.layout",
    "Protocol": "problems.electrodes.protocol",
    "ElectrodeFit": "problems.electrodes.fit",
    "simulate_readings": "problems.electrodes.model",
    "Optimizer": "optimize.base",
    "Step": "optimize.base",
    "Metric": "optimize.metric",
    "Constraint": "optimize.constraints",
    "SteepestDescent": "optimize.steepest",
    "LBFGS": "optimize.lbfgs",
    "GaussNewton": "optimize.gauss_newton",
    "Multilevel": "optimize.multilevel",
    "run": "io.runner",
    "load": "io.checkpoint",
    "plot": "io.plots",
    "label_image": "io.images",
    "write_paraview": "io.paraview",
    "read_mesh": "io.gmsh",
    "read_boundary_data": "io.boundary_data",
    "read_readings": "io.readings",
}

__all__ = ["InputError", "SolveError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lemopt' has no attribute {name!r}")
    require_firedrake()
    return getattr(import_module(f"lemopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
