import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ltgl_torch.data import make_change_point


@pytest.fixture(scope="session")
def data():
    return make_change_point(6, 3, 80, random_state=0)


@pytest.fixture(scope="session")
def X(data):
    data.X.setflags(write=False)
    return data.X


@pytest.fixture
def read_events():
    return lambda run: EventAccumulator(str(run)).Reload()
