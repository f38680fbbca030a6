"""The learner as it was published."""
