"""`heatlab fetch plants`, and the published houses where they are installed."""

import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from running import command_here

import heatlab
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.plants import published

FILES = {"LICENSE": b"Use it.", "models/house.fmu": b"A house."}
HOUSES = ["swiss-house", "radiator-house", "slab-house", "tank-house", "bungalow"]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A stand-in for a repository, laid out as GitHub serves it."""
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
    source = published.Source("some/one", "c0ffee", "a licence", sums)
    monkeypatch.setattr(published, "SOURCES", {"theirs": source})
    monkeypatch.setenv("HEATLAB_PLANTS", str(tmp_path / "plants"))
    folder = tmp_path / "site/some/one/c0ffee"
    (folder / "models").mkdir(parents=True)
    for name, content in FILES.items():
        (folder / name).write_bytes(content)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("HEATLAB_GITHUB_URL", f"http://127.0.0.1:{server.server_port}")
        yield folder
        server.shutdown()


def installed():
    return {path.name: path.read_bytes() for path in published.plants_folder().glob("theirs/*")}


@pytest.mark.parametrize("from_clone", [False, True])
def test_a_model_comes_with_its_licence_and_only_once(clone, from_clone):
    done = command_here("fetch", "plants", *["--from", clone] * from_clone)
    assert "some/one, under a licence" in done.stdout
    assert installed() == {"LICENSE": b"Use it.", "house.fmu": b"A house."}
    (clone / "models/house.fmu").unlink()
    assert command_here("fetch", "plants").returncode == 0


@pytest.mark.parametrize(
    ("from_clone", "message"), [(False, "its SHA-256 differs"), (True, "at commit c0ffee")]
)
def test_another_file_than_the_published_one_is_not_installed(clone, from_clone, message):
    (clone / "models/house.fmu").write_bytes(b"A shed.")
    done = command_here("fetch", "plants", *["--from", clone] * from_clone)
    assert done.returncode and message in done.stderr
    assert "house.fmu" not in installed()


def test_a_damaged_model_is_refused_and_fetched_again(clone):
    command_here("fetch", "plants")
    published.model_file("theirs/house.fmu").write_bytes(b"A ho")
    with pytest.raises(heatlab.InputError, match=r"differs .* heatlab fetch plants"):
        published.model_file("theirs/house.fmu")
    command_here("fetch", "plants")
    assert installed()["house.fmu"] == b"A house."


def test_slips_in_the_command_are_named(clone, tmp_path):
    (tmp_path / "empty").mkdir()
    assert "did you mean theirs" in command_here("fetch", "plants", "their").stderr
    assert "is no folder" in command_here("fetch", "plants", "--from", tmp_path / "none").stderr
    assert "no model of" in command_here("fetch", "plants", "--from", tmp_path / "empty").stderr


@pytest.mark.parametrize("house", HOUSES)
def test_a_house_that_is_not_installed_names_the_command(house, tmp_path, monkeypatch):
    monkeypatch.setenv("HEATLAB_PLANTS", str(tmp_path))
    done = command_here("run", house, "--set=days=1", "--out", tmp_path / "run")
    assert done.returncode == 2
    assert "is not installed. Get it with: heatlab fetch plants" in done.stderr


class Rough(heatlab.Controller):
    """Asks for the least or the most of everything, at random."""

    def __init__(self, briefing):
        self.actions, self.random = briefing.home.actions, np.random.default_rng(0)

    def act(self, observation):
        return {name: float(self.random.choice(ends)) for name, ends in self.actions.items()}


@pytest.mark.parametrize("house", HOUSES)
def test_a_published_house_bears_rough_requests(house):
    try:
        published.model_file(load_scenario(find(house), {}).home.plant_settings["published"])
    except heatlab.InputError as error:
        pytest.skip(str(error))
    steering = "setpoint" if house == "bungalow" else "power"
    inputs = inputs_of(house, {"days": 0.25, "home.heat_pump.steering": steering})
    rows = roll_out(inputs, Rough(inputs.scenario.briefing()))
    assert rows["power_w"].std() > 100
    assert rows["indoor_c"].between(17, 27).all()
