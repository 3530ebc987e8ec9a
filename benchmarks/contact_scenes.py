"""Three MuJoCo scenes, each with a random start and a script of what happens in it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Scene(NamedTuple):
    name: str
    xml: str
    limits: int  # the slots for limits
    contacts: int  # and for contacts
    dim: int
    act: Callable  # (data, the share of the episode that has passed, a random generator)


def _model(dim, friction, bodies, rest=""):
    return f"""
    <mujoco>
      <option timestep="0.005" cone="elliptic" jacobian="dense"/>
      <default>
        <geom condim="{dim}" friction="{friction}" margin="0.002"/>
        <joint margin="0.02"/>
      </default>
      <worldbody><geom type="plane" size="5 5 0.1"/>{bodies}</worldbody>
      {rest}
    </mujoco>"""


def _free(position, geom):
    return f'<body pos="{position}"><freejoint/><geom {geom}/></body>'


def _shove(data, time, rng):
    """The boxes land askew. Then the lowest is pushed, and the others ride on it or slip."""
    if time == 0:
        data.qvel[:] = rng.normal(size=18) * np.tile([0.1, 0.1, 0, 0.3, 0.3, 1], 3)
    if time == 0.25:
        data.xfrc_applied[1, :2] = rng.uniform(30, 45) * np.array([1, rng.uniform(-0.5, 0.5)])
    if time in (0.3125, 0.5625):
        data.xfrc_applied[1] = 0
    if time == 0.5:
        data.xfrc_applied[2, [1, 5]] = rng.uniform(10, 16), rng.uniform(-1, 1)


_BOXES = "".join(
    _free(f"0 0 {height}", f'type="box" size="{size} 0.05" mass="{mass}"')
    for height, size, mass in [
        (0.06, "0.2 0.16", 3),
        (0.18, "0.14 0.12", 1.5),
        (0.3, "0.08 0.1", 0.5),
    ]
)


def _grasp(data, time, rng):
    """The hand comes down, closes on a ball, lifts it to the shoulder's limit, and lets go."""
    if time == 0:
        data.qpos[5:7] += rng.uniform(-0.008, 0.008, 2)
        data.qpos[0] = -rng.uniform(0.1, 0.3)
    shoulder = np.interp(time, [0, 0.15, 0.35, 0.6], [-0.2, 0, 0, -0.8])
    wrist = np.interp(time, [0.5, 0.7], [0, 1.0])
    data.ctrl[:] = shoulder, 0, wrist, 0.05 * (0.25 < time < 0.85)


def _finger(side):
    return f"""
    <body pos="0 {0.06 * side} -0.06">
      <joint name="finger{side}" type="slide" axis="0 {-side} 0" range="0 0.04" damping="10"/>
      <geom type="box" size="0.025 0.008 0.03" mass="0.1"/>
    </body>"""


_LINK = 'type="capsule" size="0.02" contype="0" conaffinity="0"'
_HINGE = 'axis="0 1 0" armature="0.05" damping="4"'
_ARM = f"""
    <body pos="0 0 0.3" gravcomp="1">
      <joint name="shoulder" {_HINGE} range="-30 20"/>
      <geom {_LINK} fromto="0 0 0 0.3 0 0" mass="1"/>
      <body pos="0.3 0 0" gravcomp="1">
        <joint name="elbow" {_HINGE} range="-45 1"/>
        <geom {_LINK} fromto="0 0 0 0.2 0 -0.1" mass="0.6"/>
        <body pos="0.2 0 -0.19" gravcomp="1">
          <joint name="wrist" {_HINGE} range="-40 40"/>
          <geom {_LINK} fromto="0 -0.06 0 0 0.06 0" mass="0.3"/>
          {_finger(1)}{_finger(-1)}
        </body>
      </body>
    </body>
    {_free("0.5 0 0.035", 'type="sphere" size="0.035" mass="0.15"')}"""
_DRIVES = """
    <equality><joint joint1="finger1" joint2="finger-1"/></equality>
    <actuator>
      <position joint="shoulder" kp="80"/><position joint="elbow" kp="80"/>
      <position joint="wrist" kp="40"/><position joint="finger1" kp="400"/>
    </actuator>"""


def _roll(data, time, rng):
    """The balls are sent at each other with spin, and roll until they stop."""
    if time == 0:
        velocities = data.qvel.reshape(4, 6)
        velocities[:, :2] = -data.qpos.reshape(4, 7)[:, :2] * rng.uniform(2, 6, (4, 2))
        velocities[:, 3:] = 10 * rng.normal(size=(4, 3))


_BALLS = "".join(
    _free(f"{x} {y} {radius}", f'type="sphere" size="{radius}"')
    for x, y, radius in [(0.2, 0, 0.05), (-0.2, 0.03, 0.04), (0.02, 0.2, 0.06), (0, -0.2, 0.05)]
)

SCENES = [
    Scene("A stack of three boxes", _model(3, "0.5", _BOXES), 0, 20, 3, _shove),
    Scene("An arm that grasps", _model(4, "1 0.01", _ARM, _DRIVES), 5, 6, 4, _grasp),
    Scene("Four rolling balls", _model(6, "0.6 0.004 0.001", _BALLS), 0, 9, 6, _roll),
]
