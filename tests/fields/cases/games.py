"""Games in which agents feel more than a few means, jump or leave.

The answers of those with a horizon are extrapolated central differences, good to 1e-5. That of
`Age` is from its ordinary differential equations, and that of `Offload` from its Markov chain.
"""

import numpy as np

from femcache.models import Agent, Conditional, Density, Jump, Nonlocal, parameter


class Neighbours(Agent):
    """Caches stand along a ring road. Each leans on what those within radio range hold."""

    leaning: float = parameter(
        "Share of the neighbours' storage that a cache relies on.", default=0.8
    )
    reach: float = parameter("Range of the radio, as a share of the road.", default=0.1)

    def controls(self):
        return {"download": (-3.0, 3.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.5 * state.storage}

    def volatility(self, state):
        return {"storage": 0.2}

    def aggregates(self, state, control):
        def heard(here, there):
            return np.exp(
                -((np.sin(np.pi * (here.place - there.place)) / (np.pi * self.reach)) ** 2) / 2
            ) / (2.5 * self.reach)

        return {
            "nearby": Nonlocal(state.storage, "place", kernel=heard),
            "link": Conditional(control.download, "place"),
        }

    def costs(self, state, control, crowd):
        wanted = 0.8 + 0.4 * np.cos(2 * np.pi * state.place) - self.leaning * crowd["nearby"]
        backhaul = control.download * (control.download / 2 + 0.5 * crowd["link"])
        return {"backhaul": backhaul, "misses": 3 * (wanted - state.storage) ** 2}

    def policies(self, state, crowd):
        return {"alone": {"download": 0.8 + 0.4 * np.cos(2 * np.pi * state.place) - state.storage}}


class Hotspot(Agent):
    """Flying caches head for a hotspot. Where they crowd, they interfere, and flying costs more."""

    crowding: float = parameter("Cost of the local density.", default=0.5)

    def controls(self):
        return {"speed": (-4.0, 4.0)}

    def drift(self, state, control, crowd):
        return {"place": control.speed}

    def volatility(self, state):
        return {"place": 0.3}

    def initial_density(self, state):
        return 1.2 + np.cos(np.pi * state.place)

    def aggregates(self, state, control):
        return {"here": Density("place")}

    def costs(self, state, control, crowd):
        return {
            "flight": control.speed**2 / 2 * (1 + 0.5 * crowd["here"]),
            "interference": self.crowding * crowd["here"],
            "distance": 4 * (state.place - 0.7) ** 2,
        }


class Expiry(Agent):
    """A content expires at random. Those behind the crowd buy from it, at a price set by demand."""

    expiry: float = parameter("Rate at which a copy expires.", default=1.0)

    def controls(self):
        return {"download": (0.0, 2.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.3 * state.storage}

    def volatility(self, state):
        return {"storage": 0.25}

    def jumps(self, state, control, crowd):
        return {"expiry": Jump(self.expiry, storage=0.0)}

    def _shortfall(self, state, crowd):
        return np.logaddexp(0, 10 * (crowd["storage"] - state.storage)) / 10

    def aggregates(self, state, control, crowd):
        return {"bought": self._shortfall(state, crowd)}

    def costs(self, state, control, crowd):
        sharing = (1 + 10 * crowd["bought"]) * self._shortfall(state, crowd)
        return {
            "backhaul": control.download**2,
            "misses": 2 * (1 - state.storage) ** 2,
            "sharing": sharing,
        }


class Depletion(Agent):
    """Providers sell from a battery, at a price that supply lowers. An empty one pays to leave."""

    fine: float = parameter("Cost of leaving.", default=0.05)

    def controls(self):
        return {"sell": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"battery": -control.sell}

    def volatility(self, state):
        return {"battery": 0.2}

    def costs(self, state, control, crowd):
        return {"income": -control.sell * (1 - control.sell - 0.8 * crowd["sell"])}

    def exit_cost(self, state, crowd):
        return self.fine

    def terminal_cost(self, state, crowd):
        return self.fine * np.exp(-8 * state.battery)


class Age(Agent):
    """A copy ages until a refresh succeeds. The crowd's attempts collide."""

    energy: float = parameter("Coefficient of the squared rate of attempts.", default=0.25)

    def controls(self):
        return {"attempts": (0.0, 6.0)}

    def drift(self, state, control, crowd):
        return {"age": 1.0}

    def jumps(self, state, control, crowd):
        return {"refresh": Jump(control.attempts / (1 + crowd["attempts"]), age=0.0)}

    def costs(self, state, control, crowd):
        return {"age": state.age, "energy": self.energy * control.attempts**2}


class Offload(Agent):
    """A job joins the local queue of up to 8, or goes to a cloud that slows with its load."""

    price: float = parameter("Price of the cloud.", default=5.0)

    def controls(self):
        return {"offload": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {}

    def switches(self, state, control, crowd):
        return {(n, n + 1): 8 * (1 - control.offload) for n in range(8)} | {
            (n + 1, n): 4.0 for n in range(8)
        }

    def aggregates(self, state, control):
        return {"sent": np.where(state.queue == 8, 1.0, control.offload)}

    def costs(self, state, control, crowd):
        sent = self.aggregates(state, control)["sent"]
        return {"wait": state.queue / 8, "cloud": sent * self.price * (0.8 * crowd["sent"]) ** 2}


class Aversion(Agent):
    """After Almulla, Ferreira and Gomes: v = -sin 2πx, and m = exp(2 sin 2πx) / I₀(2)."""

    def controls(self):
        return {"speed": (-15.0, 15.0)}

    def drift(self, state, control, crowd):
        return {"x": control.speed}

    def volatility(self, state):
        return {"x": 1.0}

    def aggregates(self, state, control):
        return {"m": Density("x")}

    def costs(self, state, control, crowd):
        sine, cosine = np.sin(2 * np.pi * state.x), np.cos(2 * np.pi * state.x)
        reward = 2 * np.pi**2 * (sine - cosine**2) + 2 * sine
        return {"effort": control.speed**2 / 2, "crowding": np.log(crowd["m"]), "place": -reward}
