import pytest

from lumigrad.geant4 import session


@pytest.fixture(scope="session")
def geant4():
    if not session.installed():
        pytest.skip("the geant4 extra is not installed")
    with session.Geant4() as running:
        yield running
