"""`forestep ros2` against a plant node, on real rclpy. Each trial of ros2_plant.py runs in
namespaces of its own, where loopback is the only network and no memory is shared."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from connected import CASES
from support import ROOT, needs, run

pytestmark = [pytest.mark.outside, needs("unshare", "ip")]
ISOLATED = [
    *("unshare", "--map-root-user", "--net", "--mount", "--ipc", "--pid", "--kill-child"),
    *("sh", "-ec", 'ip link set lo up; mount -t tmpfs none /dev/shm; exec "$@"', "sh"),
]


@pytest.fixture(scope="module", autouse=True)
def ros_and_a_namespace():
    if not importlib.util.find_spec("rclpy"):
        pytest.skip("not installed: rclpy")
    tried = subprocess.run([*ISOLATED, "true"], capture_output=True, text=True)
    if tried.returncode:
        pytest.skip(f"no network namespace can be made: {tried.stderr.strip()}")


@pytest.mark.parametrize(
    ("trial", "name"),
    [
        *(("loop", name) for name in CASES),
        ("faults", "tank"),
        ("silence", "tank"),
        ("gaps", "pipe"),
        ("clocked", "tank"),
        ("wrong_starts", "mixer"),
    ],
)
def test_node(trial, name, tmp_path):
    paths = [str(ROOT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_HOME": str(tmp_path),
    }
    plant, folder = Path(__file__).with_name("ros2_plant.py"), CASES[name]().controller().folder
    run(*ISOLATED, sys.executable, plant, trial, name, folder, env=environment, timeout=300)
