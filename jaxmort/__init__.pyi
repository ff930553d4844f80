from .data.mortality import Mortality as Mortality
from .data.read import read as read
from .data.samples import load_sample as load_sample
from .messages import InputError as InputError
from .messages import Note as Note

__version__: str
