"""Any average-cost problem: its definition, its explicit MDP, solvers, chains and simulation."""
