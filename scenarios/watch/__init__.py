"""The status page of a live lab, and its server."""
