import pytest

from fountain.format.repair_file import layout as archive_layout
from support.archives import fountain, make_tree, snapshot


@pytest.fixture(autouse=True)
def _in_an_empty_folder(here):
    pass


@pytest.fixture
def photos(here):
    """A protected tree, photos/ with photos.repair, and how it first was."""
    make_tree("photos")
    fountain("protect", "photos")
    return snapshot("photos")


@pytest.fixture
def short_stripes(monkeypatch):
    """Many stripes in a small archive."""
    monkeypatch.setattr(archive_layout, "MAX_K", 4096)


@pytest.fixture
def small_groups(monkeypatch):
    """At 10%, groups of about 3 MB: two stripes of the column code, from lanes of small slices."""
    monkeypatch.setattr(archive_layout, "MAX_K", 800)
    monkeypatch.setattr("fountain.trees.stored.stripe_passes._STRIPE_MEMORY", range(450_000, 0))
    monkeypatch.setattr("fountain.trees.protecting.lanes._SLICE_BYTES", 0)
    monkeypatch.setattr("fountain.trees.protecting.lanes._LEAST_SLICE", 8)
