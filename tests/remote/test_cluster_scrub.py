"""scrub, and protect and verify of one archive, on a real Dask scheduler."""

from pathlib import Path

from fountain import protect
from support.archives import decay, make_tree, noise, rot, snapshot
from support.command import fountain, make_file


def test_workers_scrub_while_the_client_keeps_the_round(true_rot, cluster):
    photos = snapshot(make_tree("photos"))
    fountain("protect", "photos")
    make_file("data", 50_000)
    fountain("encode", "data")
    chunk = sorted(Path("chunks").iterdir())[0]
    good = chunk.read_bytes()
    rot(chunk, 1000)
    decay("photos/big.bin", 1_999_000)

    on_cluster = ("--cluster", cluster.address)
    apart = {"XDG_STATE_HOME": str(Path("state").absolute())}  # or scrub would know of the rot
    (split,) = fountain("verify", "photos.repair", "--json", *on_cluster, code=1, env=apart).sets
    assert split == fountain("verify", "photos.repair", "--json", code=1, env=apart).sets[0]

    scrub = ("scrub", "photos.repair", "chunks", "--share", "50", "--repair", "-q", *on_cluster)
    said = [fountain(*scrub).err for _ in range(2)]
    assert chunk.name in said[0] and "big.bin" not in said[0] and "big.bin.damaged" in said[1]
    assert (snapshot("photos"), chunk.read_bytes()) == (photos, good)


def test_workers_encode_the_groups_of_an_archive(cluster, here, monkeypatch):
    monkeypatch.setattr("fountain.trees.stored.stripe_passes._STRIPE_MEMORY", range(0))
    Path("lib").mkdir()
    for number in range(100):
        Path(f"lib/{number}").write_bytes(noise(1_000_000, number))
    protect("lib", "alone.repair", set_id=1)
    monkeypatch.delattr("fountain.trees.protecting.group_encoder.GroupEncoder.encode")
    assert protect("lib", set_id=1, cluster=cluster.address).output == "lib.repair"
    assert Path("lib.repair").read_bytes() == Path("alone.repair").read_bytes()
    fountain("protect", "lib", "--update", "--cluster", cluster.address)
