"""What the layer has to know before twinboot can run. Nothing here needs BitBake."""

BBIMPORTS = ["machine", "project"]


class Refusal(Exception):
    """A mistake in the user's settings. Its text says what to do."""
