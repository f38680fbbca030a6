"""The Gymnasium environment's pace, beside mosaik's: python benchmarks/environment.py"""

import tempfile
import time

import numpy as np

import heatlab

KEYS = {"days": 60, "controllers": ["thermostat"]}
STEPS = 60 * 288


def main() -> None:
    """Print steps a second of processor time, with forecasts and the reset included."""
    env, actions = heatlab.make_env("demo", KEYS), np.random.default_rng(1).random(STEPS) < 0.05
    began_s = time.process_time()
    env.reset()
    for action in actions.tolist():
        env.step(action)
    env_s = time.process_time() - began_s
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.process_time()
        heatlab.run("demo", KEYS, out=folder, progress=False)
        run_s = time.process_time() - began_s
    print(f"environment: {STEPS / env_s:,.0f} steps a second, on synthetic data")
    print(f"that is {run_s / env_s:.0f} times the pace of a thermostat's run")
    for scenario, count in (("home", None), ("home", 1000), ("demo", 1000)):
        env = heatlab.make_env(scenario, {"days": 1, "controllers": ["thermostat"]}, num_envs=count)
        env.action_space.seed(1)
        hourly = [env.action_space.sample() for _ in range(24)]
        for _ in range(2):  # the first day loads libraries
            began_s = time.process_time()
            env.reset()
            for step in range(288):
                env.step(hourly[step // 12])
        pace = 288 * (count or 1) / (time.process_time() - began_s)
        print(f"{scenario}, {count or 1} at once: {pace:,.0f} steps a second in all")


if __name__ == "__main__":
    main()
