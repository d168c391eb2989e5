"""Code tables that several layouts share."""

import numpy as np

from .._ncep import PHASES
from ._fields import coded

flight_phase = coded(PHASES)
# These layouts have the codes of WMO table 008004, in which 7 means missing.
ncep_flight_phase = coded({code: phase for code, phase in PHASES.items() if code < 7})


def is_ncep_aircraft(report_type: np.ndarray) -> np.ndarray:
    """Types 130 to 139 of any hundred, but for dropsondes. A row with no type is kept."""
    kind = report_type % 100
    typed = (report_type >= 100) & (report_type < 600)
    return ~typed | ((kind >= 30) & (kind < 40) & (kind != 32))
