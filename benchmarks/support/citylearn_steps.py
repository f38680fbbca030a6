"""Run by `fleet_speed.py` in CityLearn's own environment: prints its home-steps a second."""

import json
import sys
import time

import citylearn
import numpy as np
from citylearn.citylearn import CityLearnEnv

STEPS = 240

if __name__ == "__main__":
    env = CityLearnEnv(sys.argv[1], central_agent=True)
    env.reset()
    idle = [np.zeros(space.shape).tolist() for space in env.action_space]
    began_s = time.process_time()
    for _ in range(STEPS):
        env.step(idle)
    pace = STEPS * len(env.buildings) / (time.process_time() - began_s)
    print(json.dumps({"version": citylearn.__version__, "homes": len(env.buildings), "pace": pace}))
