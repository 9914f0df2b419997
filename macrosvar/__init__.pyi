from . import inference as inference
from . import kernels as kernels
from .data import Panel as Panel
from .data import Weights as Weights
from .data import datasets as datasets
from .data import read_panel as read_panel
from .data import read_table as read_table
from .data import read_weights as read_weights
from .data import simulate as simulate
from .data import transform as transform
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import FileFormatError as FileFormatError
from .errors import IdentificationError as IdentificationError
from .errors import MacroSVARError as MacroSVARError
from .errors import MacroSVARWarning as MacroSVARWarning
from .errors import SamplingError as SamplingError
from .errors import SpecificationError as SpecificationError
from .errors import TooLargeError as TooLargeError

__version__: str
