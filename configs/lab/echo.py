class Echo:
    """Tells each neighbour its own value, exaggerated."""

    listens = True

    def __init__(self, gain):
        self.gain = gain

    def tell(self, view, neighbour):
        return self.gain * view.honest.get(neighbour, view.own)
