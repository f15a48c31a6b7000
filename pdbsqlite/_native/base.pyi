from collections.abc import Callable

class Watch:
    def __init__(self, check: Callable[[], None]) -> None: ...
