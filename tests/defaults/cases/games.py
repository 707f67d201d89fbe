"""Small games with known answers. Each docstring says why the answer is what it is."""

import numpy as np

from femcache.models import Agent, Model, Quadratic, parameter


class Simple(Agent):
    """One control, which is the drift of x."""

    least: float = parameter("Least control.", default=0.0)
    most: float = parameter("Greatest control.", default=1.0)
    noise: float = parameter("Volatility of x.", default=0.0)

    def controls(self):
        return {"u": (self.least, self.most)}

    def drift(self, state, control, crowd):
        return {"x": control.u}

    def volatility(self, state):
        return {"x": self.noise}


class Interference(Simple):
    """In any unit, u + 2ū = worth. So u = worth / 3, and the cost is -u²/2."""

    unit: float = parameter("Size of the aggregate for a control of 1.", default=1.0)
    worth: float = parameter("Worth of x at the horizon.", default=0.9)

    def aggregates(self, state, control):
        return {"interference": self.unit * control.u}

    def costs(self, state, control, crowd):
        return {"power": control.u * (control.u / 2 + 2 * crowd["interference"] / self.unit)}

    def terminal_cost(self, state, crowd):
        return -self.worth * (state.x - 0.3)


class Congestion(Interference):
    """The same game, through the crowd's mean control."""

    def costs(self, state, control, crowd):
        return {"power": control.u * (control.u / 2 + 2 * crowd["u"])}


class InterferenceModel(Model):
    """The same game as a model, with a worth of 0.6."""

    unit: float = parameter("Size of the aggregate for a control of 1.", default=1.0)

    def drift(self, state):
        return 0.0, 1.0

    def extra_aggregates(self, state, control, crowd, mean):
        return {"interference": self.unit * mean(control)}

    def control_cost(self, state, crowd):
        return Quadratic(linear=2 * crowd["interference"] / self.unit, curvature=1.0)

    def state_costs(self, state, crowd):
        return {}

    def terminal_cost(self, state):
        return -0.6 * (state.storage - 0.3)


class Overflow(Simple):
    """Download at full speed until t = 1/2, and then stop. Nobody comes near the penalty."""

    penalty: float = parameter("Steepness of the cost beyond x = 0.9.", default=1e7)

    def costs(self, state, control, crowd):
        return {
            "price": control.u,
            "reward": -2 * state.x,
            "overflow": self.penalty * np.maximum(state.x - 0.9, 0) ** 2,
        }


class FlashHour(Simple):
    """Misses cost 60 (1 - x) for ten minutes of a day. Until then u = 1/40."""

    start: float = parameter("Hour at which the flash crowd begins.", default=18.3)

    def costs(self, state, control, crowd):
        flash = (self.time >= self.start) & (self.time < self.start + 1 / 6)
        return {"backhaul": 200 * control.u**2, "upkeep": 0.1, "misses": 60 * flash * (1 - state.x)}


class Tariff(Simple):
    """The fee's mean over a day is 1, so the cost is the number of days."""

    def costs(self, state, control, crowd):
        return {"effort": control.u**2, "fee": 1 + np.cos(2 * np.pi * self.time)}


class Rebate(Simple):
    """The cost is quadratic, with u = 1.2, except for a twentieth of the time.

    Then a rebate makes u = 1 best.
    """

    start: float = parameter("When the rebate begins.", default=0.51)

    def costs(self, state, control, crowd):
        offered = (self.time > self.start) & (self.time < self.start + 0.05)
        return {
            "effort": control.u**2 / 2,
            "rebate": -5 * offered * np.maximum(1 - np.abs(control.u - 1) / 0.4, 0),
        }

    def terminal_cost(self, state, crowd):
        return -1.2 * state.x


class Threshold(Simple):
    """The control moves nothing, so it just minimises the cost, at u = 3.909 in any box that holds
    that.
    """

    def drift(self, state, control, crowd):
        return {"x": 0.5 - state.x}

    def costs(self, state, control, crowd):
        return {"power": 1 + control.u, "reward": -10 / (1 + np.exp(-4 * (control.u - 3)))}


class Cake(Simple):
    """With log utility and a final worth of 10, u = 1/10, and the cost is 1 + ln 10."""

    def drift(self, state, control, crowd):
        return {"x": -control.u}

    def costs(self, state, control, crowd):
        return {"utility": -np.log(control.u)}

    def terminal_cost(self, state, crowd):
        return -10 * (state.x - 0.6)


