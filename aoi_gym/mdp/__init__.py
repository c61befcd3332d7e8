"""Any finite problem: its definition, its explicit MDP, solvers, chains and simulation."""
