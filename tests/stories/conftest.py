import pytest

from tests.stories.parcels import Carrier, SavedCarrier


@pytest.fixture
def engine():
    return "local"


@pytest.fixture(scope="session")
def saved_carriers():
    return {}


@pytest.fixture
def daily(saved_carriers, tmp_path_factory, engine):
    """A table that has been checked up to yesterday."""
    if engine not in saved_carriers:
        saved_carriers[engine] = SavedCarrier(tmp_path_factory.mktemp("parcels"), engine)
    yield saved_carriers[engine].restored()
    saved_carriers[engine].carrier.close()


@pytest.fixture
def carrier(tmp_path, engine):
    """An empty database."""
    made = Carrier(tmp_path, engine)
    yield made
    made.close()
