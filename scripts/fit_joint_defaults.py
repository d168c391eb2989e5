"""Fit the joint estimator's shipped parameters: python -m scripts.fit_joint_defaults DATA_FOLDER

The folder holds `truth/` and `tracks/`, as bench/known_answers.py says. The fit starts from the
parameters of release 0.1.0, which saw only the Paris legs that are not held out.
"""

import argparse
from pathlib import Path

import numpy as np

from jaxsplines.reports import load_parameters, save_parameters

from .joint_recipe.fitting import fit_defaults

ROOT = Path(__file__).parents[1]
START = ROOT / "tests" / "released" / "joint-parameters-1" / "parameters.json"
DEFAULTS = ROOT / "jaxsplines" / "flights" / "_joint" / "defaults.json"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=DEFAULTS)
    parser.add_argument(
        "--without-amsterdam",
        type=Path,
        default=ROOT / "bench" / "without-amsterdam.json",
        help="where to write the first stage's parameters, for bench/accuracy.py to score",
    )
    parser.add_argument("--steps", type=int, default=4500, help="of the first stage")
    options = parser.parse_args()
    fits = fit_defaults(options.data, load_parameters(START), options.steps)
    for fit, path in zip(fits, (options.without_amsterdam, options.output), strict=True):
        save_parameters(fit.parameters, path)
        parts = np.array_split(np.asarray(fit.losses), min(10, len(fit.losses)))
        print(f"Wrote {path}. Losses:", *(f"{part.mean():.3f}" for part in parts), flush=True)


if __name__ == "__main__":
    main()
