"""The distributions of a response, one class each. Defining a subclass of `Family` registers it."""

from funreg.families import beta, classes, student, tweedie
from funreg.families.base import FAMILIES, Family, Linked, Parameter
from funreg.families.choice import any_family, as_family
from funreg.families.continuous import Gaussian
from funreg.families.cox import Cox
from funreg.families.discrete import Binomial
from funreg.families.joint import JointFamily
from funreg.families.links import LINKS
