import numpy as np

from aoi_gym.mdp import splitmix
from aoi_gym.mdp.compiling import inlined

# The first outputs of the reference implementation from the state 0.
KNOWN = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_python_and_compiled_code_both_give_the_known_stream():
    compiled_advance = inlined(splitmix.advance)
    compiled_mix = inlined(splitmix.mix)
    state = 0
    for known in KNOWN:
        assert compiled_advance(np.uint64(state)) == splitmix.advance(state)
        state = splitmix.advance(state)
        assert splitmix.mix(state) == compiled_mix(np.uint64(state)) == known
