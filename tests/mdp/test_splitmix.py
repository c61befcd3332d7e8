import numpy as np

from aoi_gym.mdp import draws
from aoi_gym.mdp.compiling import inlined

# The first outputs of the reference implementation from the state 0.
KNOWN = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_python_and_compiled_code_both_give_the_known_stream():
    compiled_advance = inlined(draws.advance_stream)
    compiled_mix = inlined(draws.random_bits)
    state = 0
    for known in KNOWN:
        assert compiled_advance(np.uint64(state)) == draws.advance_stream(state)
        state = draws.advance_stream(state)
        assert draws.random_bits(state) == compiled_mix(np.uint64(state)) == known
