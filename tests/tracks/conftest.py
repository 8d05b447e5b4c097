import pytest


@pytest.fixture(scope="session")
def few(traffic):
    """Six simulated vehicles, placed on US-101's clock so that a file may lack its site."""
    rows = traffic[traffic.Vehicle_ID.isin(traffic.Vehicle_ID.unique()[-30:-24])]
    clock = 1118846978900 + 100 * rows.Frame_ID
    return rows.assign(Global_Time=clock, Location="us-101", Total_Frames=1156).reset_index(
        drop=True
    )
