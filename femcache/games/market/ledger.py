"""The accounts of the content market."""

from dataclasses import dataclass, field

import numpy as np

from femcache.games.population.estimates import Estimate

CREDITS = ("income", "sharing_received")
DEBITS = ("sharing_paid", "placement", "staleness")
CASES = ("have", "buy", "fetch")


@dataclass(frozen=True, eq=False)
class Ledger:
    """What a market did. `ledger[name]` is an array by epoch, content and provider.

    The credits are `income` and `sharing_received`, the debits `sharing_paid`, `placement` and
    `staleness`, and `utility` is their balance. `have`, `buy` and `fetch` split `requests` by the
    chances of the three cases. `price` is the mean over the epoch, `storage` the cached
    fraction at its end, and `peer` the provider that it buys from.

    Attributes:
        entries: Those arrays by name, without `utility`.
        popularity: By epoch and content, as the requests showed it.
        timeliness: Likewise.
        planning_seconds: The processor time that the strategy took to choose its policies.
    """

    entries: dict[str, np.ndarray] = field(repr=False)
    popularity: np.ndarray = field(repr=False)
    timeliness: np.ndarray = field(repr=False)
    planning_seconds: float

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "utility":
            gained, lost = (np.sum([self[k] for k in side], axis=0) for side in (CREDITS, DEBITS))
            return gained - lost
        return self.entries[name]

    def per_provider(self, name: str) -> Estimate:
        """Sum an entry over the contents, and average it over epochs and providers.

        Args:
            name: The entry, such as "utility".

        Returns:
            The mean, with an error that takes the providers as independent.
        """
        return Estimate.of(self[name].sum(axis=1).mean(axis=0))
