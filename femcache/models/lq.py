"""A linear-quadratic game, whose exact answer follows from Riccati equations."""

from femcache.case.tables import parameter
from femcache.models.base import NOBODY, Model, State
from femcache.models.control import Quadratic
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array


class LinearQuadratic(Model):
    """Storage tracks a target that moves with popularity, the channel and the crowd."""

    control_cost_: float = parameter(
        "Coefficient of c²/2.", "cost·time", gt=0, alias="control_cost"
    )
    congestion_cost: float = parameter("Coefficient of c · c̄.", "cost·time")
    tracking_cost: float = parameter("Coefficient of gap²/2.", "cost/time", ge=0)
    target: float = parameter("The constant part of the target.")
    popularity_weight: float = parameter("Weight of popularity in the target.")
    channel_weight: float = parameter("Weight of the channel in the target.")
    crowd_weight: float = parameter("Weight of mean storage in the target.")
    max_control: float = parameter("Bound on |c|.", "1/time", gt=0)

    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        return 0.0, 1.0

    def control_range(self) -> tuple[Array, Array]:
        return -self.max_control, self.max_control

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(self.congestion_cost * crowd["control"], self.control_cost_)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        own = self.popularity_weight * state.popularity + self.channel_weight * state.channel
        gap = state.storage - self.target - self.crowd_weight * crowd["storage"] - own
        return {"tracking": self.tracking_cost / 2 * gap**2}
