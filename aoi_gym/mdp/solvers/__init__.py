"""The optimum of an explicit MDP, and the long run of a Markov chain."""
