from . import basis
from ._errors import ConvergenceWarning, SolveError, Status
from ._matrices import hamiltonian, pms_length, trace
from ._mesh import Mesh
from ._problems import Robin, Schrodinger, SturmLiouville
from ._solve import solve
from ._spectrum import Spectrum
