"""Random streams are named by what they are for, never by who runs them, so threads and workers change nothing."""

from hashlib import blake2b


def derive(*purpose: object) -> int:
    return int.from_bytes(blake2b(repr(purpose).encode(), digest_size=8).digest(), "little")
