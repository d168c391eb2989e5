"""Small BUFR messages, encoded by ecCodes for the tests."""

import eccodes
import numpy as np

MISSING = eccodes.CODES_MISSING_DOUBLE
DATE = {"year": 2021, "month": 3, "day": 14, "hour": 9}
_FACTORS = {
    "counts": "inputDelayedDescriptorReplicationFactor",
    "switches": "inputShortDelayedDescriptorReplicationFactor",
}


def encode(descriptors, values, *, subsets=1, compressed=False, edition=4, category=4, **factors):
    """`values` maps a key to one value for each occurrence, or in compressed form each subset."""
    handle = eccodes.codes_bufr_new_from_samples(f"BUFR{edition}")
    try:
        header = {
            "masterTablesVersionNumber": 33,
            "localTablesVersionNumber": 0,
            "dataCategory": category,
            "numberOfSubsets": subsets,
            "compressedData": int(compressed),
        }
        for key, value in header.items():
            eccodes.codes_set(handle, key, value)
        for name, numbers in factors.items():
            eccodes.codes_set_array(handle, _FACTORS[name], numbers)
        eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
        for key, given in values.items():
            given = given if isinstance(given, list) else [given] * subsets
            if compressed:
                numbers = given if isinstance(given[0], str) else np.array(given, float)
                eccodes.codes_set_array(handle, key if "#" in key else f"#1#{key}", numbers)
                continue
            for rank, value in enumerate(given, 1):
                value = value if isinstance(value, str) else float(value)
                eccodes.codes_set(handle, key if "#" in key else f"#{rank}#{key}", value)
        eccodes.codes_set(handle, "pack", 1)
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def amdar(flight, minute, height, **options):
    """One report in template 311001."""
    values = {"aircraftFlightNumber": flight, **DATE, "minute": minute, "height": height}
    return encode([311001], values, **options)
