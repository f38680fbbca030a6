"""Proving what a live lab saves: an estimate from its twin, and a randomised trial."""