class Flicker(Simple):
    """x plays no part, so the value solves two ordinary differential equations.

    The control tends to √7 - 1.
    """

    rate: float = parameter("Scale of both switching rates.", default=1e3)

    def drift(self, state, control, crowd):
        return {"x": 0.5 - state.x}

    def switches(self, state, control, crowd):
        return {(0, 1): self.rate, (1, 0): self.rate * control.u}

    def costs(self, state, control, crowd):
        return {"effort": control.u**2 / 2, "staleness": 3 * state.stale}


class Regulator(Simple):
    """Riccati's equation gives the answer."""

    def costs(self, state, control, crowd):
        return {"effort": control.u**2 / 2, "offset": 2 * state.x**2}


class OnOff(Simple):
    """The cost is concave, so agents hold x by switching between 0 and 1.

    Played, the policy must cost what was solved.
    """

    def drift(self, state, control, crowd):
        return {"x": control.u - 0.5}

    def costs(self, state, control, crowd):
        return {
            "radio": control.u + 4 * control.u * (1 - control.u),
            "offset": 20 * (state.x - 0.5) ** 2,
        }


class TwoRests(Simple):
    """Moving from the rest near 0.8 to that at 0.2 does not pay at this discount."""

    def costs(self, state, control, crowd):
        return {
            "effort": control.u**2 / 2,
            "place": 1 + 100 * (state.x - 0.2) ** 2 * (state.x - 0.8) ** 2 + 0.2 * (state.x > 0.5),
        }


class Battery(Simple):
    """It earns 0.1 and may not run empty, which no control can ensure against noise.

    It has no answer.
    """

    def drift(self, state, control, crowd):
        return {"x": 0.1 - control.u}

    def costs(self, state, control, crowd):
        return {"income": control.u**2 / 2 - control.u}


class Corner(Agent):
    """In a steady state both drifts average 0.

    So by Jensen's inequality resting in the corner is best, at a cost of 1.
    """

    cross: float = parameter("Coefficient of the controls' product.", default=0.8)

    def controls(self):
        return {"a": (-2.0, 2.0), "b": (-2.0, 2.0)}

    def drift(self, state, control, crowd):
        return {"x": control.a, "y": control.b}

    def costs(self, state, control, crowd):
        a, b = control.a, control.b
        return {
            "effort": (a**2 + b**2) / 2 + self.cross * a * b + a + b,
            "holding": 1 + 3 * (state.x + state.y),
        }


class Heading(Agent):
    """The target lies due west, where the control's two ends meet.

    Played, the policy must cost what was solved.
    """

    def controls(self):
        return {"heading": (-np.pi, np.pi)}

    def drift(self, state, control, crowd):
        return {"x": np.cos(control.heading), "y": np.sin(control.heading)}

    def volatility(self, state):
        return {"x": 0.1, "y": 0.1}

    def costs(self, state, control, crowd):
        return {"distance": np.hypot(state.x + 2, state.y)}


class Offload(Agent):
    """x plays no part.

    In equilibrium a job is sent away when two are queued (or one, at a price of 1).
    """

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


class Quitting(Simple):
    """Leland's firm may close at any rate up to `most`.

    Closed, it is worth 0; open at x = 0.04, it is worth 0.3605.
    """

    def drift(self, state, control, crowd):
        return {}

    def volatility(self, state):
        return {"x": 0.1 * state.x}

    def switches(self, state, control, crowd):
        return {(1, 0): control.u}

    def costs(self, state, control, crowd):
        return {"loss": state.open * (0.04 - state.x)}


class Swing(Simple):
    """Only the speed is noisy. In the steady state the mean of x² is 1/2."""

    def drift(self, state, control, crowd):
        return {"x": state.speed, "speed": -state.x - state.speed}

    def volatility(self, state):
        return {"speed": 1.0}

    def costs(self, state, control, crowd):
        return {"effort": control.u**2, "offset": state.x**2}


class Aiyagari(Simple):
    """The economy of Achdou, Han, Lasry, Lions and Moll.

    Its prices are infinite at a mean of 0, which no crowd has.
    """

    def drift(self, state, control, crowd):
        capital = crowd["x"] / 1.5
        return {
            "x": 0.067 * capital**0.33 * state.skill
            + (0.033 * capital**-0.67 - 0.05) * state.x
            - control.u
        }

    def switches(self, state, control, crowd):
        return {(1, 2): 0.11, (2, 1): 0.11}

    def costs(self, state, control, crowd):
        return {"utility": -np.log(control.u)}
