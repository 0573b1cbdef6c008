# The public names. Each is a promise for good.

from lemopt.derivatives.eigenvalues import eigenvalues as eigenvalues
from lemopt.derivatives.tensors import Tensors as Tensors
from lemopt.derivatives.verification import check_derivative as check_derivative
from lemopt.eit.fit.misfit import ElectrodeFit as ElectrodeFit
from lemopt.eit.model.layout import Electrodes as Electrodes
from lemopt.eit.model.protocol import Protocol as Protocol
from lemopt.eit.model.solver import simulate_readings as simulate_readings
from lemopt.eit.recordings.readings import read_readings as read_readings
from lemopt.envelope import Envelope as Envelope
from lemopt.errors import InputError as InputError
from lemopt.errors import SolveError as SolveError
from lemopt.formats.mesh_files import read_mesh as read_mesh
from lemopt.linear.metric import Metric as Metric
from lemopt.optimize.base import Optimizer as Optimizer
from lemopt.optimize.constraints import Constraint as Constraint
from lemopt.optimize.gauss_newton import GaussNewton as GaussNewton
from lemopt.optimize.lbfgs import LBFGS as LBFGS
from lemopt.optimize.steepest import SteepestDescent as SteepestDescent
from lemopt.physics.conduction.boundary_data import read_boundary_data as read_boundary_data
from lemopt.physics.conduction.currents import paper_currents as paper_currents
from lemopt.physics.conduction.kohn_vogelius import KohnVogelius as KohnVogelius
from lemopt.physics.conduction.measurements import Measurements as Measurements
from lemopt.physics.conduction.measurements import simulate_measurements as simulate_measurements
from lemopt.physics.conduction.voltage_fit import VoltageFit as VoltageFit
from lemopt.physics.elasticity.compliance import Compliance as Compliance
from lemopt.physics.elasticity.structure import Structure as Structure
from lemopt.physics.heat.heat_sink import HeatSink as HeatSink
from lemopt.physics.homogenization import effective_tensor as effective_tensor
from lemopt.problems.base import Problem as Problem
from lemopt.problems.guidance import Guidance as Guidance
from lemopt.problems.least_squares import LeastSquares as LeastSquares
from lemopt.problems.measures import Perimeter as Perimeter
from lemopt.problems.measures import Volume as Volume
from lemopt.problems.misfit import Misfit as Misfit
from lemopt.problems.scores import error_percent as error_percent
from lemopt.problems.taped import TapedProblem as TapedProblem
from lemopt.results.checkpoint import load as load
from lemopt.results.exports import export as export
from lemopt.results.paraview import write_paraview as write_paraview
from lemopt.results.plots import label_image as label_image
from lemopt.results.plots import plot as plot
from lemopt.results.runner import run as run
from lemopt.strategy.multilevel import Multilevel as Multilevel

__version__: str
