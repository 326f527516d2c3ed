"""The distributions of a response, one class each. Defining a subclass of `Family` registers it."""

from funreg.families.base import FAMILIES, Family, Parameter
from funreg.families.choice import as_family
from funreg.families.continuous import Gaussian
from funreg.families.discrete import Binomial
from funreg.families.links import LINKS
