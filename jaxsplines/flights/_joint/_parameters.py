"""The joint estimator's parameters."""

import json
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._numerics._arrays import Checked
from ._network import Network


class JointParameters(eqx.Module):
    """What the joint estimator believes about flight. Every leaf is differentiable.

    Seven positive numbers set the model, and a small network scales them for each stretch of a
    flight. They are fitted together, so refit after changing one.

    **Attributes:**

    - `climb_sd`, `climb_timescale`: how far, m/s, and for how long, s, vertical speed strays from
      its local mean.
    - `airspeed_sd`, `airspeed_timescale`: the same for airspeed.
    - `height_sd`: the error of a reported height, m.
    - `position_sd`: the error of a reported position before it is rounded, m.
    - `heading_timescale`: the time, s, over which the heading is averaged when positions are
      rounded to 0.01 degree.
    - `network`: the network's weights. Their layout is private.
    """

    climb_sd: Float[Array, ""] | Checked
    climb_timescale: Float[Array, ""] | Checked
    airspeed_sd: Float[Array, ""] | Checked
    airspeed_timescale: Float[Array, ""] | Checked
    height_sd: Float[Array, ""] | Checked
    position_sd: Float[Array, ""] | Checked
    heading_timescale: Float[Array, ""] | Checked
    network: Network

    @classmethod
    def default(cls) -> "JointParameters":
        """The fitted parameters that ship with the package."""
        return jax.device_put(shipped_parameters())

    @classmethod
    def untrained(cls, key: PRNGKeyArray) -> "JointParameters":
        """Round figures and a network that adjusts nothing: the start of a fit from scratch.

        **Arguments:**

        - `key`: draws the network's inner weights, which have no effect until it is trained.
        """
        figures = (4.0, 80.0, 25.0, 400.0, 4.0, 60.0, 15.0)
        return cls(
            *(jnp.asarray(figure, float) for figure in figures), network=Network.neutral(key)
        )


SCALARS = tuple(field.name for field in fields(JointParameters) if field.name != "network")


@cache
def shipped_parameters() -> JointParameters:
    """The defaults as NumPy arrays, which suit every precision and device."""
    stored = json.loads(Path(__file__).with_name("defaults.json").read_text())
    weights: Any = {name: np.asarray(rows) for name, rows in stored["network"].items()}
    scalars: Any = {name: np.asarray(stored[name]) for name in SCALARS}
    return JointParameters(**scalars, network=Network(**weights))
