"""What the demos of Cui et al. share."""

from dataclasses import replace

from femcache.demand import zipf_shares
from femcache.games.tiers import Game, read_game

PAPER = read_game("tiers-paper")
STEPS = (500, 1000, 1500, 2000, 2500)


def by_cache(small: bool, extra: int) -> dict[float, Game]:
    """The paper's game by the second tier's cache, the first tier's being `extra` files larger."""
    sizes = (15, 95) if small else (5, 15, 35, 55, 75, 95, 135, 175)
    return {size: replace(PAPER, caches=(size + extra, size)) for size in sizes}


def by_exponent(small: bool, caches: tuple[int, int]) -> dict[float, Game]:
    """The paper's game by the Zipf exponent."""
    exponents = (0.4, 1.0) if small else (0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.25, 1.5)
    return {
        exponent: replace(PAPER, popularity=zipf_shares(PAPER.files, exponent), caches=caches)
        for exponent in exponents
    }
