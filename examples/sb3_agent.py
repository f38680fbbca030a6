"""Train PPO from Stable-Baselines3 on one winter, and score it beside mabrl on the next.

    pip install stable-baselines3
    python examples/sb3_agent.py [DECISIONS_TO_TRAIN_ON DAYS_TO_SCORE]

Prices and weather are synthetic.
"""

import sys

import gymnasium
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import heatlab

TRAINING = {"start": "2023-11-01", "days": 120}


def scaled(features):
    """Boil 126 raw features down to nine of about unit size, which PPO learns from far sooner."""
    indoor_c, mean_c, outdoor_c, prices = *features[:3], features[6:30]
    dearer = [
        (prices[first:end].mean() - prices[0]) / 20 for first, end in [(1, 2), (2, 4), (4, 8)]
    ]
    state = [(indoor_c - 21.5) / 1.5, (mean_c - 21.5) / 1.5, outdoor_c / 5 - 1, features[3] / 200]
    level = [prices[0] / 40 - 2.5, (prices[:16].mean() - prices[0]) / 20]
    return np.clip([*state, *level, *dearer], -5, 5).astype(np.float32)


class HalfHours(gymnasium.Wrapper):
    """Holds each action for six steps, in episodes of four days from anywhere in that winter."""

    def __init__(self):
        super().__init__(heatlab.make_env("demo", TRAINING, options={"start": "random", "days": 4}))
        self.observation_space = gymnasium.spaces.Box(-5, 5, (9,), np.float32)

    def reset(self, **keywords):
        features, info = self.env.reset(**keywords)
        return scaled(features), info

    def step(self, action):
        features, rewards_eur, _, truncated, _ = zip(
            *(self.env.step(action) for _ in range(6)), strict=True
        )
        return scaled(features[-1]), 10 * sum(rewards_eur), False, truncated[-1], {}


class Agent(heatlab.Policy):
    """Asks the trained model each half-hour."""

    half_hour = action = None

    def choose(self, features):
        if features[5] // 2 != self.half_hour:
            self.half_hour = features[5] // 2
            self.action = int(model.predict(scaled(features), deterministic=True)[0])
        return self.action


if __name__ == "__main__":
    decisions, days = map(float, sys.argv[1:] or (200_000, 30))
    envs = make_vec_env(HalfHours, 8, seed=1)
    steps = min(256, int(decisions) // 8)
    model = PPO("MlpPolicy", envs, 1e-3, steps, batch_size=steps, n_epochs=5, gamma=0.98, seed=1)
    model.learn(decisions)

    controllers = ["thermostat", Agent, "mabrl", "optimum"]
    result = heatlab.run("demo", {"start": "2024-12-01", "days": days, "controllers": controllers})
    columns = ["cost_eur", "savings_share", "too_cold_kh", "starts_per_day"]
    print(result.scores()[columns].round(2).to_string())
    print(f"On synthetic data. Report: {result.path / 'report.html'}")
