from femcache.errors import InputError as InputError
from femcache.models import Agent as Agent
import numpy

class Cache(Agent):
    """Its stored copy imports `InputError` from `femcache.errors`, as that of any script does."""
    rate: float = 1.0

    def controls(self):
        if self.rate <= 0:
            raise InputError('the rate must be positive')
        return {'download': (0.0, self.rate)}

    def drift(self, state, control, crowd):
        return {'storage': control.download - 0.5 * state.storage}

    def costs(self, state, control, crowd):
        link = control.download ** 2 * (1 + crowd['download'])
        return {'link': link, 'misses': 6 * (1 - state.storage) ** 2}
