"""Tables exported from PREPBUFR, under NCEP's mnemonics."""

import numpy as np
import pandas as pd

from .._parsing._times._calendar import EPOCH
from ._fields import Fields, Found, Layout, Plain, split_heading
from ._ncep import UNITS, is_ncep_aircraft, is_prepbufr, plain_columns

_TEXTS = ("SID", "ACID")
_NUMBERS = """DHR HRDR ZOB ELV POB YOB XOB YDR XDR UOB VOB DDO FFO SOB TOB TFC TPC QOB QFC IALR POAF
    TYP CAT ZQM PQM WQM TQM ROLF"""
_CONVERTED = {"pressure": "POB", "temperature": "TOB"}


def _mnemonic(name: str) -> str:
    return split_heading(name)[0].strip().upper()


def _matches(fields: Fields) -> bool:
    return is_prepbufr(map(_mnemonic, fields.names))


def _read(plain: Plain) -> None:
    fields = plain.fields
    table = {_mnemonic(name): fields.texts(name) for name in fields.present(" ".join(_TEXTS))}
    for name in fields.present(_NUMBERS):
        role = "height" if _mnemonic(name) in ("ZOB", "ELV") else ""
        table[_mnemonic(name)] = pd.Series(fields.values(name, role))
    given = plain_columns(pd.DataFrame(table), EPOCH)
    hours = (given.pop("time").to_numpy() - EPOCH) / np.timedelta64(1, "h")
    plain.columns |= {str(name): cells.array for name, cells in given.items()}
    plain.units |= {name: unit for name, unit in UNITS.items() if name in given}
    plain.origins["height"] = fields.present("ZOB ELV POB")[0]
    cycle = fields.cycle("cycle date_time idate date")
    plain.hours(Found(fields.present("HRDR DHR")[0], hours), cycle)
    for role, mnemonic in _CONVERTED.items():
        if role in fields.options.units or any(map(fields.unit, fields.present(mnemonic))):
            plain.measure(role, mnemonic)
    if "TYP" in table:
        plain.is_aircraft = is_ncep_aircraft(table["TYP"].to_numpy())


PREPBUFR = Layout("PREPBUFR", _mnemonic, _matches, _read)
