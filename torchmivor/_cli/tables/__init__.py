"""Tables as people and spreadsheets save them, and as spreadsheets can safely open them."""

from torchmivor._cli.tables.files import check_format, write_table
from torchmivor._cli.tables.points import Points, read_points
from torchmivor._cli.tables.results import Told, read_results
from torchmivor._cli.tables.table import Reading
from torchmivor._cli.tables.titles import fold

__all__ = [
    "Points",
    "Reading",
    "Told",
    "check_format",
    "fold",
    "read_points",
    "read_results",
    "write_table",
]
