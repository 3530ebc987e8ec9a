"""The manual's MuJoCo recipe, as printed, agrees with `mj_step` or refuses the model."""

import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import sppa_jax as sj

os.environ.setdefault("MUJOCO_GL", "disable")
pytestmark = pytest.mark.slow  # those run where the extra `dev` has brought MuJoCo

MANUAL = Path(__file__).parents[2] / "docs/contact.md"
# Every model has six degrees of freedom and the same slots, so that few programs compile.
SLOTS = {"limits": 2, "contacts": 4, "dim": 3}
XML = """
<mujoco>
  <option cone="{cone}" jacobian="{jacobian}" integrator="{integrator}" {option}>{flag}</option>
  <default><geom friction="0.4"/></default>
  <worldbody>
    <geom type="plane" size="9 9 0.1" {floor}/>
    <body name="body" pos="0 0 {height}" {body}>
      {joints}<geom {geom} mass="{mass}"/><site name="site" size="0.2"/>
    </body>
  </worldbody>
  {rest}
</mujoco>"""


def joints(first=""):
    others = '<joint type="slide" axis="0 1 0"/><joint type="slide"/><joint type="ball"/>'
    return f'<joint name="x" type="slide" axis="1 0 0" {first}/>{others}'


def actuator(kind, options):
    return f'<actuator><{kind} joint="x" {options}/></actuator>'


RESTING = {
    **dict.fromkeys(("option", "flag", "body", "rest"), ""),
    "cone": "elliptic",
    "jacobian": "dense",
    "integrator": "Euler",
    "floor": 'margin="0.001"',
    "height": 0.05,
    "joints": joints(),
    "geom": 'type="box" size="0.1 0.08 0.05"',
    "mass": 0.1,
}
TENDON = '<tendon><fixed name="t" {}><joint joint="x" coef="2"/></fixed></tendon>'
FLYING = {
    "no more": {},
    "a free body": {"joints": "<freejoint/>"},
    "damping": {"joints": joints('damping="110"')},
    "explicit damping": {"joints": joints('damping="9"'), "flag": '<flag eulerdamp="disable"/>'},
    "a spring and armature": {"joints": joints('stiffness="30" armature="0.3"')},
    "a damped tendon": {"rest": TENDON.format('damping="5"')},
    "wind": {"option": 'density="50" viscosity="0.1" wind="1 2 0"'},
    "gravity compensation": {"body": 'gravcomp="0.7"'},
    "a filtered servo": {"rest": actuator("position", 'kp="5" kv="1" timeconst="0.01"')},
    "an integrating servo": {"rest": actuator("intvelocity", 'kp="5" actrange="-1 1"')},
    "a delayed motor": {"rest": actuator("motor", 'delay="0.02" nsample="12"')},
    "a sensor": {"rest": '<sensor><accelerometer site="site"/></sensor>', "body": 'gravcomp="2"'},
}
SLOPE = 'gravity="{} 0 -9.81"'
STOP = 'range="-0.05 0.05" margin="0.002"'
MOTOR = actuator("motor", 'gear="0.8"')
SUCTION = '<actuator><adhesion body="body" ctrlrange="0 1" gain="3"/></actuator>'
TOUCHING = {
    "a drop": {"height": 0.08},
    "a wide margin": {"floor": 'margin="0.04"', "height": 0.1},
    "a slope that holds": {"option": SLOPE.format(1)},
    "a heavy body on it": {"option": SLOPE.format(1), "mass": 1e6},
    "a slope that does not": {"option": SLOPE.format(4.5)},
    "a rolling ball": {"option": SLOPE.format(1), "geom": 'size="0.05"'},
    "a conveyor": {"floor": 'margin="0.001" surfacevel="0.3 0.1 0 0 0 0"'},
    "a damped push": {"joints": joints('damping="4"'), "rest": MOTOR},
    "a stiffly damped push": {"joints": joints('damping="110"'), "rest": MOTOR},
    "a servo": {"integrator": "implicitfast", "rest": actuator("velocity", 'kv="1"')},
    "a stop": {"joints": joints(STOP), "rest": MOTOR},
    "a tendon's stop": {"rest": TENDON.format(STOP) + MOTOR},
    "suction": {"option": 'gravity="0 0 5"', "rest": SUCTION},
    "a pendulum": {
        "height": 1,
        "rest": '<equality><connect body1="body" anchor="0.05 0 0.3"/></equality>',
    },
}
REFUSED = {
    "the integrator mjINT_RK4": {"integrator": "RK4"},
    "the integrator mjINT_DISCRETE": {"integrator": "discrete"},
    "sleeping": {"flag": '<flag sleep="enable"/>'},
    "pyramidal": {"cone": "pyramidal"},
    "sparse": {"jacobian": "sparse"},
    "frictionloss": {"joints": joints('frictionloss="1"')},
    "a condim other than 3": {"floor": 'margin="0.001" condim="6"'},
    "adhesive": {"floor": 'margin="0.001" adhesion="1"'},
    "soft .* solref": {"floor": 'margin="0.001" solref="0.2 1"'},
    "bouncing solref": {"floor": 'margin="0.001" solref="-10000 0"'},
    "solimp": {"floor": 'margin="0.001" solimp="0.1 0.5 0.1" priority="1"'},
    "soft": {"rest": '<equality><joint joint1="x" solref="1 1"/></equality>'},
    "8 contacts in 4 slots": {"joints": joints() + '<geom type="box" size="0.2 0.2 0.05"/>'},
}


