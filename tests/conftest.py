import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import models

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("UNDERREACH_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def slicot():
    if not os.environ.get("UNDERREACH_MODELS"):
        pytest.skip("set UNDERREACH_MODELS to the folder of building.mat, iss.mat and heat.mat")
    return models.slicot
