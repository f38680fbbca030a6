"""Small studies for tests, with a controller that says where and when it ran."""

import json
import tempfile
from pathlib import Path

from running import hourly_data, saved
from waiting import eventually

from heatlab.scenarios.study.cases import plan
from heatlab.scenarios.study.folder import StudyFolder
from heatlab.scenarios.study.scheduler import opened

PROBE = """
import json, os, signal, time
from pathlib import Path
import heatlab
from tuning.edge import edge_c

class Probe(heatlab.Controller):
    def __init__(self, briefing, watch, tag=0):
        super().__init__(briefing)
        self.watch, self.tag, self.began = Path(watch), tag, False

    def act(self, observation):
        if not self.began:
            self.began = True
            print("a controller may print")
            entry = {"tag": self.tag, "pid": os.getpid(), "parent": os.getppid(), "file": __file__}
            with open(self.watch / "log", "a") as log:
                log.write(json.dumps(entry) + "\\n")
            while (self.watch / f"hold-{self.tag}").exists():
                time.sleep(0.02)
            if (self.watch / f"raise-{self.tag}").exists():
                raise ValueError("<no> good")
            if (self.watch / f"die-{self.tag}").exists():
                os.kill(os.getpid(), signal.SIGKILL)
        return observation.measured_c < edge_c() + self.tag / 10
"""
EDGE = """
from pathlib import Path

def edge_c():
    return float((Path(__file__).parent / "data" / "edge.txt").read_text())
"""
BASE = """
start = 2024-12-02T00:00:00Z
days = 0.1
controllers = ["thermostat", "probe"]
prices.file = "winter.csv"
weather.file = "winter.csv"

[controller.probe]
type = "probe.py:Probe"
watch = '{watch}'
"""
TAGS = '[grid]\n"controller.probe.tag" = [1, 2, 3, 4]'


class Lab:
    """A user's folder, and another in which the probe keeps its log and looks for orders."""

    def __init__(self, root):
        self.home, self.watch, self.out = root / "home", root / "watch", root / "out"
        self.file = self.home / "study.toml"
        self.watch.mkdir()
        (self.home / "tuning" / "data").mkdir(parents=True)
        (self.home / "tuning" / "data" / "edge.txt").write_text("20.6")
        (self.home / "tuning" / "edge.py").write_text(EDGE)
        (self.home / "probe.py").write_text(PROBE)
        (self.home / "base.toml").write_text(BASE.format(watch=self.watch))
        saved(hourly_data(), self.home / "winter.csv")
        self.write(TAGS)

    def write(self, text):
        """Make this the study, on the base scenario."""
        self.file.write_text(f'scenario = "base.toml"\n{text}\n', "utf-8")
        return self.file

    def plan(self, text=None, overrides=None):
        """Return the manifest, having run nothing."""
        with tempfile.TemporaryDirectory() as staged:
            file = self.file if text is None else self.write(text)
            return plan(file, overrides or {}, StudyFolder(Path(staged)))

    def log(self):
        """Return an entry for each time that the probe began to run."""
        path = self.watch / "log"
        return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []

    def tags(self):
        return sorted(entry["tag"] for entry in self.log())

    def when_running(self, tag):
        """Wait for the probe with this tag, and return its entry."""
        return eventually(lambda: next((e for e in self.log() if e["tag"] == tag), None))


def laid_out_in(file, out=None):
    """Return the folder of a study that is cut short before its first case runs."""
    with opened(file, {}, out) as (folder, _):
        return folder.path
