# The public names. Each is a promise for good.

from lemopt.core.metric import Metric as Metric
from lemopt.derivatives.tensors import Tensors as Tensors
from lemopt.derivatives.verification import check_derivative as check_derivative
from lemopt.envelope import Envelope as Envelope
from lemopt.errors import InputError as InputError
from lemopt.errors import SolveError as SolveError
from lemopt.io.checkpoint import load as load
from lemopt.io.exports import export as export
from lemopt.io.gmsh import read_mesh as read_mesh
from lemopt.io.images import label_image as label_image
from lemopt.io.paraview import write_paraview as write_paraview
from lemopt.io.plots import plot as plot
from lemopt.io.runner import run as run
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
from lemopt.physics.electrodes.files.readings import read_readings as read_readings
from lemopt.physics.electrodes.fit import ElectrodeFit as ElectrodeFit
from lemopt.physics.electrodes.layout import Electrodes as Electrodes
from lemopt.physics.electrodes.model import simulate_readings as simulate_readings
from lemopt.physics.electrodes.protocol import Protocol as Protocol
from lemopt.physics.heat.heat_sink import HeatSink as HeatSink
from lemopt.problems.base import Problem as Problem
from lemopt.problems.guidance import Guidance as Guidance
from lemopt.problems.least_squares import LeastSquares as LeastSquares
from lemopt.problems.measures import Perimeter as Perimeter
from lemopt.problems.measures import Volume as Volume
from lemopt.problems.scores import error_percent as error_percent
from lemopt.problems.taped import TapedProblem as TapedProblem
from lemopt.strategy.multilevel import Multilevel as Multilevel

__version__: str
