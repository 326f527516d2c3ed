"""From a table and a formula to the training state: the row mask, filled curves, blocks and designs."""

from funreg.layout.binding import Binding
from funreg.layout.block import Block
from funreg.layout.chosen import read_chosen
from funreg.layout.layout import Layout
from funreg.layout.learning import about
from funreg.layout.reader import Reader
from funreg.layout.rowwise import RowWork, joined, spread
from funreg.layout.training import Training
