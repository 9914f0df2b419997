from . import datasets as datasets
from . import simulate as simulate
from . import transform as transform
from .panel import Panel as Panel
from .reading.readers import read_panel as read_panel
from .reading.readers import read_table as read_table
from .reading.readers import read_weights as read_weights
from .weights import Weights as Weights
