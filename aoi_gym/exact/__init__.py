"""The entry points that serve every problem: solve, evaluate, regret and the score."""