@pytest.fixture(scope="module")
def mujoco():
    return pytest.importorskip("mujoco")


@pytest.fixture(scope="module")
def both(mujoco):
    """A function that gives the data after the recipe, and after as many of MuJoCo's steps."""
    names = {"jax": jax, "sj": sj}
    exec(re.search(r"^```py\n(.*?)^```", MANUAL.read_text("utf-8"), re.M | re.S)[1], names)

    def run(changes, frames, velocity=0):
        model = mujoco.MjModel.from_xml_string(XML.format(**RESTING | changes))
        ours, theirs = mujoco.MjData(model), mujoco.MjData(model)
        for data in (ours, theirs):
            data.ctrl[:], data.qvel[:] = 1, velocity
        names["simulate"](model, ours, frames, **SLOTS)
        mujoco.mj_step(model, theirs, frames)
        return ours, theirs

    return run


@pytest.mark.parametrize("integrator", ["Euler", "implicit", "implicitfast"])
@pytest.mark.parametrize("name", FLYING)
def test_without_constraints_the_state_is_mujocos(both, name, integrator):
    changes = FLYING[name] | {"height": 50, "integrator": integrator}
    ours, theirs = both(changes, 40, velocity=[1, -2, 0.5, 3, 2, -4])
    for field in ("time", "qpos", "qvel", "act", "history", "sensordata"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-12)


@pytest.mark.parametrize("name", TOUCHING)
def test_with_constraints_the_motion_is_mujocos_but_for_its_softness(both, name):
    ours, theirs = both(TOUCHING[name], 250)
    np.testing.assert_allclose(ours.qpos, theirs.qpos, rtol=0.05, atol=0.006)


def test_sensors_feel_our_reactions(both):
    sensors = '<sensor><touch site="site"/><accelerometer site="site"/></sensor>'
    ours, theirs = both({"rest": sensors}, 250)
    np.testing.assert_allclose(ours.sensordata, theirs.sensordata, atol=1e-3)
    np.testing.assert_allclose(ours.sensordata, [0.981, 0, 0, 9.81], atol=1e-3)


def test_a_stop_holds_a_damped_joint(both):
    """The reaction must allow for the integrator's damping, or the stop yields."""
    stop = joints('range="-1 0.001" margin="0.002" damping="500"')
    ours, _ = both({"joints": stop, "height": 50, "rest": actuator("motor", 'gear="500"')}, 5)
    assert ours.qpos[0] == pytest.approx(0.001, abs=1e-5)


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(both, cause):
    with pytest.raises(ValueError, match=f"Cannot simulate .*{cause}"):
        both(REFUSED[cause], 2)
