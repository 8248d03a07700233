"""Random streams: the same stream at two points gives common random numbers."""

import secrets
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pyrsm.errors import whole_number

FIRST_SPARE_STREAM = 2**31  # a search's streams from here on are those of runs that its method did not ask for


class Purpose(IntEnum):
    """Streams of different purposes are independent, which keeps the final estimate honest."""

    SEARCH = 0
    FINAL = 1
    START = 2
    EVALUATE = 3
    METHOD = 4
    SAMPLE = 5


class Stream(NamedTuple):
    """Names the random numbers of one run."""

    seed: int
    purpose: Purpose
    number: int

    def entropy(self, simulation: int = 0) -> np.random.SeedSequence:
        """Each simulation in a model draws from its own part of the stream."""
        return np.random.SeedSequence(self.seed, spawn_key=(int(self.purpose), self.number, simulation))

    def __str__(self) -> str:
        return f"{self.purpose.name.lower()} stream {self.number} of seed {self.seed}"


def choose_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, least=0)
