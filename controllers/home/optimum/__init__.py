"""The best in hindsight for a home, which is the yardstick of the savings share."""
